# One image for the head and the workers. In a clone:
#   docker build -f examples/cluster/Dockerfile -t REGISTRY/prunetune:0.1.0 .
# Run: installing these extras, outside Docker. Not run: building this image, or anything on a GPU.
FROM python:3.11-slim
# KubeRay's health checks call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY . /src
RUN pip install --no-cache-dir "/src[cluster,onnx]"
ENV RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
# Ray's workers would run at niceness 15.
ENV RAY_worker_niceness=0
WORKDIR /work
