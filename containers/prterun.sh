#!/usr/bin/env bash
# Under ./run, the mpiexec of Open MPI 5 starts this in place of its launcher prterun, which exits
# with status 0 when it loses a host, and often without a message. Only its log of states tells.
prterun=$LOD_HPC_PRTERUN
[[ " $* " =~ \ --?(H|host|hostfile|machinefile)[\ =] ]] || exec "$prterun" "$@"

# Not a pipe, which an ssh to the lost host would hold open.
log=$(mktemp) || exit
trap 'rm -f "$log"' EXIT
PRTE_MCA_state_base_verbose=1 "$prterun" "$@" <&0 2>"$log" &
launcher=$!
for signal in HUP INT TERM USR1 USR2; do
    # shellcheck disable=SC2064
    trap "kill -$signal $launcher 2>/dev/null" $signal
done
tail --lines +1 --follow --sleep-interval 0.1 --pid $launcher "$log" |
    grep --text --line-buffered -vE '^(\[[^]]*\] )+ACTIVAT(E|ING) (JOB|PROC) ' >&2 &
while kill -0 $launcher 2>/dev/null; do wait $launcher; done  # a signal interrupts a wait
wait $launcher
status=$?
wait
if ((status == 0)) && ! grep -qE '@0,0\] .* JOB \S+@1 STATE NORMALLY TERMINATED' "$log"; then
    echo "lod-hpc: mpiexec ended before its ranks had finished. A host was probably lost." >&2
    status=1
fi
exit $status
