# shellcheck shell=bash
# What local-cluster.sh and local-hosts.sh share: a network, a host name and processes of their own.

fail() { echo "${0##*/}: $*" >&2; exit 1; }

# needs PROGRAM:PACKAGE...
needs() {
    local need
    for need; do
        command -v "${need%:*}" >/dev/null ||
            fail "${need%:*} is missing. On Debian: apt-get install ${*#*:}"
    done
}

# isolate VARIABLE ARGUMENTS...: starts the script anew as the first process of new namespaces, and
# returns only there. VARIABLE and $state then name a temporary folder.
isolate() {
    local variable=$1
    shift
    (($#)) || fail "usage: ${0##*/} COMMAND..."
    if (($$ == 1)) && [[ -n ${!variable-} ]]; then
        state=${!variable}
        ip link set lo up
        return
    fi
    ((EUID == 0)) || fail "the namespaces need root. Run this with sudo."
    state=$(mktemp --directory /tmp/lod-hpc.XXXXXX)
    trap 'rm -rf "$state"' EXIT
    # unshare ignores SIGTERM, so its life is tied to ours.
    env "$variable=$state" setpriv --pdeathsig KILL \
        unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$@"
    exit
}

# run_command COMMAND...: not by exec, since the first process must reap the orphans of daemons.
run_command() {
    "$@" <&0 &
    wait $!
}
