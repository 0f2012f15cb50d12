"""The checksum that placements store, against its definition in docs/data.md."""

import itertools
import random

import numpy as np
import pytest
from helpers import run_python

from fastcdc.kernels.fingerprints import Tally


def factor(index):
    z = (index + 1) * 0x9E3779B97F4A7C15 % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31 | 1


def by_definition(data, start):
    terms = (
        byte * 256 ** (at % 4) * (factor(at // 4 % 1024) % 2**32) * factor(1024 + at // 4096)
        for at, byte in enumerate(data, start)
    )
    return sum(terms) % 2**64


@pytest.mark.parametrize("unit", [1, 7, 100])
def test_ranges_in_any_order_add_up_to_each_files_checksum(unit):
    rng = random.Random(unit)
    count = 14_000 // unit
    data = rng.randbytes(count * unit)
    bounds = [0, 0, *sorted(rng.choices(range(count), k=3)), count, count]
    cuts = [0, *sorted(rng.choices(range(count), k=9)), count]
    ranges = rng.sample(list(itertools.pairwise(cuts)), 10)
    starts, ends = np.array(ranges).T.copy()
    tally = Tally(np.array(bounds), unit)
    tally.add_ranges(starts, ends - starts, np.frombuffer(b"".join(data[a * unit : b * unit] for a, b in ranges), "u1"))
    files = itertools.pairwise(bounds)
    assert tally.checksums.tolist() == [by_definition(data[a * unit : b * unit], a * unit) for a, b in files]
    assert tally.units.tolist() == np.diff(bounds).tolist()


@pytest.mark.parametrize("tier", ["portable", "avx2"])
def test_every_instruction_set_gives_the_stored_value(tier):
    program = """
import numpy as np
from fastcdc.kernels.fingerprints import Tally
tally = Tally(np.array([0, 1 << 50]), 1)
tally.add((1 << 40) + 3, np.frombuffer(bytes(range(255, 4, -1)) * 40, np.uint8))
print(tally.checksums[0])
"""
    said = run_python("-c", program, env={"FASTCDC_SIMD": tier}).stdout
    assert int(said) == by_definition(bytes(range(255, 4, -1)) * 40, (1 << 40) + 3)


def test_without_cutting_a_range_counts_where_it_starts():
    tally = Tally(np.array([0, 4, 8]), 1, cut=False)
    tally.add(2, np.frombuffer(b"abcd", np.uint8))
    assert (tally.checksums.tolist(), tally.units.tolist()) == ([by_definition(b"abcd", 2), 0], [4, 0])


@pytest.mark.parametrize(("start", "count"), [(-1, 1), (7, 2), (0, 5), (0, -1)])
def test_ranges_outside_the_files_or_the_buffer(start, count):
    with pytest.raises(ValueError, match="outside"):
        Tally(np.array([0, 8]), 1).add_ranges(np.array([start]), np.array([count]), np.zeros(4, np.uint8))
