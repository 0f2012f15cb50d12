"""What the system lets this process use: its cgroup's CPU quota, and its limits on threads and address space."""

import contextlib
import math
import os
import resource
import threading
from collections.abc import Iterator

#: glibc reserves this much address space for each thread's heap.
_ARENA = 64 << 20
#: glibc's stack for a thread where `ulimit -s` is unlimited is no larger.
_USUAL_STACK = 8 << 20
#: Threads may take this share of the address space that is left; the data needs the rest.
_THREADS_SHARE = 1 / 3
#: Beside its workers, a rank starts threads that read, write and watch for signals.
_SPARE_THREADS = 4
_MEMORY_LIMITS = (resource.RLIMIT_AS, resource.RLIMIT_DATA)


def _read(path: str) -> str:
    try:
        with open(path, errors="surrogateescape") as file:
            return file.read()
    except OSError:
        return ""


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def cgroup_directories(controller: str, root: str = "") -> Iterator[str]:
    """This process's cgroup and those above it, in versions 1 and 2. A container may not see all of them."""
    for line in _read(f"{root}/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = f"{root}/sys/fs/cgroup" + (f"/{controller}" if controllers else "")
            names = path.rstrip("/").split("/")
            yield from (mount + "/".join(names[: depth + 1]) for depth in range(len(names)))


def shared_limits(root: str = "") -> dict[str, int]:
    """The most worker threads that each limit allows. Ranks of a machine that name the same limit share it."""
    limits = {}
    # A limit that isn't set reads "max" or -1, or has no file.
    for directory in cgroup_directories("cpu", root):
        text = _read(f"{directory}/cpu.max") or " ".join(
            _read(f"{directory}/cpu.cfs_{name}_us") for name in ("quota", "period")
        )
        with contextlib.suppress(ValueError):
            quota, period = map(int, text.split())
            if quota > 0:
                limits[f"cpu {_identity(directory)}"] = math.ceil(quota / period)
    for directory in cgroup_directories("pids", root):
        with contextlib.suppress(ValueError):
            room = int(_read(f"{directory}/pids.max")) - int(_read(f"{directory}/pids.current"))
            limits[f"pids {_identity(directory)}"] = room - _SPARE_THREADS
    tasks, _ = resource.getrlimit(resource.RLIMIT_NPROC)
    # Counting the user's threads takes a while, and is needless if those of the whole machine are far below the limit.
    if tasks != resource.RLIM_INFINITY and tasks < _machine_tasks(root) + 2 * (os.cpu_count() or 1) + _SPARE_THREADS:
        limits[f"user {os.getuid()}"] = tasks - _user_tasks(root) - _SPARE_THREADS
    return limits


def _identity(directory: str) -> int:
    """Containers all see their own cgroup under one path."""
    return os.stat(directory).st_ino


def _machine_tasks(root: str) -> int:
    fields = _read(f"{root}/proc/loadavg").split()
    return int(fields[3].partition("/")[2]) if fields else 0


def _user_tasks(root: str) -> int:
    """`ulimit -u` counts every thread of every process of the user."""
    count = 0
    with contextlib.suppress(OSError):
        for process in filter(str.isdigit, os.listdir(f"{root}/proc")):
            with contextlib.suppress(OSError):
                if os.stat(f"{root}/proc/{process}").st_uid == os.getuid():
                    count += len(os.listdir(f"{root}/proc/{process}/task"))
    return count


def own_limit() -> int:
    """The most worker threads that this process has cores for, and room for under `ulimit -v` and `ulimit -d`."""
    most = len(usable_cores())
    stack, _ = resource.getrlimit(resource.RLIMIT_STACK)
    stack = threading.stack_size() or (_USUAL_STACK if stack == resource.RLIM_INFINITY else stack)
    # The fields of statm are the pages in use: all of them first, and sixth those that count as data.
    for kind, field, each in ((resource.RLIMIT_AS, 0, stack + _ARENA), (resource.RLIMIT_DATA, 5, stack)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            pages = _read("/proc/self/statm").split()
            used = int(pages[field]) * resource.getpagesize() if pages else 0
            most = min(most, int((limit - used) * _THREADS_SHARE) // each)
    return max(most, 1)


def blas_threads() -> int | None:
    """How many threads BLAS may start, where a limit forbids one for each core."""
    if any(resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in _MEMORY_LIMITS):
        # Each would take large buffers of its own.
        return 1
    most = min(shared_limits().values(), default=None)
    # The rank's own workers need the other half.
    return None if most is None or most >= 2 * len(usable_cores()) else max(most // 2, 1)
