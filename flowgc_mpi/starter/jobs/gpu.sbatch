#!/bin/bash
# One run on GPU nodes, with one rank a GPU. Submit it from the folder above; the arguments go to flowgc run:
#     sbatch jobs/gpu.sbatch jobs/beta8.45.toml --size 512 --block 32 --out runs/large
# Each rank picks its GPU itself. Bound by SLURM, it would not see the others', which --cuda-aware-mpi needs.
#
#SBATCH --job-name=flowgc-gpu
#SBATCH --ntasks=4
#SBATCH --gpus-per-task=1
#SBATCH --gpu-bind=none
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the modules with which flowgc_mpi was installed here.

FLOWGC_HOME=${FLOWGC_HOME:-$SLURM_SUBMIT_DIR}
source "$FLOWGC_HOME/jobs/requeue.sh"
run_and_requeue run "$@" --device cuda
