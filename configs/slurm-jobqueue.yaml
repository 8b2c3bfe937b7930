# yaml-language-server: $schema=../docs/job.schema.json
# A Dask cluster whose workers are SLURM jobs; pbs, sge and lsf work alike. Needs the `jobqueue` extra.
# The scheduler lives in the `dask-score run` process. Traffic is encrypted with temporary credentials.
features:
  path: data/study.zarr
  array: X
responses:
  relapse: binomial
cluster:
  type: slurm
  workers: 10                     # one job each; a job whose walltime ends is replaced
  memory: 16GiB                   # for each worker
  timeout: 2h                     # how long the queue may leave the run without any worker
  options:                        # passed to dask_jobqueue.SLURMCluster
    cores: 8
    queue: short
    account: my-project
    walltime: 01:00:00
    interface: ib0                # a network that this host and the nodes share
    log_directory: logs
output: results/slurm-jobqueue
