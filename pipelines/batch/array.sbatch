#!/bin/bash
# One script for the shards and for the final run. With dask-score on the PATH:
#
#   shards=$(sbatch --parsable --array=0-19 array.sbatch job.yaml 20)
#   sbatch --dependency="afterany:${shards%%;*}" array.sbatch job.yaml
#
# The number of shards is an argument, not the array's size, so that one shard can be repeated:
#
#   sbatch --array=7 array.sbatch job.yaml 20
#
#SBATCH --job-name=dask-score
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00

set -euo pipefail
job=${1:?give the job file}

# With exec, SLURM's SIGTERM reaches the run, which then stops cleanly.
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    exec dask-score run "$job" --shard "$SLURM_ARRAY_TASK_ID/${2:?give the number of shards}"
fi
exec dask-score run "$job"
