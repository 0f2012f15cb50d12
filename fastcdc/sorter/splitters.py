"""Agreeing on which keys go to which rank, and to which bucket there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastcdc.coding.schemes import Scheme
from fastcdc.engine.context import Context
from fastcdc.kernels.partitioning import Splitters
from fastcdc.sorter.sampling import Samples, joined, quantiles, sample_positions, sort_samples
from fastcdc.sorter.sizing import USUAL_CROWDING, Sizes
from fastcdc.sorter.slices import progress_at
from fastcdc.storage.reader import Dataset

# Reading this many samples from a cold disk is the longest that a rank goes without noticing a failure.
_SAMPLES_PER_READ = 4096


class Division(NamedTuple):
    sizes: Sizes
    ranks: Splitters
    #: Within this rank's partition.
    buckets: Splitters
    #: What divides this rank's buckets and, but on the last rank, ends them.
    edges: Samples


def divide_keys(
    context: Context, dataset: Dataset, scheme: Scheme, count: int, sizes_for: Callable[[float], Sizes]
) -> Division:
    """Collective. Takes `count` samples; `sizes_for` gives the sizes that suit the crowding which they show."""
    net = context.net
    with context.meter.phase("read"):
        own = _read_samples(context, dataset, count)
    gathered = net.gather(own)
    with context.meter.phase("map"):
        shares = _cut(gathered, scheme, dataset.records, sizes_for) if gathered else []
    sizes, between_ranks, between_buckets = net.scatter(shares)
    edges = joined([between_buckets, between_ranks.take(slice(net.rank, net.rank + 1))])
    ranks, buckets = (Splitters(dataset.layout, *samples) for samples in (between_ranks, between_buckets))
    return Division(sizes, ranks, buckets, edges)


def _read_samples(context: Context, dataset: Dataset, count: int) -> Samples:
    positions = sample_positions(dataset.records, count)
    starts, counts = dataset.share
    edges = np.zeros(count + 1, np.int64)
    np.add.at(edges, np.searchsorted(positions, starts), 1)
    np.add.at(edges, np.searchsorted(positions, starts + counts), -1)
    positions = positions[np.cumsum(edges[:-1]) > 0]
    keys = np.empty((len(positions), dataset.layout.key_size), np.uint8)

    def read(first: int, _lane: int) -> None:
        keys[first : first + _SAMPLES_PER_READ] = dataset.read_keys(positions[first : first + _SAMPLES_PER_READ])

    context.workers.each(read, range(0, len(positions), _SAMPLES_PER_READ), context.net)
    return Samples(keys, positions)


def _cut(
    gathered: list[Samples], scheme: Scheme, records: int, sizes_for: Callable[[float], Sizes]
) -> list[tuple[Sizes, Samples, Samples]]:
    samples = joined(gathered)
    samples = sort_samples(*samples.take(np.argsort(samples.positions, kind="stable")))
    sizes = sizes_for(_crowding(samples, scheme, records))
    buckets = sizes.buckets
    splitters = quantiles(samples, scheme.ranks * buckets)
    between_ranks = splitters.take(slice(buckets - 1, None, buckets))
    return [
        (sizes, between_ranks, splitters.take(slice(rank * buckets, (rank + 1) * buckets - 1)))
        for rank in range(scheme.ranks)
    ]


def _crowding(samples: Samples, scheme: Scheme, records: int) -> float:
    """The most that one rank takes in at any stage of the shuffle, over the mean."""
    count = len(samples.positions)
    if not count:
        return USUAL_CROWDING
    destinations = np.arange(count) * scheme.ranks // count
    arrivals = np.bincount(progress_at(scheme, records, samples.positions) * scheme.ranks + destinations)
    return max(USUAL_CROWDING, float(arrivals.max()) * 256 * scheme.ranks / count)
