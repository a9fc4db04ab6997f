# shellcheck shell=bash source-path=SCRIPTDIR
# What the job scripts share. Their arguments, from slurm/submit: the checkout, the folder, and the
# environment of ./run, which `sbatch --export=NONE` would not pass on.
checkout=$1 folder=$2
[[ -z ${3-} ]] || export LOD_HPC_ENV=$3
warned=false
trap 'warned=true' USR1
# Steps get this script's variables, whatever sbatch was told to export.
export SLURM_EXPORT_ENV=ALL
# A step ends when a rank fails, and 20 seconds after one has left without the others.
export SLURM_KILL_BAD_EXIT=1 SLURM_WAIT=20
[[ -r $folder/settings.sh ]] || {
    echo "$(hostname) does not see $folder. Name a folder that all nodes share." >&2
    exit 2
}
# shellcheck source=settings.sh
source "$folder/settings.sh"
set -euo pipefail

# What the job got, which options of sbatch may have made differ from the settings.
nodes=$SLURM_JOB_NUM_NODES
ranks=${SLURM_NTASKS:-$((nodes * SLURM_NTASKS_PER_NODE))}
lod_hpc=("$checkout/run" lod-hpc) stop_through=
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

say() { echo "$(date '+%F %T') $*" >&2; }

on_each_node() {
    local all=$SLURM_JOB_NUM_NODES
    srun --mpi=none --wait 0 --nodes "$all" --ntasks "$all" --ntasks-per-node 1 "$@"
}

remove_caches() {
    trap - EXIT
    on_each_node --immediate=20 --kill-on-bad-exit=0 rm -rf "$LOD_HPC_CACHE" || true
}

give_up() {
    say "unfinished after $most_restarts restarts. Submit the job again to go on."
    exit 75
}

requeue() {
    remove_caches
    ((${SLURM_RESTART_COUNT:-0} < most_restarts)) || give_up
    say "stopped before the time limit: requeueing"
    # The plain number of an array's last task would stand for the whole array.
    local job=$SLURM_JOB_ID
    [[ -z ${SLURM_ARRAY_JOB_ID-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    scontrol requeue "$job" || say "this cluster does not requeue. Submit the job again to go on."
    exit 75
}

# stop LAUNCHER: passes the warning on, as a signal or as a file `stop` in the checkpoints under
# $stop_through. Ranks that neither stop nor finish in half of the time that is left are killed,
# since a job that reaches its limit is not requeued.
stop() {
    local deadline=$((SECONDS + warning_seconds / 2))
    [[ -n $stop_through ]] || kill -USR1 "$1" || return 0
    while ((SECONDS < deadline)); do
        # Again and again, since ranks that are only starting take the file for an old one.
        [[ -z $stop_through ]] || find "$stop_through" -type d -exec touch {}/stop \; || true
        sleep 0.2
        kill -0 "$1" || return 0
    done
    kill -TERM "$1" || true
} 2>/dev/null

# launch COMMAND...: runs it on $ranks ranks, and requeues the job if the time runs out.
launch() {
    if $warned; then requeue; fi
    start_ranks "$@" &  # a signal ends the wait for a background process only
    local launcher=$! status=0
    $warned || wait "$launcher" || true
    if $warned; then stop "$launcher"; fi
    wait "$launcher" || status=$?
    # Ranks with nothing to record, as while they start, die of the signal instead of giving 75.
    if ((status == 75)) || { $warned && ((status != 0)); }; then requeue; fi
    ((status == 0)) || exit "$status"
}

# solve_into FILE ARGUMENTS...: FILE gets the JSON of a finished solve, and of no other.
solve_into() {
    launch "${lod_hpc[@]}" solve "${@:2}" --json >"$1.part"
    mv "$1.part" "$1"
}

# One process compiles the kernels, and every node unpacks them onto its own disk. Restarts and
# the other tasks of an array reuse the archive. Firedrake compiles for the processor at hand.
warm_caches() {
    local processor
    processor=$(grep -m 1 -E '^(flags|Features|cpu\s+:)' /proc/cpuinfo | cksum) || true
    local archive=$folder/kernels-${processor%% *}.tar
    on_each_node test -e "$folder/settings.sh" || {
        say "not all nodes see $folder. Name a folder that they share."
        exit 2
    }
    on_each_node mkdir -m 700 "$LOD_HPC_CACHE"
    trap remove_caches EXIT
    {
        flock 9 || true  # on a file system without locks, tasks that start together each compile
        if [[ ! -e $archive ]]; then
            say "compiling the kernels"
            nodes=1 ranks=1 launch "${lod_hpc[@]}" solve "${warm_up[@]}" --json >/dev/null
            tar -cf "$archive.$SLURM_JOB_ID" -C "$LOD_HPC_CACHE" .
            mv "$archive.$SLURM_JOB_ID" "$archive"
        fi
    } 9>"$folder/.kernels.lock"
    on_each_node tar -xf "$archive" -C "$LOD_HPC_CACHE"
}

# SLURM itself requeues a job whose node fails, however often that happens.
((${SLURM_RESTART_COUNT:-0} <= most_restarts)) || give_up

# Code is loaded from this folder, so it has a name that nobody can take beforehand.
LOD_HPC_CACHE=$(mktemp --dry-run "$scratch/lod-hpc-$SLURM_JOB_ID-XXXXXXXX")
export LOD_HPC_CACHE
