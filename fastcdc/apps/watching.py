"""Noticing that an input changed while a job read it."""

import contextlib
from collections.abc import Callable, Iterator

from fastcdc._errors import FastcdcError


@contextlib.contextmanager
def unchanged(*checks: Callable[[], None]) -> Iterator[None]:
    """Make the checks after the block. Also if the block fails, since a changed input would be the real cause."""
    try:
        yield
    except (FastcdcError, OSError):
        for check in checks:
            check()
        raise
    for check in checks:
        check()
