"""Runs a command on one rank, as `faulty.py PLAN COMMAND ARGUMENTS...`, and makes real faults happen to it.

PLAN is JSON: `marks`, a directory for the ranks' process ids and exit statuses; `faults`, a list of
[rank, where, action, argument...]; and optionally `hosts`, which holds a directory for each rank to work in.
`where` is a phase, a method as "module:Class.name", or "start".
"""

import contextlib
import ctypes
import errno
import importlib
import json
import os
import resource
import signal
import sys
import threading
import time
from pathlib import Path

from fastcdc.__main__ import main
from fastcdc.engine.meter import Meter
from fastcdc.engine.workers import Workers
from fastcdc.net.launcher import launched_as

PLAN = json.loads(sys.argv[1])
MARKS = Path(PLAN["marks"])
RANK = (launched_as() or [0])[0]
STOPPING = threading.Event()
LIFETIME = 90


def mark(name, value):
    (MARKS / f".{name}-{RANK}").write_text(str(value))
    (MARKS / f".{name}-{RANK}").rename(MARKS / f"{name}-{RANK}")


def send(name):
    os.kill(os.getpid(), signal.Signals[name])


def send_under_lock(name):
    """At the next instant when the workers' queue is locked, and holds a task that no worker has been told of."""

    def watch(frame, event, function):
        if event == "c_return" and frame.f_code.co_name == "_put" and function.__name__ == "heappush":
            sys.setprofile(None)
            signal.getsignal(signal.Signals[name])(signal.Signals[name], frame)

    sys.setprofile(watch)


def hold():
    """Until the job is ending, or the test lets go."""
    while not STOPPING.wait(0.01) and not (MARKS / "go").exists():
        pass


def hang():
    time.sleep(LIFETIME)


def fill(directory, device):
    """Only ever the small file system that the test has mounted, which has that device number."""
    disk = os.statvfs(directory)
    if os.stat(directory).st_dev != device or not 0 < disk.f_blocks * disk.f_frsize <= 32 << 20:
        raise RuntimeError(f"{directory} isn't the test's own small disk")
    with open(os.path.join(directory, "ballast"), "wb", buffering=0) as file:
        try:
            for _ in range(1000):
                file.write(bytes(1 << 16))
        except OSError as error:
            assert error.errno == errno.ENOSPC


def limit_files(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def limit_memory(more):
    size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + more
    resource.setrlimit(resource.RLIMIT_AS, (size, size))


def obey_permissions():
    """Give up root's right to read and write any file."""
    libc, header, sets = ctypes.CDLL(None), (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
    if os.geteuid() == 0:
        assert libc.capget(header, sets) == 0
        sets[0] &= ~0b110
        assert libc.capset(header, sets) == 0


def move_to_own_host(hosts):
    """Where mounting is allowed, this rank's directory also covers all the others."""
    libc, own = ctypes.CDLL(None), os.path.join(hosts, str(RANK))
    new_mounts, private, bind = 0x20000, 0x44000, 0x1000
    if hasattr(libc, "unshare") and libc.unshare(new_mounts) == 0 and libc.mount(None, b"/", None, private, None) == 0:
        assert libc.mount(os.fsencode(own), os.fsencode(hosts), None, bind, None) == 0
        own = hosts
    os.chdir(own)


ACTIONS = {
    action.__name__: action
    for action in (send, send_under_lock, hold, hang, fill, limit_files, limit_memory, obey_permissions, os.truncate)
}


def before(owner, name, hook):
    real = getattr(owner, name)

    def hooked(*arguments, **options):
        hook(*arguments)
        return real(*arguments, **options)

    setattr(owner, name, hooked)


def arrange(where, action, *arguments):
    once = threading.Lock()

    def strike(*_):
        if once.acquire(blocking=False):
            mark("struck", time.time())
            ACTIONS[action](*arguments)

    def strike_in_phase(_meter, phase):
        # These two begin with the sampling; their real work comes later, on the worker threads.
        is_sampling = phase in ("read", "map") and threading.current_thread() is threading.main_thread()
        if phase == where and not is_sampling:
            strike()

    if where == "start":
        strike()
    elif ":" in where:
        module, _, method = where.partition(":")
        owner, name = method.split(".")
        before(getattr(importlib.import_module(f"fastcdc.{module}"), owner), name, strike)
    else:
        before(Meter, "phase", strike_in_phase)


if __name__ == "__main__":
    # Ends this rank even if the test and the launcher are gone.
    signal.alarm(LIFETIME)
    mark("pid", os.getpid())
    if "hosts" in PLAN:
        move_to_own_host(PLAN["hosts"])
    before(Workers, "__exit__", lambda *_: STOPPING.set())
    for victim, *fault in PLAN["faults"]:
        if victim in (RANK, None):
            arrange(*fault)
    status = main(sys.argv[2:])
    with contextlib.suppress(OSError):
        mark("status", status)
    sys.exit(status)
