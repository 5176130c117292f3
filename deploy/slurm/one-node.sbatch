#!/bin/bash
# Runs `partime run` on one node until its stream ends, across any number of time limits.
#
#   sbatch --cpus-per-task=32 one-node.sbatch --model flow --input street.mp4 --save flow.safetensors
#   sbatch --cpus-per-task=16 --gpus-per-node=8 one-node.sbatch ...
#
#SBATCH --job-name=partime
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# A requeued job keeps its number, and so finds its checkpoints.
export PARTIME_CHECKPOINT_DIR="${PARTIME_CHECKPOINT_DIR:-partime-$SLURM_JOB_ID}"

# One task that sees every GPU: NCCL's peer-to-peer transfers fail between GPUs hidden from each other.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}" ${SLURM_GPUS_ON_NODE:+--gpu-bind=none} partime run "$@" &
step=$!

# srun would answer SIGTERM by killing its tasks, so the signal goes to them instead.
time_is_up=
trap 'time_is_up=yes; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
wait "$step"
status=$?
if [ -n "$time_is_up" ]; then
    wait "$step"
    scontrol requeue "$SLURM_JOB_ID"
    status=$?
fi
exit "$status"
