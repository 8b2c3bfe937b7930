# yaml-language-server: $schema=../docs/job.schema.json
# A Dask cluster that is already running. Its scheduler and workers need this version of dask-score, and the workers
# must see the data at the same path.
features:
  path: /shared/study/study.zarr
  array: X
responses:
  relapse: binomial
cluster:
  type: remote
  address: tls://scheduler.example.org:8786   # or scheduler_file: /shared/scheduler.json
  tls:                            # leave out for tcp://
    ca_file: ~/.dask/ca.pem
    cert: ~/.dask/client.pem
    key: ~/.dask/client-key.pem
  workers: 8                      # wait for this many before the start
  timeout: 5m
output: /shared/study/results/relapse
