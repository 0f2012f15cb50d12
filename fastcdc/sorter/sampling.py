"""Choosing which records to sample, and which samples become splitters."""

from typing import NamedTuple

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.kernels.layout import Layout
from fastcdc.kernels.sorting import BucketSorter


class Samples(NamedTuple):
    keys: Bytes
    #: Each record's number in the input, which breaks ties.
    positions: Ints

    def take(self, which: Ints | slice) -> "Samples":
        return Samples(self.keys[which], self.positions[which])


def sample_positions(records: int, samples: int) -> Ints:
    """One position from each of `samples` equal strata, the same on every rank.

    Its place in the stratum is a hash, so no pattern in the data can keep step with the sampling.
    """
    strata = np.arange(samples)
    share, extra = divmod(records, max(samples, 1))
    low, high = (index * share + index * extra // max(samples, 1) for index in (strata, strata + 1))
    # SplitMix64's mixing: importing numpy.random would add to every rank's start-up.
    noise = (strata + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        noise = (noise ^ noise >> np.uint64(shift)) * np.uint64(factor)
    positions: Ints = low + (noise >> np.uint64(16)).astype(np.int64) % (high - low)
    return positions


def sort_samples(keys: Bytes, positions: Ints) -> Samples:
    """By key and then position. `positions` must ascend."""
    count, key_size = keys.shape
    pairs = np.hstack([keys, positions.view(np.uint8).reshape(count, 8)])
    BucketSorter(Layout(key_size + 8, key_size)).sort_in_place(pairs.reshape(-1), np.array([count]))
    return Samples(pairs[:, :key_size], np.ascontiguousarray(pairs[:, key_size:]).view(np.int64).reshape(-1))


def quantiles(samples: Samples, parts: int) -> Samples:
    """The `parts` - 1 sorted samples that cut the rest evenly."""
    count, key_size = samples.keys.shape
    if not count:
        return Samples(np.zeros((parts - 1, key_size), np.uint8), np.zeros(parts - 1, np.int64))
    return samples.take(np.arange(1, parts) * count // parts)


def joined(parts: list[Samples]) -> Samples:
    return Samples(*(np.concatenate(column) for column in zip(*parts, strict=True)))
