# Gathers the shards of kubernetes-shards.yaml, and does whatever they left undone. Alone, it runs the whole job.
apiVersion: batch/v1
kind: Job
metadata:
  name: dask-score-final
spec:
  backoffLimit: 3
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
          command: [dask-score, run, /job/job.yaml]
          envFrom:
            - secretRef: {name: dask-score-storage}      # AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
          resources:
            limits: {cpu: "4", memory: 8Gi}              # the run sizes its threads and blocks to these
          volumeMounts:
            - {name: job, mountPath: /job, readOnly: true}
      volumes:
        - name: job
          configMap: {name: dask-score-job}
