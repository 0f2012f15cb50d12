"""A real NFS server with two clients, inside user-mode Linux.

The guest is a Linux kernel that runs as a process. It sees this machine's files read-only, and has no network but its
own loopback. It mounts its export twice with separate caches, so /mnt/a and /mnt/b behave as two hosts.
"""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from helpers import ENVIRONMENT

SERVER = "/mnt/server"
CLIENTS = ("/mnt/a", "/mnt/b")

_PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin", "/sbin"])
_PACKAGE_OF = {
    "linux.uml": "user-mode-linux",
    "rpc.nfsd": "nfs-kernel-server",
    "rpcbind": "rpcbind",
    "modprobe": "kmod",
    "ip": "iproute2",
    "unshare": "util-linux",
    "mpiexec": "an MPI",
}
_MOUNTS = {
    "3": f"-t nfs 127.0.0.1:{SERVER} -o vers=3,proto=tcp,mountproto=tcp,nolock",
    "4.2": "-t nfs4 127.0.0.1:/ -o vers=4.2,clientaddr=127.0.0.1",
}
# The guest hides these behind its own scratch space.
_COVERED = ("/run", "/mnt", "/var/lib", "/dev/shm")

_BOOT = """#!/bin/bash
export {environment}
set_up() {{
    set -e
    mount -t proc proc /proc
    mount -t sysfs sysfs /sys
    mkdir -p /dev/shm
    for directory in {covered}; do mount -t tmpfs tmpfs $directory; done
    mkdir -p {server} {clients} /run/rpcbind /run/lib /var/lib/nfs/v4recovery
    hostname localhost
    ip link set lo up
    ln -s /usr/lib/uml/modules /run/lib/modules
    modprobe -d /run -a nfsd nfsv3 nfsv4
    mount -t nfsd nfsd /proc/fs/nfsd
    mount -t tmpfs export {server}
    touch /var/lib/nfs/etab /var/lib/nfs/rmtab
    chmod 777 /run/rpcbind
    rpcbind -f &
    for attempt in $(seq 100); do rpcinfo -p 127.0.0.1 >/dev/null 2>&1 && break; sleep 0.1; done
    exportfs -i -o rw,insecure,no_root_squash,no_subtree_check,fsid=0 127.0.0.1:{server}
    rpc.mountd
    rpc.nfsd --grace-time 10 --lease-time 10 2
    # No client has anything to reclaim, so nobody need wait for the grace period.
    echo Y >/proc/fs/nfsd/v4_end_grace || true
    for client in {clients}; do mount -i {mount},addr=127.0.0.1,nosharecache $client; done
}}
(set_up; cd {server}; {command})
echo "The guest ended with status $?."
{python} -c 'import ctypes; ctypes.CDLL(None).reboot(0x4321FEDC)'
"""


def why_unavailable():
    if missing := [package for program, package in _PACKAGE_OF.items() if not shutil.which(program, path=_PATH)]:
        return f"a real NFS needs {', '.join(missing)}"
    if subprocess.run([shutil.which("unshare", path=_PATH), "--net", "true"], capture_output=True).returncode:
        return "a real NFS needs root, to make a network namespace"
    if any(Path(path).resolve().is_relative_to(covered) for path in (__file__, sys.prefix) for covered in _COVERED):
        return f"the NFS guest can't see a checkout or a Python below {', '.join(_COVERED)}"
    return None


def run_with_nfs(version, command, scratch, timeout=160):
    """Run `command` in the guest, with NFS `version` mounted, and return what it printed."""
    environment = ENVIRONMENT | {"PATH": _PATH, "HOME": "/run", "TMPDIR": "/run", "PYTHONDONTWRITEBYTECODE": "1"}
    boot = Path(scratch, "boot")
    boot.write_text(
        _BOOT.format(
            environment=shlex.join(f"{name}={value}" for name, value in environment.items()),
            covered=" ".join(_COVERED),
            server=SERVER,
            clients=" ".join(CLIENTS),
            mount=_MOUNTS[version],
            command=shlex.join(map(str, command)),
            python=shlex.quote(sys.executable),
        )
    )
    boot.chmod(0o755)
    kernel = ["linux.uml", "mem=768M", "rootfstype=hostfs", "rootflags=/", "ro", f"init={boot}", f"uml_dir={scratch}"]
    log = Path(scratch, "log")
    with open(log, "wb") as output:
        guest = subprocess.Popen(
            ["unshare", "--net", *kernel, "con=null", "con0=null,fd:1", "quiet"],
            env={"PATH": _PATH, "TMPDIR": "/dev/shm", "HOME": str(scratch)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            guest.wait(timeout)
    finally:
        # The guest's processes are this machine's too, all in the group that it leads.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(guest.pid, signal.SIGKILL)
        guest.wait()
    said = log.read_text(errors="replace")
    assert "The guest ended with status 0." in said, said
    return said
