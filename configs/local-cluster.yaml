# yaml-language-server: $schema=../docs/job.schema.json
# Worker processes on this machine. Every port is on 127.0.0.1.
features:
  path: data/study.zarr
  array: X
  names: genes                    # an array of the group, or a text file with one name a line
responses:
  relapse: binomial
cluster:
  type: local
  workers: 2                      # default: one for each core granted
  memory: 2GiB                    # for each worker; blocks are sized to fit
  # dashboard: 8787               # needs bokeh
output: results/local-cluster
