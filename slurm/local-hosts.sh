#!/usr/bin/env bash
# Runs a command on the login node of three hosts on this machine, to try MPI between machines.
#
# usage: local-hosts.sh COMMAND...    such as: local-hosts.sh bash
#
# host1, host2 and host3 are namespaces, joined by veth to a bridge that leads nowhere else. Each
# has its own name, processes, /dev/shm, temporary folder and cache. The command finds, in
# $LOD_HPC_LOCAL_HOSTS:
#   shared/     a folder that each host mounts with caches and locks of its own, as over a network
#   local/      a folder that is another one on each host
#   enter       runs a command on a host, in place of ssh
#   HOST.pid    the first process of a host, with which the host dies
# The link to a host has the host's name. No process outlives the command.
set -euo pipefail

hosts=(host1 host2 host3)
network=10.77.0

# shellcheck source-path=SCRIPTDIR source=isolation.sh
source "$(dirname "${BASH_SOURCE[0]}")/isolation.sh"

# Like ssh, it passes on none of the caller's variables.
write_enter() {
    cat >"$state/enter" <<END
#!/bin/sh
first=\$(cat "$state/\$1.pid") && shift
exec nsenter --target "\$first" --net --uts --ipc --mount --pid env -i "PATH=$PATH" "HOME=$HOME" \\
    TMPDIR=$state/local/tmp LOD_HPC_CACHE=$state/local/cache sh -c "\$*"
END
    chmod +x "$state/enter"
}

# start_host NAME ADDRESS
start_host() {
    unshare --net --uts --ipc --pid --mount-proc --kill-child sh -c 'sleep infinity & wait' \
        </dev/null &>/dev/null &
    local first
    until first=$(pgrep --parent $!) && pgrep --parent "$first" >/dev/null; do sleep 0.01; done
    echo "$first" >"$state/$1.pid"
    ip link add "$1" type veth peer name eth0 netns "$first"
    ip link set "$1" master switch up
    "$state/enter" "$1" "set -e
        hostname $1
        ip link set lo up
        ip address add $2/24 dev eth0
        ip link set eth0 up
        mount -t tmpfs tmpfs /dev/shm
        mount -t tmpfs tmpfs $state/local
        mkdir $state/local/tmp
        bindfs $state/shared $state/shared"
    echo "$2 $1" >>"$state/hosts"
}

needs ip:iproute2 pgrep:procps bindfs:bindfs
isolate LOD_HPC_LOCAL_HOSTS "$@"
hostname login
ip link add switch type bridge
ip address add $network.100/24 dev switch
ip link set switch up
printf '127.0.0.1 localhost\n%s.100 login\n' $network >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
mkdir "$state"/{shared,local}
write_enter
for index in "${!hosts[@]}"; do start_host "${hosts[index]}" "$network.$((index + 1))"; done

# Only the login node can enter the hosts, so it starts all of Open MPI's daemons itself.
# Open MPI 5 spells the settings of its launcher with PRTE.
export {OMPI_MCA_plm_rsh,PRTE_MCA_plm_ssh}_{agent="$state/enter",no_tree_spawn=1}
export OMPI_MCA_pml=ob1 OMPI_MCA_btl=tcp,self
# The hosts share this machine's cores, which Open MPI cannot know.
export {OMPI_MCA_hwloc_base,PRTE_MCA_hwloc_default}_binding_policy=none
export OMPI_MCA_mpi_yield_when_idle=1
run_command "$@"
