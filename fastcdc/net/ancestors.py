"""The processes between a launcher and this one.

Children inherit the variables that tell a process its rank. A shell script that runs fastcdc hands its rank on.
A process that uses MPI has taken the rank itself, and a shell at a terminal runs commands that no other rank runs.
"""

import os
from collections.abc import Iterator, Sequence

_SHELLS = ("sh", "ash", "bash", "csh", "dash", "fish", "ksh", "mksh", "tcsh", "zsh")


def _read(pid: int, name: str) -> bytes:
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except OSError:
        return b""


def sharing(variables: Sequence[str]) -> Iterator[int]:
    """This process's parent, its parent and so on, as long as they were started with the same `variables`."""
    names = [os.fsencode(name) for name in variables]
    own = [os.environb.get(name) for name in names]
    pid = os.getppid()
    while pid:
        environment = dict(entry.partition(b"=")[::2] for entry in _read(pid, "environ").split(b"\0"))
        status = _read(pid, "stat").rpartition(b")")[2].split()
        if not status or [environment.get(name) for name in names] != own:
            return
        yield pid
        pid = int(status[1])


def uses_mpi(pid: int) -> bool:
    libraries = _read(pid, "maps")
    # A preloaded profiler brings the MPI library into every shell.
    return b"/mpi4py/MPI." in libraries or (b"/libmpi" in libraries and not os.environ.get("LD_PRELOAD"))


def is_interactive_shell(pid: int) -> bool:
    """Whether it is a shell that was given neither a script nor a command."""
    program, *arguments = os.fsdecode(_read(pid, "cmdline")).rstrip("\0").split("\0")
    # A login shell's name starts with a dash.
    is_shell = os.path.basename(program).lstrip("-") in _SHELLS
    return is_shell and ("-i" in arguments or all(argument.startswith("-") for argument in arguments))
