"""What changes between a sorted bucket and the output: repeated keys are dropped, and text may be re-encoded."""

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.sorter.job import SortJob


def _digest(key: bytes) -> bytes:
    """A key may be megabytes long, and each bucket's first and last are kept."""
    import hashlib  # loads OpenSSL, which a plain sort would wait for in vain

    return hashlib.sha256(key).digest()


class OutputFilter:
    """Each bucket that has records goes through `measure`, and after `settle` through `apply`, on any thread."""

    def __init__(self, job: SortJob, buckets: int) -> None:
        self._job = job
        self._sizes = np.zeros(buckets, np.int64)
        # For each bucket: its distinct records, its first and last key, and its first record's bytes in the output.
        self._ends: dict[int, tuple[int, bytes, bytes, int]] = {}
        # Equal keys may span buckets and ranks. These buckets start with the key that the one before ends with.
        self._continued: set[int] = set()

    def measure(self, bucket: int, records: Bytes) -> None:
        record_format = self._job.format
        with self._job.context.meter.phase("reduce"):
            if self._job.unique:
                kept = record_format.drop_repeats(records)
                records = records[: kept.size]
                first_size = len(record_format.encode_output(records[: kept.first_record_size]))
                self._ends[bucket] = kept.records, _digest(kept.first_key), _digest(kept.last_key), first_size
            self._sizes[bucket] = len(record_format.encode_output(records))

    def settle(self) -> tuple[Ints, int | None]:
        """Collective. Each bucket's bytes in the output, and how many records are left if any may be dropped."""
        if not self._job.unique:
            return self._sizes, None
        net, ends = self._job.context.net, sorted(self._ends.items())
        last_keys = net.allgather(ends[-1][1][2] if ends else None)
        previous = next(filter(None, reversed(last_keys[: net.rank])), None)
        for bucket, (_, first_key, last_key, first_size) in ends:
            if first_key == previous:
                self._continued.add(bucket)
                self._sizes[bucket] -= first_size
            previous = last_key
        return self._sizes, sum(end[0] for _, end in ends) - len(self._continued)

    def apply(self, bucket: int, records: Bytes) -> Bytes:
        with self._job.context.meter.phase("reduce"):
            if self._job.unique:
                kept = self._job.format.drop_repeats(records)
                records = records[kept.first_record_size * (bucket in self._continued) : kept.size]
            return self._job.format.encode_output(records)
