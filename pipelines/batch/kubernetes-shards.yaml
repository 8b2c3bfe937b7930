# Shards as an indexed Job. The job file's input and output must be URLs, as in configs/s3.yaml, or lie on a volume
# that all pods mount.
#
#   kubectl create configmap dask-score-job --from-file=job.yaml
#   kubectl create secret generic dask-score-storage --from-env-file=storage.env
#   kubectl apply -f kubernetes-shards.yaml
#   kubectl wait --for=condition=complete --timeout=24h job/dask-score-shards
#   kubectl apply -f kubernetes-final.yaml
apiVersion: batch/v1
kind: Job
metadata:
  name: dask-score-shards
spec:
  completionMode: Indexed
  completions: 4                  # the N of --shard I/N, below
  parallelism: 4
  backoffLimit: 8
  podFailurePolicy:
    rules:
      - action: Ignore            # an evicted pod resumes, and is not counted as a failure
        onPodConditions: [{type: DisruptionTarget}]
      - action: FailJob           # a fault in the job or its input: another try would not help
        onExitCodes: {operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      containers:
        - name: dask-score
          image: registry.example.org/dask-score:0.1.0   # your image, with dask-score and its s3 extra
          command: [dask-score, run, /job/job.yaml, --shard, "$(JOB_COMPLETION_INDEX)/4"]
          envFrom:
            - secretRef: {name: dask-score-storage}      # AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
          resources:
            limits: {cpu: "4", memory: 8Gi}              # the run sizes its threads and blocks to these
          volumeMounts:
            - {name: job, mountPath: /job, readOnly: true}
      volumes:
        - name: job
          configMap: {name: dask-score-job}
