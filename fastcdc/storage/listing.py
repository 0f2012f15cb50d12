"""The files that make up an input, in order."""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from fastcdc._errors import FastcdcError

SUCCESS = "_SUCCESS"


class InputFile(NamedTuple):
    """A file as it was when the job began."""

    path: str
    size: int
    inode: int
    modified: int

    @classmethod
    def at(cls, path: str) -> "InputFile":
        try:
            status = os.stat(path)
        except FileNotFoundError:
            if os.path.islink(path):
                raise FastcdcError(f"{path} is a link to {os.readlink(path)}, which doesn't exist; mend it") from None
            raise FastcdcError(f"{path} doesn't exist; check the path, or make data with 'fastcdc teragen'") from None
        if stat.S_ISDIR(status.st_mode):
            raise FastcdcError(f"{path} is a directory inside the input; name it itself, or move it away")
        if not stat.S_ISREG(status.st_mode):
            raise FastcdcError(f"{path} is a pipe or a device, which can't be read out of order; save it to a file")
        return cls(path, status.st_size, status.st_ino, status.st_mtime_ns)

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    def read(self, offset: int, size: int) -> bytes:
        with naming(self.path), open(self.path, "rb", buffering=0) as file:
            return os.pread(file.fileno(), min(size, self.size), offset)

    def check_unchanged(self) -> None:
        now = InputFile.at(self.path) if os.path.exists(self.path) else None
        if now != self:
            raise self.changed("was removed" if now is None else "shrank" if now.size < self.size else "changed")

    def changed(self, how: str) -> FastcdcError:
        return FastcdcError(f"{self.path} {how} during the run; run again when nothing is writing to it")


@contextlib.contextmanager
def naming(path: str) -> Iterator[None]:
    """Have a system error inside the block name `path`, and not a descriptor or a staging file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from error


def name_order(name: str) -> tuple[list[str | int], str]:
    """Sorts `part-10` after `part-9`."""
    pieces = re.split(r"([0-9]+)", name)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], name


def list_parts(path: str) -> list[InputFile]:
    """A file, or a directory's files except those whose names start with `_` or `.`."""
    if not os.path.isdir(path):
        return [InputFile.at(path)]
    everything = os.listdir(path)
    names = sorted((name for name in everything if name[0] not in "_."), key=name_order)
    if not names and SUCCESS not in everything:
        raise FastcdcError(f"{path} holds no data files (names that start with _ or . don't count); check the path")
    return [InputFile.at(os.path.join(path, name)) for name in names]
