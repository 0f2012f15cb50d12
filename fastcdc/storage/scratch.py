"""Scratch files, which have no name and so vanish with their process, however it ends."""

import contextlib
import os
import threading
from typing import IO

from fastcdc._errors import FastcdcError
from fastcdc._types import Bytes, Ints
from fastcdc.kernels.reading import read_extents
from fastcdc.storage.listing import naming


class ScratchFile:
    """Made on the first write. Any thread may write and read."""

    def __init__(self, directory: str) -> None:
        self._directory = directory
        self._shown_as = f"the spill file in {directory}"
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def _descriptor(self) -> int:
        with self._lock:
            if self._file is None:
                import tempfile

                self._file = tempfile.TemporaryFile(buffering=0, prefix=".fastcdc-", dir=self._directory)  # noqa: SIM115
            return self._file.fileno()

    def write(self, offset: int, data: Bytes) -> None:
        with naming(self._shown_as):
            descriptor, done = self._descriptor(), 0
            while done < len(data):
                done += os.pwrite(descriptor, data[done : done + (1 << 30)].data, offset + done)

    def announce(self, offsets: Ints, sizes: Ints) -> None:
        """Have the disk start on extents that will be read soon."""
        if hasattr(os, "posix_fadvise"):
            descriptor = self._descriptor()
            for offset, size in zip(offsets[sizes > 0].tolist(), sizes[sizes > 0].tolist(), strict=True):
                with contextlib.suppress(OSError):
                    os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_WILLNEED)

    def read(self, offsets: Ints, sizes: Ints, out: Bytes) -> None:
        """Lay the extents end to end in `out`."""
        with naming(self._shown_as):
            if read_extents(self._descriptor(), offsets, sizes, out) < sizes.sum():
                raise FastcdcError(f"{self._shown_as} lost data; choose another --tmp")

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
