# yaml-language-server: $schema=../docs/job.schema.json
# A SLURM array and a final job that gathers it:  dask-score submit slurm-batch.yaml --shards 20
# Each shard uses threads on the cores that SLURM grants it, and no process need stay on the login node.
features:
  path: data/study.zarr
  array: X
responses:
  relapse: binomial
tests: [score, lrt]
batch:
  directives:                     # sbatch's long options
    partition: short
    account: my-project
    time: 02:00:00
    cpus-per-task: 8
    mem: 16G
  final_directives:               # where the final job differs
    mail-type: END,FAIL
  max_running: 10                 # shards at one time
  setup:                          # shell lines that run first
    - umask 027
    # - module load python/3.12
output: results/slurm-batch
