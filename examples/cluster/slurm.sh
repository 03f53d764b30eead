#!/bin/bash
# A study on Slurm. From a shared folder, with prunetune's environment active: sbatch slurm.sh study.yaml
# Run: `ray start` on several nodes, and joining them by address. Not run: Slurm, or a GPU.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail

export RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=token RAY_AUTH_TOKEN="$(openssl rand -hex 32)"
port=$((20000 + SLURM_JOB_ID % 10000))
address="$(hostname):$port"
share=(--num-cpus="$SLURM_CPUS_PER_TASK" --block)

ray start --head --port="$port" --include-dashboard=false "${share[@]}" &
until ray status --address="$address" >/dev/null 2>&1; do sleep 2; done
others=$((SLURM_JOB_NUM_NODES - 1))
if ((others > 0)); then
  srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" ray start --address="$address" "${share[@]}" &
fi

# Nodes are used as they join. With exec, the warning signal reaches the driver; a requeued job resumes.
exec prunetune run "$1" --address "$address" --set storage="$PWD/storage"
