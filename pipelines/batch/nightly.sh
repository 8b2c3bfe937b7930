#!/bin/sh
# Usage: nightly.sh JOB FOLDER
# Screens today's data into FOLDER/YYYY-MM-DD, and points FOLDER/latest at it once it is complete.
# It prints only after a failure, so that cron sends mail only then. A second call on one day resumes the first.
set -eu
job=${1:?give the job file}
mkdir -p "${2:?give the folder for the results}"
folder=$(cd "$2" && pwd)
today=$(date +%F)

# A run that outlasts a day must not compete with the next.
exec 9>"$folder/.lock"
flock --nonblock 9 || { echo "An earlier run in $folder is still going." >&2; exit 1; }

status=0
dask-score run "$job" --set "output=$folder/$today" >>"$folder/$today.log" 2>&1 || status=$?
if [ "$status" -ne 0 ]; then
    tail -n 20 "$folder/$today.log" >&2
    exit "$status"
fi
ln -sfn "$today" "$folder/latest"
