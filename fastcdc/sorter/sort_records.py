"""Sorting an array of records in one process."""

import numpy as np

from fastcdc._errors import UsageError
from fastcdc._types import Bytes
from fastcdc.coding.pieces import starts_of
from fastcdc.engine.meter import Meter
from fastcdc.engine.workers import Workers
from fastcdc.kernels.layout import Layout
from fastcdc.kernels.memory import reserve, touch
from fastcdc.kernels.partitioning import Splitters
from fastcdc.kernels.sorting import BucketSorter
from fastcdc.net.host import Host, usable_cores
from fastcdc.sorter.distribution import Dealing
from fastcdc.sorter.sampling import quantiles, sample_positions, sort_samples
from fastcdc.sorter.sizing import SAMPLES_PER_BUCKET, bucket_count

# Below this, starting threads and choosing splitters cost more than they save.
_DIRECT_BYTES = 4 << 20


def sort_records(
    array: Bytes,
    out: Bytes | None = None,
    *,
    key_size: int | None = None,
    key_offset: int = 0,
    threads: int | None = None,
) -> Bytes:
    """Sort the rows of an `(n, record_size)` uint8 array by their keys, stably, and return the result.

    Keys compare as unsigned bytes and are 10 long unless the row is shorter. `array` is left as it is,
    unless it is also `out`. `threads` defaults to all cores.
    """
    if not isinstance(array, np.ndarray) or array.ndim != 2 or array.dtype != np.uint8:
        found = f"{array.dtype} {array.shape}" if isinstance(array, np.ndarray) else type(array).__name__
        raise UsageError(f"array must be a uint8 NumPy array of shape (records, record size), not {found}")
    width = array.shape[1]
    layout = Layout(width, max(1, min(10, width - key_offset)) if key_size is None else key_size, key_offset)
    threads = Host(1, len(usable_cores()), True).threads(threads)
    if out is None:
        out = reserve(array.size).reshape(array.shape)
    elif not (isinstance(out, np.ndarray) and out.shape == array.shape and out.dtype == np.uint8 and out.flags.carray):
        raise UsageError(f"out must be a writable, C-contiguous uint8 array of shape {array.shape}")
    if array.size <= _DIRECT_BYTES:
        out[...] = array
        BucketSorter(layout).sort_in_place(out.reshape(-1), np.array([len(array)]))
        return out
    source = array.copy() if np.may_share_memory(array, out) else np.ascontiguousarray(array)
    with Workers(threads) as workers:
        _sample_sort(source, out.reshape(-1), layout, workers)
    return out


def _sample_sort(array: Bytes, out: Bytes, layout: Layout, workers: Workers) -> None:
    records = len(array)
    buckets = bucket_count(records, layout)
    positions = sample_positions(records, min(records, buckets * SAMPLES_PER_BUCKET))
    keys = array[positions, layout.key_offset : layout.key_offset + layout.key_size]
    splitters = Splitters(layout, *quantiles(sort_samples(keys, positions), buckets))
    dealing = Dealing(lambda first, count: [array[first : first + count].ravel()], layout, workers, Meter())
    counts = dealing.count(splitters, 0, records)
    # In order, so that the threads don't queue for the same huge page later.
    workers.each(lambda stretch, _: touch(stretch), np.array_split(out, workers.threads))
    starts = starts_of(counts * layout.record_size)
    dealing.deal(out, starts)
    dealing.sort(out, starts, counts)
