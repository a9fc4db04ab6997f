#!/usr/bin/env bash
# Runs a command beside a real SLURM of two nodes on this machine, to try the job scripts.
#
# usage: local-cluster.sh COMMAND...    such as: local-cluster.sh bash
#
# The cluster has namespaces of its own. Its only network is a private loopback, a SLURM that is
# already on the machine is left alone, and no daemon or job outlives the command.
set -euo pipefail

# shellcheck source-path=SCRIPTDIR source=isolation.sh
source "$(dirname "${BASH_SOURCE[0]}")/isolation.sh"

write_configuration() {
    cat >"$SLURM_CONF" <<END
ClusterName=local
SlurmctldHost=node1(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.socket,cred_expire=5
StateSaveLocation=$state/controller
SlurmctldPidFile=$state/controller.pid
SlurmdSpoolDir=$state/%n
SlurmdPidFile=$state/%n.pid
TmpFS=$state/%n
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr=127.0.0.1 Port=6821 CPUs=2
NodeName=node2 NodeAddr=127.0.0.1 Port=6822 CPUs=2
PartitionName=local Nodes=ALL Default=YES
END
    echo CgroupPlugin=cgroup/v1 >"$state/cgroup.conf"  # version 2 would ask for systemd
}

# wait_until COMMAND...
wait_until() {
    local deadline=$((SECONDS + 60))
    while ((SECONDS < deadline)); do
        if "$@" 2>/dev/null; then return; fi
        sleep 0.1
    done
    tail -n 20 "$state"/*.log >&2
    fail "the cluster did not start: the ends of its logs are above."
}

nodes_are_idle() { [[ $(sinfo --noheader --format '%D %t') == "2 idle" ]]; }

start_daemons() {
    mungekey --create --keyfile "$state/munge.key"
    munged --foreground --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
        --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" &>"$state/munge.log" &
    wait_until test -S "$state/munge.socket"
    slurmctld -D &>"$state/controller.log" &
    wait_until scontrol ping >/dev/null
    local node
    for node in node1 node2; do
        # A host name and a /dev/shm each, so that MPI goes over TCP as between real nodes.
        # shellcheck disable=SC2016
        unshare --uts --mount sh -c \
            'hostname "$0" && mount -t tmpfs tmpfs /dev/shm && exec slurmd -D -N "$0"' "$node" \
            &>"$state/$node.log" &
    done
    wait_until nodes_are_idle
}

needs slurmctld:slurm-wlm munged:munge ip:iproute2
isolate LOD_HPC_LOCAL_SLURM "$@"
unset "${!SLURM_@}" "${!SBATCH_@}" OMPI_MCA_btl
export SLURM_CONF=$state/slurm.conf
export OMPI_MCA_{btl,oob}_tcp_if_include=lo  # which Open MPI leaves out by default
ip address add 127.0.0.2/8 dev lo  # with 127.0.0.1 alone, SLURM's getaddrinfo sees no IPv4
hostname node1
echo "127.0.0.1 localhost node1 node2" >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
mkdir "$state"/{controller,node1,node2}
write_configuration
start_daemons
run_command "$@"
