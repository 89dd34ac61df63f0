#!/bin/bash
# Replicas of one or more run files, one in each task of the array. Submit it from the folder above:
#     sbatch --array=0-11 jobs/array.sbatch jobs/sweep_beta3.toml jobs/sweep_beta6.toml jobs/sweep_beta8.45.toml
# The tasks take the files in turn, so that makes four replicas of each coupling, in runs/sweep_beta3/replica0 and
# so on. Each draws and records its own seed, so the files must not set one.
#
#SBATCH --job-name=flowgc-array
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the modules with which flowgc_mpi was installed here.

FLOWGC_HOME=${FLOWGC_HOME:-$SLURM_SUBMIT_DIR}
source "$FLOWGC_HOME/jobs/requeue.sh"
files=("${@:?give at least one run file}")
file=${files[SLURM_ARRAY_TASK_ID % $#]}
run_and_requeue run "$file" --out "runs/$(basename "$file" .toml)/replica$((SLURM_ARRAY_TASK_ID / $#))"
