"""What all commands share: one message from one rank, exit statuses, signals and common flags."""

import argparse
import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, NoReturn

from fastcdc._errors import FastcdcError, UsageError, explain
from fastcdc.net.launcher import default_communicator, launched_as


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, description: str | None) -> None:
        super().__init__(
            prog=f"fastcdc {name}",
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")

    def print_help(self, file: Any = None) -> None:
        if is_speaker():
            super().print_help(file)

    def add_layout_flags(self) -> None:
        group = self.add_argument_group("records")
        add = group.add_argument
        add("--record-size", type=int, metavar="N", help="bytes (default: 100, or the width of text lines)")
        add("--key-size", type=int, metavar="N", help="bytes, compared unsigned (default: 10)")
        add("--key-offset", type=int, metavar="N", help="bytes before the key (default: 0)")

    def add_scheme_flags(self) -> None:
        add = self.add_argument_group("coding").add_argument
        add("--coded", action="store_true", help="code the shuffle, with a scheme that suits the ranks")
        add("-r", "--replication", type=int, metavar="R", help="map each file on R ranks")
        add("--scheme", choices=("uncoded", "replicated", "resolvable", "subsets"))

    def add_transport_flags(self) -> None:
        add = self.add_argument_group("network").add_argument
        add(
            "--transport",
            choices=("mpi", "multicast"),
            default="mpi",
            help="for coded packets (default: mpi)",
        )
        add("--rate", help="the link's rate, like 100mbit, to pace multicast (default: found from losses)")
        add(
            "--interface",
            metavar="NAME",
            help="for multicast (default: the one that leads to the other hosts)",
        )
        add(
            "--schedule",
            choices=("parallel", "serial"),
            default="parallel",
            help="serial: one sender at a time",
        )

    def add_work_flags(self) -> None:
        self.add_argument("--threads", type=int, metavar="N", help="per rank (default: its share of the cores)")
        self.add_argument("--quiet", action="store_true", help="no notes and no progress")


def is_speaker() -> bool:
    """Whether this is the one process that prints results and errors."""
    return (launched_as() or (0,))[0] == 0


def _interrupt(number: int, _frame: FrameType | None) -> None:
    # A second signal must not cut the clean-up short.
    for other in (signal.SIGINT, signal.SIGTERM):
        signal.signal(other, signal.SIG_IGN)
    raise KeyboardInterrupt("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)


def run(
    parser: Parser,
    command: Callable[[argparse.Namespace], int | None],
    argv: Sequence[str] | None,
    *,
    uses_mpi: bool = True,
    uses_blas: bool = False,
) -> int:
    """Parse `argv`, run `command` and return the exit status."""
    if not uses_blas:
        # Importing NumPy would start a spinning BLAS thread per core, on every rank.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with contextlib.suppress(AttributeError):
        # File names may hold bytes that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    previous = {number: signal.signal(number, _interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    connected = False
    try:
        # MPI comes first: its shutdown holds the other ranks until rank 0 has printed a usage error.
        connected = uses_mpi and default_communicator() is not None
        arguments = parser.parse_args(argv)
        _check_tier()
        return command(arguments) or 0
    except (FastcdcError, OSError, MemoryError, KeyboardInterrupt) as failure:
        error = explain(failure)
        if os.environ.get("FASTCDC_DEBUG"):
            raise
        if is_speaker():
            print(f"{parser.prog}: error: {error}", file=sys.stderr, flush=True)
        elif not connected:
            # The launcher ends all ranks when one fails, which could silence rank 0.
            time.sleep(2)
        return error.exit_status
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _check_tier() -> None:
    if wanted := os.environ.get("FASTCDC_SIMD"):
        from fastcdc.kernels.cpu import available_tiers

        if wanted not in available_tiers():
            raise UsageError(f"FASTCDC_SIMD is {wanted!r}; this machine has {', '.join(available_tiers())}")
