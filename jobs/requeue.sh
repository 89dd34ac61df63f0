# Sourced by the SLURM templates. `run_and_requeue COMMAND ARGUMENT...` runs flowgc on the job's tasks.
#
# SLURM sends SIGUSR1 to the batch shell before the time limit. It is passed on, flowgc writes a checkpoint and
# reports "paused", and the job queues itself again. A failure, a stop file and scancel end the job for good.
#
# FLOWGC_LAUNCHER is the launcher with its flags: "srun --mpi=pmix" (the default), "srun --mpi=pmi2", or "mpirun".

run_and_requeue() {
    local launcher pid code status=""
    local status_file="$SLURM_SUBMIT_DIR/.flowgc-status-$SLURM_JOB_ID"
    read -ra launcher <<<"${FLOWGC_LAUNCHER:-srun --mpi=pmix}"
    rm -f "$status_file"

    "$FLOWGC_HOME/tools/env" "${launcher[@]}" flowgc "$@" --status-file "$status_file" &
    pid=$!
    trap 'kill -USR1 "$pid" 2>/dev/null || true' USR1
    trap : TERM # the ranks get it too, and need a moment for their checkpoint

    # A signal interrupts wait, so wait until the launcher has gone, and then ask for its status.
    while kill -0 "$pid" 2>/dev/null; do wait "$pid" || true; done
    wait "$pid" && code=0 || code=$?

    [[ -f $status_file ]] && status=$(<"$status_file")
    rm -f "$status_file"
    if ((code == 0)) && [[ $status == paused ]]; then
        echo "queueing job $SLURM_JOB_ID again"
        if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then
            scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
        else
            scontrol requeue "$SLURM_JOB_ID"
        fi
    fi
    return "$code"
}
