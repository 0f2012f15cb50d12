"""FLCD against the rules of a scheme, its load formula and brute force."""

import itertools
import math

import numpy as np
import pytest
from scheme_rules import check_rank, check_scheme, who_maps

from fastcdc.coding.choice import runnable
from fastcdc.coding.cuts import Cuts
from fastcdc.coding.schemes import SCHEMES, Flcd, Resolvable


def class_sizes(ranks, r):
    return [len(part) for part in np.array_split(np.arange(ranks), r)]


def expected_load(scheme):
    """By the formulas in docs/coding.md."""
    ranks, r = scheme.ranks, scheme.replication
    a, b = divmod(ranks, r)
    if not scheme.is_shortened or b == 0:
        return max(math.ceil(ranks / r) - 1, (ranks - r) / (r - 1)) / ranks
    return a * (1 + (1 - 1 / a) ** (r - b) / (r - 1)) / ranks


@pytest.mark.parametrize("ranks", [pytest.param(k, marks=[pytest.mark.exhaustive] * (k > 17)) for k in range(4, 41)])
def test_rules_and_load_for_every_replication(ranks):
    schemes = list(runnable(Flcd, ranks))
    assert len(schemes) >= min(ranks // 2 - 1, 7)
    for scheme in schemes:
        assert scheme.load == pytest.approx(expected_load(scheme))
        if scheme.file_count <= 1000:
            check_scheme(scheme)
            continue
        # Every group has one member in the last class, so those ranks see all groups between them.
        maps, last_class = who_maps(scheme), range(ranks - class_sizes(ranks, scheme.replication)[-1], ranks)
        sent = np.concatenate([check_rank(scheme, maps, rank)[2] for rank in last_class])
        assert (len(sent), sent.sum() / maps.size) == (scheme.group_count, pytest.approx(scheme.load))
        check_rank(scheme, maps, 0)


@pytest.mark.parametrize("kind", SCHEMES.values())
def test_every_built_in_scheme_keeps_the_rules(kind):
    for ranks in range(1, 9):
        for scheme in runnable(kind, ranks):
            check_scheme(scheme)


@pytest.mark.parametrize(
    ("ranks", "r", "files", "load"),
    [(10, 3, 36, 0.350), (13, 4, 108, 0.231), (17, 8, 384, 0.118), (22, 4, 150, 0.276), (7, 2, 3, 0.714)],
)
def test_files_and_loads(ranks, r, files, load):
    assert (Flcd(ranks, r).file_count, round(Flcd(ranks, r).load, 3)) == (files, load)


@pytest.mark.parametrize(("ranks", "r", "shortened"), [(7, 3, False), (14, 4, False), (16, 3, True), (9, 2, True)])
def test_files_are_the_words_in_order(ranks, r, shortened):
    """Placements store files by their numbers, so this order is part of their format."""
    sizes = class_sizes(ranks, r)
    words = list(itertools.product(*map(range, sizes)))
    if shortened:
        words = sorted((word for word in words if sum(word) % sizes[0] == 0), key=lambda word: word[1:])
    holders = [[sum(sizes[:i]) + symbol for i, symbol in enumerate(word)] for word in words]
    assert Flcd(ranks, r).holders(np.arange(Flcd(ranks, r).file_count)).tolist() == holders


@pytest.mark.parametrize(("ranks", "r", "files"), [(23, 11, 3072), (25, 12, 2048), (19, 4, 500), (21, 4, 125)])
def test_where_the_shortened_form_takes_over(ranks, r, files):
    assert Flcd(ranks, r).file_count == files


@pytest.mark.parametrize(("ranks", "r"), [(4, 2), (12, 3), (16, 8), (40, 5)])
def test_equal_classes_cost_what_the_resolvable_design_does(ranks, r):
    flcd, design = Flcd(ranks, r), Resolvable(ranks, r)
    assert (flcd.file_count, flcd.group_count, flcd.load) == (design.file_count, design.group_count, design.load)


@pytest.mark.parametrize("counts", [[2, 1, 1], [3, 3, 2], [4, 3, 3, 3]])
def test_cut_chunks_lie_end_to_end_and_lose_no_byte(counts):
    random = np.random.default_rng(sum(counts))
    for own in range(len(counts)):
        cuts = Cuts.evenly(counts, own)
        is_listed = np.tile(cuts.begin == 0, (20, 1))
        assert is_listed.sum(axis=0).tolist() == [20 * count for count in counts]
        sizes = random.choice([0, 1, 2, 7, 100], is_listed.shape) * is_listed
        offsets = random.integers(0, 10**6, sizes.shape)
        part_offsets, part_sizes = cuts.cut(offsets, sizes)

        def bytes_of(offsets, sizes, own=own):
            return [
                byte for at, size in zip(offsets[:, own], sizes[:, own], strict=True) for byte in range(at, at + size)
            ]

        assert bytes_of(part_offsets, part_sizes) == bytes_of(offsets, sizes)
        assert cuts.join(part_sizes[:, own]).tolist() == sizes[:, own].tolist()
