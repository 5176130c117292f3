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

# The batch step sees every GPU, which NCCL's peer-to-peer transfers need.
partime run "$@" &
coordinator=$!

# A signal ends the wait, but the job must last until the checkpoint is written. USR1 comes before
# the time limit, and TERM with scancel or preemption.
time_is_up=
trap 'time_is_up=yes; kill -TERM "$coordinator"' USR1
trap 'kill -TERM "$coordinator"' TERM
while kill -0 "$coordinator" 2>/dev/null; do wait "$coordinator"; done
wait "$coordinator"
status=$?
if [ -n "$time_is_up" ]; then
    scontrol requeue "$SLURM_JOB_ID"
    status=$?
fi
exit "$status"
