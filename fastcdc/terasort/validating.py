"""Checking that records are in order and that none was lost, as valsort does."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastcdc._console import Console
from fastcdc._types import Bytes, PathLike
from fastcdc.engine.workers import Workers
from fastcdc.kernels.checking import scan_records
from fastcdc.net.agreement import check_same
from fastcdc.net.host import survey
from fastcdc.net.job import job
from fastcdc.net.network import Network
from fastcdc.storage.dataset import Dataset, open_dataset

# Bytes read at a time, which stay in the cache for the scan; and blocks that a thread reads in a row.
_BLOCK_BYTES = 1 << 20
_STRETCH_BLOCKS = 32


@dataclass(frozen=True)
class Validation:
    """What `validate_dataset` found. True if all is well; as a string, valsort's report."""

    records: int
    #: The sum of the records' CRC-32s.
    checksum: int
    #: Records whose key equals the one before.
    duplicate_keys: int
    #: Records whose key is less than the one before, and the first of them, counted from 0.
    unordered_records: int
    first_unordered: int | None
    #: Those of `input`, if it was given.
    input_records: int | None = None
    input_checksum: int | None = None

    @property
    def ok(self) -> bool:
        """In order and, if `input` was given, with its count and checksum."""
        return not self.unordered_records and not self._differs

    @property
    def _differs(self) -> bool:
        return (self.input_records, self.input_checksum) not in ((None, None), (self.records, self.checksum))

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = []
        if self.input_records is not None and not self._differs:
            lines.append("The input has the same count and checksum")
        if self.unordered_records:
            lines.append(f"First unordered record is record {self.first_unordered}")
        lines += [f"Records: {self.records}", f"Checksum: {self.checksum:x}"]
        if self.unordered_records:
            lines.append(f"ERROR - there are {self.unordered_records} unordered records")
        else:
            lines.append(f"Duplicate keys: {self.duplicate_keys}")
        if self._differs:
            lines.append(
                f"ERROR - the input has {self.input_records} records with checksum {self.input_checksum:x}: "
                "records were lost, added or altered"
            )
        if self.ok:
            lines.append("SUCCESS - all records are in order")
        return "\n".join(lines)


class _Span(NamedTuple):
    """What is known of some consecutive records, at least one."""

    start: int
    end: int
    first_key: bytes
    last_key: bytes
    checksum: int
    duplicates: int
    unordered: int
    first_unordered: int | None

    def followed_by(self, later: "_Span") -> "_Span":
        falls = later.first_key < self.last_key
        return _Span(
            self.start,
            later.end,
            self.first_key,
            later.last_key,
            self.checksum + later.checksum,
            self.duplicates + later.duplicates + (later.first_key == self.last_key),
            self.unordered + later.unordered + falls,
            self.first_unordered or (later.start if falls else later.first_unordered),
        )


def validate_dataset(
    path: PathLike = "tera-out",
    *,
    input: PathLike | None = None,
    record_size: int | None = None,
    key_size: int | None = None,
    key_offset: int | None = None,
    threads: int | None = None,
    comm: object = None,
    quiet: bool = True,
) -> Validation:
    """Check the order of the records in `path` and, given the unsorted `input`, that they are the same records.

    Every rank gets the result. Records out of order are a result, not an error.
    """
    with job(comm) as net:
        console = Console(net.rank, quiet)
        net.cleanup.callback(console.clear)
        threads = survey(net).threads(threads)
        check_same(net, input=input is None)
        flags = {"record_size": record_size, "key_size": key_size, "key_offset": key_offset}
        original = None if input is None else open_dataset(net, input, console, any_ranks=True, **flags)
        if original and original.scheme:
            flags = vars(original.layout)
        dataset = open_dataset(net, path, console, any_ranks=True, **flags)
        with Workers(threads) as workers:
            found = _scan(net, workers, console, dataset)
            before = original and _scan(net, workers, console, original)
    compared = (before.end, before.checksum) if before else (None, None)
    return Validation(found.end, found.checksum, found.duplicates, found.unordered, found.first_unordered, *compared)


def _scan(net: Network, workers: Workers, console: Console, dataset: Dataset) -> _Span:
    """Collective."""
    width = dataset.layout.record_size
    starts, counts = dataset.share
    total = int(counts.sum())
    block = max(min(_BLOCK_BYTES // width, total), 1)
    buffers = [np.empty(block * width, np.uint8) for _ in range(workers.threads)]
    spans: list[_Span] = []
    done = [0] * workers.threads

    def stretches() -> Iterator[range]:
        for start, end in zip(starts.tolist(), (starts + counts).tolist(), strict=True):
            for first in range(start, end, block * _STRETCH_BLOCKS):
                yield range(first, min(first + block * _STRETCH_BLOCKS, end))

    def scan(stretch: range, lane: int) -> None:
        blocks = (_scan_block(dataset, at, min(at + block, stretch.stop), buffers[lane]) for at in stretch[::block])
        spans.append(functools.reduce(_Span.followed_by, blocks))
        done[lane] += len(stretch)
        console.progress(f"reading {dataset.path}", sum(done), total)

    workers.each(scan, stretches(), net)
    dataset.check_unchanged()
    everything = sorted(span for spans_of_rank in net.gather(spans) for span in spans_of_rank)
    nothing = _Span(0, 0, b"", b"", 0, 0, 0, None)
    return net.broadcast(functools.reduce(_Span.followed_by, everything, nothing))


def _scan_block(dataset: Dataset, start: int, end: int, buffer: Bytes) -> _Span:
    layout = dataset.layout
    records = buffer[: (end - start) * layout.record_size]
    dataset.read(np.array([start]), np.array([end - start]), records)
    checksum, duplicates, unordered, first_unordered = scan_records(records, layout)
    first, last = (
        records[at : at + layout.key_size].tobytes()
        for at in (layout.key_offset, len(records) - layout.record_size + layout.key_offset)
    )
    return _Span(start, end, first, last, checksum, duplicates, unordered, first_unordered and start + first_unordered)
