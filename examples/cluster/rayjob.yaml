# A study on Kubernetes, with the KubeRay operator: kubectl apply -f rayjob.yaml
# It needs the Dockerfile's image, a secret `s3` with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a
# volume claim `studies`. Applied again after a failure, it goes on where it stopped.
# Run: such a command through `ray job submit`, with S3 storage. Not run: Kubernetes, KubeRay, or a GPU.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: prunetune
spec:
  entrypoint: prunetune run fashion-mlp --out /studies/fashion --set storage=s3://BUCKET/prunetune --set resources.gpu=0.25
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}  # The head holds the driver, so keep it off pre-emptible nodes.
      template:
        spec:
          containers:
            - name: head
              image: prunetune
              envFrom: [{secretRef: {name: s3}}]
              resources: {limits: {cpu: 2, memory: 8Gi}}
              volumeMounts: [{name: studies, mountPath: /studies}]
          volumes: [{name: studies, persistentVolumeClaim: {claimName: studies}}]
    workerGroupSpecs:
      - groupName: gpu
        replicas: 1
        minReplicas: 0
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: prunetune
                envFrom: [{secretRef: {name: s3}}]
                resources: {limits: {cpu: 4, memory: 16Gi, nvidia.com/gpu: 1}}
