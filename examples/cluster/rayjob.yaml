# A study on Kubernetes, with the KubeRay operator (1.5.1 or later): kubectl apply -f rayjob.yaml
# Fill in BUCKET, and REGISTRY, to which you have pushed the Dockerfile's image. It also needs a secret `s3`
# with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and a volume claim `studies`.
# A RayJob that has ended is final. To go on after its last retry, delete it and apply it again.
# Run: such a command through `ray job submit`, with S3 storage; and a check of this file against the schema
# of KubeRay 1.5.1 and 1.7.0. Not run: Kubernetes, KubeRay, or a GPU.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: prunetune
spec:
  entrypoint: prunetune run fashion-mlp --out /studies/fashion --set storage=s3://BUCKET/prunetune --set resources.gpu=0.25
  backoffLimit: 3  # Each retry gets a new cluster, finds the study on the volume, and goes on with it.
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"  # The image's. KubeRay refuses a token without it.
    authOptions: {mode: token}  # Or any pod could submit a job, and read the secret.
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}  # The head holds the driver, so keep it off pre-emptible nodes.
      template:
        spec:
          containers:
            - name: head
              image: REGISTRY/prunetune:0.1.0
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
                image: REGISTRY/prunetune:0.1.0
                envFrom: [{secretRef: {name: s3}}]
                resources: {limits: {cpu: 4, memory: 16Gi, nvidia.com/gpu: 1}}
