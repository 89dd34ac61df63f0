#!/bin/bash
# One large field on many nodes, with one rank a core. Submit it from the folder above:
#     sbatch jobs/large.sbatch jobs/large.toml
# flowgc plan --ranks 256 says what a size needs. A step can take minutes, so the warning of the time limit comes early.
#
#SBATCH --job-name=flowgc-large
#SBATCH --ntasks=256
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the modules with which flowgc_mpi was installed here. With parallel HDF5, each rank writes its own patch.

FLOWGC_HOME=${FLOWGC_HOME:-$SLURM_SUBMIT_DIR}
source "$FLOWGC_HOME/jobs/requeue.sh"
run_and_requeue run "$@" --device cpu
