#!/bin/bash
# Run a script under a SLURM of its own: slurm.sh FOLDER NODES CPUS SCRIPT
#
# The daemons live in new namespaces, reach no address but their own loopback, and end with the
# script. A home directory in FOLDER holds whatever the jobs keep there.
set -e
if [ $$ != 1 ]; then
  exec unshare --net --uts --mount --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi
state=$1/slurm nodes=$2 cpus=$3
mkdir -p "$state"/{state,spool}
hostname localhost
ip link set lo up
# The manual's cluster script names this interface, and `getaddrinfo` wants a second address.
ip link add ib0 type veth peer name ib1
ip address add 127.1.0.1/32 dev ib0
ip link set ib0 up
ip link set ib1 up

mount -t tmpfs run /run
mkdir /run/munge
(umask 077; head -c 128 /dev/urandom > /run/munge/key)
munged --force --key-file /run/munge/key --log-file "$state/munge.log" \
  --pid-file /run/munge/pid --seed-file /run/munge/seed 2> /dev/null

# Tasks can be bound only to CPUs that exist.
if ((nodes * cpus > $(nproc))); then tasks=task/none; else tasks=task/affinity; fi
export SLURM_CONF=$state/slurm.conf
cat > "$SLURM_CONF" <<END
ClusterName=rig
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
StateSaveLocation=$state/state
SlurmdSpoolDir=$state/spool/%n
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/%n.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=$tasks
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
MinJobAge=3600
NodeName=DEFAULT CPUs=$cpus RealMemory=16000
$(for n in $(seq "$nodes"); do
  echo "NodeName=n$n NodeHostname=localhost NodeAddr=127.0.0.1 Port=$((17000 + n))"
done)
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
END
slurmctld
for n in $(seq "$nodes"); do slurmd -N "n$n"; done
for _ in $(seq 60); do
  [ "$(sinfo --noheader --format=%t)" = idle ] && break
  sleep 1
done
cd "$1"
bash -ec "$4"
