"""Reading records by their number, whichever files hold them."""

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.coding.schemes import Scheme
from fastcdc.kernels.reading import first_ragged_line, read_extents_to
from fastcdc.storage.listing import InputFile, naming
from fastcdc.storage.recognition import Format, ragged_lines

# Further files are opened for each read, so that thousands of parts don't exhaust the descriptors.
_KEPT_OPEN = 32


class Segments(NamedTuple):
    """Runs of records that lie together in a file: none empty, ascending, with gaps for those held elsewhere."""

    starts: Ints
    counts: Ints
    #: Which file holds each, and after how many of its records.
    files: Ints
    skips: Ints

    @classmethod
    def ordered(cls, starts: Ints, counts: Ints, files: Ints, skips: Ints) -> "Segments":
        order = np.argsort(starts)
        order = order[counts[order] > 0]
        return cls(starts[order], counts[order], files[order], skips[order])

    @classmethod
    def of_whole_files(cls, starts: Ints, counts: Ints) -> "Segments":
        return cls.ordered(starts, counts, np.arange(len(counts)), np.zeros_like(counts))

    def locate(self, starts: Ints, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """Cut ranges of records where segments end. Returns each cut's file, records before it there, and count."""
        if len(starts) == 1:
            # The usual large read, for which the general case would cost a tenth as much as the copy.
            one = int(self.starts.searchsorted(starts[0], "right")) - 1
            if one >= 0 and 0 < counts[0] <= self.starts[one] + self.counts[one] - starts[0]:
                return self.files[one : one + 1], starts + (self.skips[one] - self.starts[one]), counts
        starts, ends = starts[counts > 0], (starts + counts)[counts > 0]
        first = np.searchsorted(self.starts, starts, side="right") - 1
        cuts = np.searchsorted(self.starts, ends) - first
        if len(first) and first.min() < 0:
            raise ValueError("asked for records that this rank doesn't hold")
        owner = np.repeat(np.arange(len(first)), cuts)
        segment = np.arange(len(owner)) + (first - (np.cumsum(cuts) - cuts))[owner]
        low = np.maximum(starts[owner], self.starts[segment])
        sizes = np.maximum(np.minimum(ends[owner], self.starts[segment] + self.counts[segment]) - low, 0)
        if sizes.sum() != counts.sum():
            raise ValueError("asked for records that this rank doesn't hold")
        return self.files[segment], self.skips[segment] + low - self.starts[segment], sizes


class Dataset:
    """One rank's view of an input. Any thread may read."""

    def __init__(
        self,
        path: str,
        form: Format,
        records: int,
        files: list[InputFile],
        segments: Segments,
        share: tuple[Ints, Ints],
        scheme: Scheme | None = None,
    ) -> None:
        self.path = path
        self.format = form
        self.layout = form.layout
        self.records = records
        #: For a placed directory, the scheme that it was placed for.
        self.scheme = scheme
        #: Starts and counts of ranges that this rank can read. Over all ranks they hold each record once.
        self.share = share
        self._segments = segments
        self._files = files
        self._descriptors: dict[int, int] = {}
        self._lock = threading.Lock()

    def read(self, starts: Ints, counts: Ints, out: Bytes) -> None:
        """Lay the ranges of records end to end in `out`."""
        width = self.layout.record_size
        files, skips, sizes = self._segments.locate(np.asarray(starts, np.int64), np.asarray(counts, np.int64))
        self._fetch(files, skips * width, sizes * width, out, samples=False)
        if self.format.line_ending is not None:
            # Only each file's first lines were seen on opening.
            ends = np.cumsum(sizes)
            line = first_ragged_line(out.reshape(-1)[: sizes.sum() * width], width, self.format.line_ending)
            if line is not None:
                cut = np.searchsorted(ends, line, side="right")
                raise ragged_lines(self._files[files[cut]].path, int(skips[cut] + sizes[cut] - ends[cut]) + line, width)

    def read_keys(self, positions: Ints) -> Bytes:
        """The keys of these records, a row each."""
        layout = self.layout
        keys = np.empty((len(positions), layout.key_size), np.uint8)
        files, skips, ones = self._segments.locate(np.asarray(positions, np.int64), np.ones(len(positions), np.int64))
        self._fetch(files, skips * layout.record_size + layout.key_offset, ones * layout.key_size, keys, samples=True)
        return keys

    def check_unchanged(self) -> None:
        for file in self._files:
            file.check_unchanged()

    def close(self) -> None:
        with self._lock:
            while self._descriptors:
                os.close(self._descriptors.popitem()[1])

    def _fetch(self, files: Ints, offsets: Ints, sizes: Ints, out: Bytes, *, samples: bool) -> None:
        places = sizes.cumsum() - sizes
        groups: Sequence[Ints | slice] = [slice(None)] * len(files[:1])
        if len(files) > 1:
            order = np.argsort(files, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(files[order])) + 1)
        for chosen in groups:
            index = int(files[chosen][0])
            file = self._files[index]
            with naming(file.path), self._opened(index) as descriptor:
                got = read_extents_to(descriptor, offsets[chosen], sizes[chosen], places[chosen], out, samples)
            if got < sizes[chosen].sum():
                raise file.changed("shrank")

    @contextlib.contextmanager
    def _opened(self, index: int) -> Iterator[int]:
        with self._lock:
            descriptor = self._descriptors.get(index)
            if descriptor is None:
                self._files[index].check_unchanged()
                descriptor = os.open(self._files[index].path, os.O_RDONLY)
                if len(self._descriptors) < _KEPT_OPEN:
                    self._descriptors[index] = descriptor
            kept = index in self._descriptors
        try:
            yield descriptor
        finally:
            if not kept:
                os.close(descriptor)
