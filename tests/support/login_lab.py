"""A login host and three nodes with a real sshd or a real Slurm, in namespaces with no link to the machine's network.

Each node has its own name, address, /dev/shm and /var/tmp. Never run a Slurm command outside: it would look for a
controller by DNS.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from helpers import ENVIRONMENT, STARTED, finish, skip_without_lab

NODES = ("node1", "node2", "node3")
CHECKOUT = Path(__file__).parents[2]
_SYSTEM_PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"])

_NETWORK = """
set -e
hostname login
mount -t tmpfs run /run; mount -t sysfs sys /sys; mount -t tmpfs shm /dev/shm
mount --bind hosts /etc/hosts; mount --bind disks/login /var/tmp
ip link set lo up
ip link add lan type bridge; ip address add 10.79.0.100/24 dev lan; ip link set lan up
for n in 1 2 3; do
    ip netns add node$n
    ip link add port$n type veth peer name lan netns node$n; ip link set port$n master lan up
    ip -n node$n address add 10.79.0.$n/24 dev lan; ip -n node$n link set lan up; ip -n node$n link set lo up
done
on_nodes() {
    for n in 1 2 3; do
        ip netns exec node$n unshare --uts --ipc sh -ec "
            hostname node$n; mount -t tmpfs shm /dev/shm; mount --bind disks/node$n /var/tmp; exec $*" &
    done
}
retry() {
    for _ in $(seq 300); do "$@" && return; sleep 0.1; done
    return 1
}
"""

_SSHD = """
mkdir /run/sshd
ssh-keygen -q -t ed25519 -N '' -f key
cat >sshd_config <<END
HostKey $PWD/key
AuthorizedKeysFile $PWD/key.pub
PasswordAuthentication no
StrictModes no
PidFile none
SetEnv HOME=$PWD
AcceptEnv PYTHONPATH UCX_*
END
cat >ssh_config <<END
IdentityFile $PWD/key
UserKnownHostsFile $PWD/known_hosts
BatchMode yes
SendEnv PYTHONPATH UCX_*
END
echo "* $(cat key.pub)" >known_hosts
mount --bind ssh_config /etc/ssh/ssh_config
if [ -d ~root/.ssh ]; then mount -t tmpfs ssh ~root/.ssh; fi
on_nodes "$(command -v sshd)" -D -e -f "$PWD/sshd_config"
for n in 1 2 3; do retry ssh -n node$n true; done
"""

_SLURM = """
mkdir -p /run/munge state
(umask 077; head -c 128 /dev/urandom >munge.key)
munged --foreground --force --key-file munge.key --seed-file munge.seed &
cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=login
SlurmUser=root
StateSaveLocation=$PWD/state
SlurmdSpoolDir=/run/%n
SlurmdPidFile=/run/%n.pid
TmpFS=/dev/shm
ProctrackType=proctrack/linuxproc
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
KillWait=2
NodeName=node[1-3] CPUs=2
PartitionName=nodes Nodes=ALL Default=YES
END
echo CgroupPlugin=cgroup/v1 >cgroup.conf
retry munge --no-input --output /dev/null
slurmctld -D -c &
retry scontrol ping
on_nodes slurmd -D
all_idle() { [ "$(sinfo --noheader --states=idle --format=%D)" = 3 ]; }
retry all_idle
"""

#: For each service, what starts it, and the Debian package of each program that it needs.
_SERVICES = {
    "sshd": (_SSHD, {"sshd": "openssh-server", "ssh": "openssh-client"}),
    "slurm": (_SLURM, {"slurmctld": "slurmctld", "slurmd": "slurmd", "srun": "slurm-client", "munged": "munge"}),
}


def _library_of(environment):
    if not (environment / "bin/mpiexec").exists():
        return None
    return "openmpi" if (environment / "bin/ompi_info").exists() else "mpich"


def environment_with(mpi):
    """The Python environment that has the extra "mpich" or "openmpi"."""
    variable = f"FASTCDC_TEST_{mpi.upper()}"
    for place in filter(None, [os.environ.get(variable), sys.prefix, CHECKOUT / ".venv", CHECKOUT / ".venv-openmpi"]):
        if _library_of(Path(place)) == mpi:
            return Path(place).absolute()
    return skip_without_lab(f"no environment has {mpi}: run 'make build MPI={mpi}', or name one in {variable}")


class Lab:
    """Everything in it ends when its first process does, which is when this process closes its input or dies."""

    def __init__(self, directory, service):
        self.directory = directory
        self._script, packages = _SERVICES[service]
        if sys.platform != "linux" or os.geteuid() != 0:
            skip_without_lab("hosts in namespaces need Linux and root")
        for program, package in (packages | {"ip": "iproute2", "nsenter": "util-linux"}).items():
            if not shutil.which(program, path=_SYSTEM_PATH):
                skip_without_lab(f"{program} is missing: install {package}")
        self._variables = {"PATH": _SYSTEM_PATH, "SLURM_CONF": str(directory / "slurm.conf"), "HOME": str(directory)}

    def __enter__(self):
        for host in ("login", *NODES):
            self.disk(host).mkdir(parents=True)
        addresses = ["127.0.0.1 localhost", "10.79.0.100 login", *(f"10.79.0.{node[-1]} {node}" for node in NODES)]
        (self.directory / "hosts").write_text("\n".join(addresses) + "\n")
        (self.directory / "bin").mkdir()
        (self.directory / "bin/fastcdc").write_text('#!/bin/sh\nexec python -m fastcdc "$@"\n')
        (self.directory / "bin/fastcdc").chmod(0o755)
        unshare = ["unshare", "--net", "--uts", "--ipc", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        script = f"{{ {_NETWORK}{self._script} }} >log 2>&1 </dev/null; echo ready; read -r _"
        self._holder = subprocess.Popen(
            [*unshare, "bash", "-c", script],
            cwd=self.directory,
            env=self._variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        if self._holder.stdout.readline() != "ready\n":
            log = self.directory / "log"
            reason = self._holder.communicate()[1] + (log.read_text()[-2000:] if log.exists() else "")
            skip_without_lab(f"the hosts don't start: {reason}")
        return self

    def __exit__(self, *_):
        self._holder.communicate(timeout=30)

    def disk(self, host):
        """Where the host's /var/tmp is for the test."""
        return self.directory / "disks" / host

    def empty_disks(self):
        for path in self.directory.glob("disks/*/*"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def run(self, script, mpi, *, status=0, timeout=90, env=None):
        """Run a bash script in the login host's /var/tmp, with that MPI's environment activated."""
        path = os.pathsep.join([str(self.directory / "bin"), str(environment_with(mpi) / "bin"), _SYSTEM_PATH])
        variables = {name: value for name, value in ENVIRONMENT.items() if "PYTHON" in name or "AS_ROOT" in name}
        spaces = f"/proc/{self._holder.pid}/ns"
        enter = [f"--{flag}={spaces}/{flag}" for flag in ("net", "uts", "ipc")]
        enter += [f"--mount={spaces}/mnt", f"--pid={spaces}/pid_for_children"]
        process = subprocess.Popen(
            ["nsenter", *enter, "bash", "-ec", f"cd /var/tmp\n{script}"],
            # The nodes share a kernel, and UCX would try to reach one from another through memory.
            env=self._variables | variables | {"PATH": path, "UCX_TLS": "self,tcp"} | (env or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        STARTED.append(process)
        return finish(process, status, timeout)
