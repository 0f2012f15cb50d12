"""Whether /dev/shm can hold what MPI puts there. If it can't, MPICH dies of a bus error while it starts."""

import contextlib
import os

from fastcdc._errors import FastcdcError
from fastcdc._units import format_size

_DIRECTORY = "/dev/shm"
#: Bytes for each rank on a host, as measured with MPICH 5.0: its own queues, and those of UCX.
_MPICH_BYTES = 1036 << 10
_UCX_BYTES = 4232 << 10
_UCX_SHARED_MEMORY = {"all", "sm", "shm", "mm", "posix"}


def _mpich_uses_ucx_there(library_version: str) -> bool:
    if "ch4:ucx" not in library_version or os.environ.get("MPIR_CVAR_CH4_NETMOD", "ucx").lower() != "ucx":
        return False
    # UCX_TLS lists the transports to use or, after a ^, those to leave out.
    listed = os.environ.get("UCX_TLS", "all")
    return bool(_UCX_SHARED_MEMORY & set(listed.lstrip("^").split(","))) != listed.startswith("^")


def _bytes_in_files() -> int:
    """Leaves out MPI's own files, which the job's faster ranks have made already."""
    total = 0
    for directory, _, names in os.walk(_DIRECTORY):
        for name in names:
            with contextlib.suppress(OSError):
                if not name.startswith(("mpich_", "ucx_")):
                    total += os.lstat(os.path.join(directory, name)).st_blocks * 512
    return total


def require_shared_memory(library_version: str, ranks_here: int) -> None:
    if not library_version.startswith("MPICH") or ranks_here < 2 or not os.path.isdir(_DIRECTORY):
        return
    needed = ranks_here * (_MPICH_BYTES + _UCX_BYTES * _mpich_uses_ucx_there(library_version))
    status = os.statvfs(_DIRECTORY)
    # A file system that reports no size at all has no known limit.
    if not status.f_blocks or needed <= status.f_bavail * status.f_frsize:
        return
    room = max(status.f_blocks * status.f_frsize - _bytes_in_files(), 0)
    if needed > room:
        raise FastcdcError(
            f"MPICH needs {format_size(needed)} in {_DIRECTORY} for {ranks_here} ranks on {os.uname().nodename}, "
            f"which has room for {format_size(room)}; start fewer ranks there, or make more room "
            f"(in Docker, with --shm-size={(2 * needed >> 30) + 1}g)"
        )
