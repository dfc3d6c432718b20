#!/usr/bin/env bash
# sbatch examples/accelerate/slurm.sh examples/train_gpt2meg.py --preset gpt2meg --data prepared --output run
#SBATCH --job-name=meg-transformers
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

MAIN_HOST=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export MAIN_HOST

# Single quotes, since each machine must expand its own rank. With --resume a requeued job continues.
# shellcheck disable=SC2016  # each node expands its own rank
srun bash -c 'accelerate launch \
    --config_file examples/accelerate/several_machines.yaml \
    --num_machines "$SLURM_NNODES" \
    --num_processes "$((SLURM_NNODES * SLURM_GPUS_ON_NODE))" \
    --machine_rank "$SLURM_NODEID" \
    --main_process_ip "$MAIN_HOST" \
    "$@" --resume' launch "$@"
