#!/bin/bash
# Train a coupling flow, with the batch divided among the ranks. Add --gpus-per-task=1 to train on GPUs.
# Submit it from the folder above; the arguments go to flowgc train:
#     sbatch jobs/train.sbatch --beta 12.28 --out runs/beta12.safetensors
#
#SBATCH --job-name=flowgc-train
#SBATCH --ntasks=4
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the modules with which flowgc_mpi was installed here.

FLOWGC_HOME=${FLOWGC_HOME:-$SLURM_SUBMIT_DIR}
source "$FLOWGC_HOME/jobs/requeue.sh"
run_and_requeue train "$@"
