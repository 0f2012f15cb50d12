"""Printing an error just before the launcher is told to end all ranks."""

import contextlib
import sys
import time

#: A launcher that is told to abort drops the output that it hasn't passed on yet.
_FORWARDING_SECONDS = 0.3


def print_last_words(line: str) -> None:
    with contextlib.suppress(OSError, AttributeError, ValueError):
        sys.stdout.flush()
    with contextlib.suppress(OSError):
        print(line, file=sys.stderr, flush=True)
    time.sleep(_FORWARDING_SECONDS)


def announce_abort(cause: str) -> None:
    print_last_words(f"fastcdc: error: {cause}")
