#!/bin/bash
# One run on CPU nodes, with one rank a core. Submit it from the folder above; the arguments go to flowgc run:
#     sbatch jobs/cpu.sbatch jobs/beta8.45.toml --steps 1000000
#
#SBATCH --job-name=flowgc-cpu
#SBATCH --ntasks=16
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the modules with which flowgc_mpi was installed here.

FLOWGC_HOME=${FLOWGC_HOME:-$SLURM_SUBMIT_DIR}
source "$FLOWGC_HOME/jobs/requeue.sh"
run_and_requeue run "$@" --device cpu
