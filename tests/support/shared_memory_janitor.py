"""Removes the files that a test run's killed ranks leave in /dev/shm.

Ranks on one host talk through such files, and their MPI library removes them only when it ends in good order. The
names are random, so a process of its own watches which files the run's ranks map. It touches no other file.
"""

import contextlib
import os
import select
import subprocess
import sys
import time
import uuid

DIRECTORY = "/dev/shm"
#: How the names of MPICH's, Open MPI's and UCX's files begin.
PREFIXES = ("mpich_", "sm_segment.", "vader_segment.", "ucx_shm_")
#: Every process that a test run starts inherits this variable, by which the janitor knows it.
VARIABLE = "FASTCDC_TEST_RUN"

POLL_SECONDS = 0.02
#: A new file that no rank of ours has mapped by this age is probably another program's, and is checked less often.
NEW_SECONDS = 3
#: A file must have been out of use for this long, so that a rank that is ending can still remove it itself.
UNUSED_SECONDS = 1


@contextlib.contextmanager
def watching():
    """Look after all processes that are started from here on. Within another run, that run's janitor does."""
    if VARIABLE in os.environ or not os.path.isdir(DIRECTORY):
        yield
        return
    run = uuid.uuid4().hex
    # It ends when its standard input closes, however this process ends. Its own session keeps Ctrl-C from it.
    with subprocess.Popen([sys.executable, __file__, run], stdin=subprocess.PIPE, start_new_session=True):
        os.environ[VARIABLE] = run
        try:
            yield
        finally:
            del os.environ[VARIABLE]


def mapped_by(process):
    """The names of MPI's files that a process has mapped."""
    with open(f"/proc/{process}/maps", errors="replace") as maps:
        names = (line.partition(f" {DIRECTORY}/")[2].rstrip("\n") for line in maps)
        return {name for name in names if name.startswith(PREFIXES)}


def _mapped_in(run):
    names = set()
    for process in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{process}/environ", "rb") as environment:
            if f"{VARIABLE}={run}".encode() in environment.read():
                names |= mapped_by(process)
    return names


def _remove(names):
    for name in names:
        with contextlib.suppress(FileNotFoundError, PermissionError):
            os.unlink(os.path.join(DIRECTORY, name))


def _watch(run):
    first_seen, last_used, last_scan = {}, {}, 0.0
    while not select.select([sys.stdin], [], [], POLL_SECONDS)[0]:
        now = time.monotonic()
        first_seen = {name: first_seen.get(name, now) for name in os.listdir(DIRECTORY) if name.startswith(PREFIXES)}
        last_used = {name: when for name, when in last_used.items() if name in first_seen}
        has_new = any(name not in last_used and now - when < NEW_SECONDS for name, when in first_seen.items())
        if has_new or now - last_scan > UNUSED_SECONDS:
            last_scan = now
            last_used |= dict.fromkeys(_mapped_in(run) & first_seen.keys(), now)
            _remove(name for name, when in last_used.items() if now - when > UNUSED_SECONDS)
    _remove(last_used)


if __name__ == "__main__":
    _watch(sys.argv[1])
