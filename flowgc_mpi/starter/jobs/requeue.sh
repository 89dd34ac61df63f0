# Sourced by the SLURM templates. `run_and_requeue COMMAND ARGUMENT...` runs flowgc on the job's tasks.
#
# The job queues itself again when flowgc has paused on the signal before the time limit, when it is preempted, and,
# up to three times in a row, when its processes were killed. An error, the stop file and scancel end it for good.
#
# FLOWGC_LAUNCHER is the launcher with its flags: "srun --mpi=pmix" (the default), "srun --mpi=pmi2", or "mpirun".

# A checkout has tools/env. In a folder from flowgc init, jobs/installation.sh says where the package is.
flowgc=(flowgc)
in_environment=()
if [[ -f $FLOWGC_HOME/jobs/installation.sh ]]; then
    source "$FLOWGC_HOME/jobs/installation.sh"
elif [[ -x $FLOWGC_HOME/tools/env ]]; then
    in_environment=("$FLOWGC_HOME/tools/env")
fi

# A job inherits the variables of the job and the srun from which it was submitted. Those that describe that step have
# to go, and the settings of the site and the user, which have the same prefixes, have to stay.
forget_the_submitting_step() {
    local name kind memory=("${!SLURM_MEM_PER_@}")
    local step=${SLURM_STEP_ID:-}${SLURM_STEPID:-}${SLURM_STEP_NUM_TASKS:-}${PMIX_RANK:-}${PMIX_NAMESPACE:-}
    for name in "${!PMI_@}" "${!PMIX_@}" "${!SLURM_PTY_@}" "${!SLURM_STEP@}"; do
        case $name in
            SLURM_* | PMI_RANK | PMI_SIZE | PMI_FD | PMI_PORT | PMI_ID | PMI_JOBID | PMI_SPAWNED | PMI_LOCAL_* | \
                PMI_UNIVERSE_SIZE | PMI_CONTROL_PORT | PMI_SHARED_SECRET | PMIX_RANK | PMIX_ID | PMIX_NAMESPACE | \
                PMIX_SERVER_URI* | PMIX_DSTORE_*) unset "$name" ;;
            PMIX_*_TMPDIR | PMIX_*_MODULE | PMIX_BFROP_* | PMIX_HOSTNAME | PMIX_VERSION) [[ -z $step ]] || unset "$name" ;;
        esac
    done
    # srun reports a binding with its _TYPE and _LIST, and starts it with quiet or verbose.
    for kind in SLURM_CPU_BIND SLURM_MEM_BIND; do
        name=${kind}_TYPE
        if [[ -n ${!name+set} || (-n $step && ${!kind:-} =~ ^(quiet|verbose)) ]]; then
            unset "$kind" "$kind"_{TYPE,LIST,VERBOSE}
        fi
    done
    # srun refuses two kinds of memory request. With none, its step gets the job's memory.
    ((${#memory[@]} < 2)) || unset "${memory[@]}"
}

is_open_mpi() {
    [[ $(${in_environment[@]+"${in_environment[@]}"} "$1" --version 2>&1) =~ Open\ ?(MPI|RTE) ]]
}

choose_launcher() {
    local program hydra
    read -ra launcher <<<"${FLOWGC_LAUNCHER:-srun --mpi=pmix}"
    program=$(${in_environment[@]+"${in_environment[@]}"} bash -c 'command -v "$0"' "${launcher[0]}") || return 0
    hydra=$(dirname "$program")/mpiexec.hydra
    if [[ $program == */srun ]]; then
        # Some releases of SLURM do not hand --cpus-per-task on to srun.
        launcher=("${launcher[0]}" --kill-on-bad-exit=1 "--cpus-per-task=${SLURM_CPUS_PER_TASK:-1}" "${launcher[@]:1}")
    elif [[ $program == */mpirun || $program == */mpiexec ]] && [[ -x $hydra && $(head -c 2 "$program") == '#!' ]]; then
        # Intel MPI's mpirun is a shell script, which the signal would kill.
        export I_MPI_ROOT=${I_MPI_ROOT:-$(dirname "$(dirname "$program")")}
        launcher[0]=$hydra
    elif ((${SLURM_CPUS_PER_TASK:-1} > 1)) && [[ ! ${launcher[*]} =~ -(map-by|bind-to) ]] && is_open_mpi "$program"; then
        # Open MPI would bind all the threads of a rank to one core.
        launcher+=(--bind-to none)
    fi
}

run_and_requeue() {
    local launcher pid code job status="" reason="" threads=()
    local notes="$SLURM_SUBMIT_DIR/.flowgc-$SLURM_JOB_ID"
    forget_the_submitting_step
    choose_launcher
    ((${SLURM_CPUS_PER_TASK:-1} == 1)) || threads=(--threads "$SLURM_CPUS_PER_TASK")
    rm -f "$notes.status" "$notes.running"

    ${in_environment[@]+"${in_environment[@]}"} "${launcher[@]}" "${flowgc[@]}" "$1" ${threads[@]+"${threads[@]}"} \
        "${@:2}" --status-file "$notes.status" --running-file "$notes.running" &
    pid=$!
    trap 'kill -USR1 "$pid" 2>/dev/null || true' USR1
    trap : TERM # the ranks get it too, and need a moment for their checkpoint

    # A signal interrupts wait, so wait until the launcher has gone, and then ask for its status.
    while kill -0 "$pid" 2>/dev/null; do wait "$pid" || true; done
    wait "$pid" && code=0 || code=$?

    [[ -f $notes.status ]] && status=$(<"$notes.status")
    job=$(scontrol --oneliner show job "$SLURM_JOB_ID" 2>/dev/null) || job=""
    if [[ $job =~ JobState=(CANCELLED|COMPLETING) || $status == complete ]]; then
        :
    elif ((code == 0)) && [[ $status == paused ]]; then
        reason="it has paused"
    elif [[ $job =~ PreemptTime=[0-9] ]]; then
        reason="it is preempted" # SLURM would take an exit within the grace time for the job's end
    elif [[ -f $notes.running ]] && echo >>"$notes.kills" && (($(wc -l <"$notes.kills") <= 3)); then
        reason="it was killed"
    fi
    rm -f "$notes.status" "$notes.running"
    [[ $reason == "it was killed" ]] || rm -f "$notes.kills"
    if [[ -n $reason ]]; then
        echo "queueing job $SLURM_JOB_ID again, since $reason"
        if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then
            scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
        else
            scontrol requeue "$SLURM_JOB_ID"
        fi
    fi
    return "$code"
}
