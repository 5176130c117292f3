#!/bin/bash
# Runs `partime run` with one worker for each task, across any number of time limits. Only the
# first node reads the model and the stream, and writes the checkpoints.
#
#   sbatch --nodes=2 --ntasks-per-node=4 --cpus-per-task=8 many-nodes.sbatch --model flow --input street.mp4
#   sbatch --nodes=2 --ntasks-per-node=8 --gpus-per-node=8 many-nodes.sbatch ...
#
#SBATCH --job-name=partime
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# A requeued job keeps its number, and so finds its checkpoints.
export PARTIME_CHECKPOINT_DIR="${PARTIME_CHECKPOINT_DIR:-partime-$SLURM_JOB_ID}"
PARTIME_TOKEN=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
export PARTIME_TOKEN

# The node's address as Slurm knows it. Set COORDINATOR_HOST if its name leads to loopback here.
host="${COORDINATOR_HOST:-$(scontrol show node "$SLURMD_NODENAME" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')}"
address="$host:$((20000 + SLURM_JOB_ID % 10000))"

# With --ntasks-per-node alone, some releases of Slurm leave SLURM_NTASKS unset.
tasks="${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}"

partime run --wait-for-workers --workers "$tasks" --listen "$address" "$@" &
coordinator=$!

# Every task sees all of its node's GPUs, which NCCL's peer-to-peer transfers need, and takes one
# by its rank there. The loop replaces a worker that fails, and outlasts TERM as the worker does.
srun --ntasks="$tasks" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --cpu-bind=cores ${SLURM_GPUS_ON_NODE:+--gpu-bind=none} \
    bash -c 'trap : TERM; for _ in {1..10}; do partime-worker --join "$0" && exit; sleep 1; done; exit 1' "$address" &
workers=$!
# With no workers left, the coordinator would wait for the time limit.
(tail --pid="$workers" -f /dev/null; sleep 30; kill -TERM "$coordinator") 2>/dev/null &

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
