#!/bin/bash
# A study on Slurm. From a shared folder, with prunetune's environment active: sbatch slurm.sh study.yaml
# Any further arguments go to `prunetune run`.
# Run: this file on two nodes of Slurm 22.05, on one machine (`make slurm`). Not run: a real GPU.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail
most_requeues=10

RAY_AUTH_TOKEN="$(openssl rand -hex 32)"
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_worker_niceness=0  # Ray's default is 15.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0  # Or a cancelled job's nodes wait for a head that has gone.
# Not under TMPDIR, which may be too deep for Ray's sockets.
ray_folder="$(mktemp -d "${RAY_TMPDIR:-/tmp}/ray-$SLURM_JOB_ID.XXX")"
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

# Other jobs may share the node. So take only this job's CPUs and GPUs, and any free ports (0).
start_ray() {
  exec ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_ON_NODE:-0}" \
    --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@"
}
export -f start_ray

# Until the command succeeds. It gives up if the latest background process ends, or after ten minutes.
await() {
  local what="$1" deadline=$((SECONDS + 600))
  until "${@:2}"; do
    if ! kill -0 $! 2>/dev/null || ((SECONDS > deadline)); then
      echo "error: $what did not start. Ray's logs are in $ray_folder on each node." >&2
      exit 1
    fi
    sleep 2
  done
}

# Ray Client's server cannot be left out, and refuses port 0.
free="$(python -c 'import socket; print(socket.create_server(("", 0)).getsockname()[1])')"
start_ray --head --port=0 --ray-client-server-port="$free" --include-dashboard=false --temp-dir="$ray_folder" &
await "Ray's head" test -s "$ray_folder/ray_current_cluster"
address="$(<"$ray_folder/ray_current_cluster")"

others=$((SLURM_JOB_NUM_NODES - 1))
if ((others > 0)); then
  srun --nodes="$others" --ntasks="$others" --cpus-per-task="$SLURM_CPUS_PER_TASK" --exclude="$SLURMD_NODENAME" \
    bash -c 'start_ray "$@"' - --address="$address" --temp-dir="$ray_folder" &
  await "Ray on the other nodes" python -c \
    "import ray; ray.init('$address', logging_level='error'); exit(len(ray.nodes()) <= $others)"
fi

prunetune run --address "$address" --set storage="$PWD/storage" "$@" &
driver=$!

# Slurm does not requeue a job that runs out of time. So at its warning, stop the driver and ask for that.
warned=false status=0
trap 'warned=true; kill "$driver" || true' USR1
wait "$driver" || status=$?
if $warned; then
  status=0
  wait "$driver" || status=$?  # The signal cut the first wait short.
  if ((status > 128 && ${SLURM_RESTART_COUNT:-0} < most_requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
  fi
fi
exit "$status"
