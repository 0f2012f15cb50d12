"""Noticing that an input changed while a job read it."""

import contextlib
from collections.abc import Callable, Iterator

from fastcdc._errors import FastcdcError


@contextlib.contextmanager
def unchanged(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` after the block. Also if the block fails, since a changed input would be the real cause."""
    try:
        yield
    except (FastcdcError, OSError):
        check()
        raise
    check()
