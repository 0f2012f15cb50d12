"""Designs, schemes and pieces against the paper (arXiv 1908.05666) and against brute force."""

import itertools

import numpy as np
import pytest

from fastcdc.coding.designs import ResolvableDesign
from fastcdc.coding.pieces import packet_lengths, piece_sizes
from fastcdc.coding.schemes import Replicated, Resolvable, Subsets, Uncoded

#: Those that treat all ranks alike. test_flcd.py checks the rules that every scheme keeps.
KINDS = Uncoded, Replicated, Resolvable, Subsets
EVERY_SCHEME = [
    *(kind(ranks, r) for ranks in range(1, 10) for kind in KINDS for r in kind.replications(ranks)),
    *(
        kind(ranks, r)
        for ranks, r in [(12, 3), (12, 6), (16, 4), (16, 8), (18, 3)]
        for kind in (Resolvable, Replicated)
    ),
    Subsets(16, 3),
    Subsets(20, 19),
]
every_scheme = pytest.mark.parametrize("scheme", EVERY_SCHEME, ids=lambda scheme: f"{scheme} K={scheme.ranks}")


def from_one(numbers):
    """The paper counts from 1."""
    return (np.asarray(numbers) + 1).tolist()


def rows_of(scheme, rank):
    members, lacked = scheme.groups_of(rank)
    return list(zip(map(tuple, members.tolist()), map(tuple, lacked.tolist()), strict=True))


def all_groups(scheme):
    return {row for rank in range(scheme.ranks) for row in rows_of(scheme, rank)}


def test_example_1_parallel_classes():
    design = ResolvableDesign(k=3, q=2)
    classes = [[from_one(design.block(2 * position + symbol)) for symbol in (0, 1)] for position in range(3)]
    assert classes == [[[1, 2], [3, 4]], [[1, 3], [2, 4]], [[1, 4], [2, 3]]]


def test_example_2_codewords():
    assert ResolvableDesign(k=3, q=2).codewords(np.arange(4)).T.tolist() == [[0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 1, 0]]


def test_example_4_placement():
    placement = [from_one(Resolvable(6, 3).files_of(rank)) for rank in range(6)]
    assert placement == [[1, 2], [3, 4], [1, 3], [2, 4], [1, 4], [2, 3]]


def test_example_4_groups():
    """Each is {server: the file that it lacks}. The paper's table misprints v(2,1) in G3 as v(1,1)."""
    groups = [dict(zip(*map(from_one, row), strict=True)) for row in sorted(all_groups(Resolvable(6, 3)))]
    assert groups == [{1: 3, 3: 2, 6: 1}, {1: 4, 4: 1, 5: 2}, {2: 1, 3: 4, 5: 3}, {2: 2, 4: 3, 6: 4}]


def counted_load(scheme, chunk=100):
    sizes = np.full((len(all_groups(scheme)), scheme.group_size), chunk * (scheme.group_size - 1))
    return packet_lengths(sizes).sum() / (scheme.ranks * scheme.file_count * chunk * (scheme.group_size - 1))


def test_example_4_loads():
    assert counted_load(Resolvable(6, 3)) == Resolvable(6, 3).load == 0.25
    assert counted_load(Replicated(6, 3)) == Replicated(6, 3).load == 0.5
    assert Subsets(6, 3).load == pytest.approx(0.17, abs=0.005)


@pytest.mark.parametrize(
    ("scheme", "files", "groups"),
    [
        (Uncoded(16, 1), 16, 120),
        (Subsets(16, 3), 560, 1820),
        (Subsets(16, 5), 4368, 8008),
        (Subsets(16, 8), 12870, 11440),
        (Resolvable(16, 4), 64, 192),
        (Resolvable(16, 8), 128, 128),
    ],
    ids=str,
)
def test_counts_for_16_ranks(scheme, files, groups):
    assert (scheme.file_count, scheme.group_count) == (files, groups)
    assert len({file for rank in range(16) for file in scheme.files_of(rank).tolist()}) == files
    assert len(all_groups(scheme)) == groups


@pytest.mark.parametrize(("k", "q"), [(2, 2), (2, 5), (3, 3), (3, 4), (3, 6), (4, 3), (5, 2)])
def test_design_against_brute_force(k, q):
    codewords = [(*message, sum(message) % q) for message in itertools.product(range(q), repeat=k - 1)]
    blocks = [{n for n, word in enumerate(codewords) if word[i] == s} for i in range(k) for s in range(q)]
    choices = itertools.product(*(range(i * q, i * q + q) for i in range(k)))
    groups = [group for group in choices if not set.intersection(*(blocks[block] for block in group))]
    design = ResolvableDesign(k, q)
    for block in range(k * q):
        assert design.block(block).tolist() == sorted(blocks[block])
        members, shared = design.groups_with(block)
        assert members.tolist() == [list(group) for group in groups if block in group]
        for group, points in zip(members.tolist(), shared.tolist(), strict=True):
            for left_out, point in zip(group, points, strict=True):
                assert set.intersection(*(blocks[other] for other in group if other != left_out)) == {point}


@every_scheme
def test_each_file_has_r_holders_and_one_leader(scheme):
    files = [scheme.files_of(rank).tolist() for rank in range(scheme.ranks)]
    assert all(own == sorted(set(own)) and len(own) == scheme.files_per_rank for own in files)
    holders = [[rank for rank, own in enumerate(files) if file in own] for file in range(scheme.file_count)]
    assert {len(ranks) for ranks in holders} == {scheme.replication}
    assert scheme.holders(np.arange(scheme.file_count)).tolist() == holders
    led = sorted((file, rank) for rank in range(scheme.ranks) for file in scheme.lead_files(rank).tolist())
    assert [file for file, _ in led] == list(range(scheme.file_count))
    assert all(rank in holders[file] for file, rank in led)


@every_scheme
def test_groups_bring_each_rank_just_what_it_lacks(scheme):
    files = [set(scheme.files_of(rank).tolist()) for rank in range(scheme.ranks)]
    for rank in range(scheme.ranks):
        rows = rows_of(scheme, rank)
        brought = [lacked[members.index(rank)] for members, lacked in rows]
        assert sorted(brought) == sorted(set(range(scheme.file_count)) - files[rank])
        assert len(rows) == scheme.groups_per_rank
        for members, lacked in rows:
            assert list(members) == sorted(set(members)) and len(members) == scheme.group_size
            assert [file in files[rank] for file in lacked] == [member != rank for member in members]


@every_scheme
def test_two_ranks_list_their_common_groups_in_one_order(scheme):
    """Messages are matched by their order alone."""
    rows = [rows_of(scheme, rank) for rank in range(scheme.ranks)]
    for one, other in itertools.combinations(range(scheme.ranks), 2):
        assert [row for row in rows[one] if other in row[0]] == [row for row in rows[other] if one in row[0]]


@every_scheme
def test_load_is_the_formula(scheme):
    gain = {"uncoded": 1, "replicated": 1, "resolvable": scheme.replication - 1, "subsets": scheme.replication}
    formula = (1 - scheme.replication / scheme.ranks) / gain[scheme.name]
    assert len(all_groups(scheme)) == scheme.group_count
    assert (scheme.load, counted_load(scheme)) == pytest.approx((formula, formula))


@pytest.mark.parametrize("items", [0, 1, 63, 64, 65, 1_000_003, 2**62 + 11])
def test_files_are_equal_runs(items):
    starts = Resolvable(16, 4).file_starts(np.arange(65), items)
    assert starts.tolist() == [file * items // 64 for file in range(65)]


def random_sizes(seed, members):
    random = np.random.default_rng(seed)
    scales = random.choice([1, 2, 5, 1000, 2**40], (60, 1))
    return random.integers(0, scales, (60, members)) * (random.random((60, members)) < 0.8)


@pytest.mark.parametrize("members", [2, 3, 4, 5, 8, 9, 17])
def test_packets_meet_the_lower_bound(members):
    sizes = random_sizes(members, members)
    for chunks, lengths in zip(sizes.tolist(), packet_lengths(sizes).tolist(), strict=True):
        assert min(lengths) >= 0
        assert sum(lengths) == max(max(chunks), -(-sum(chunks) // (members - 1)))
        assert all(sum(lengths) - own >= chunk for chunk, own in zip(chunks, lengths, strict=True))


@pytest.mark.parametrize("members", [2, 3, 4, 8])
def test_equal_chunks_give_equal_packets(members):
    assert packet_lengths(np.full((1, members), 2100)).tolist() == [[2100 // (members - 1)] * members]


@pytest.mark.parametrize("members", [2, 3, 4, 5, 8, 9])
def test_pieces_deal_each_chunk_to_the_others_in_order(members):
    sizes = random_sizes(100 + members, members)
    lengths = packet_lengths(sizes)
    dealt = np.zeros((len(sizes), members, members), np.int64)
    for group, receiver in itertools.product(range(len(sizes)), range(members)):
        left = sizes[group, receiver]
        for sender in range(members):
            dealt[group, sender, receiver] = 0 if sender == receiver else min(left, lengths[group, sender])
            left -= dealt[group, sender, receiver]
        assert left == 0
    for own in range(members):
        given, taken = piece_sizes(sizes, lengths, np.full(len(sizes), own))
        assert (given.tolist(), taken.tolist()) == (dealt[:, own].tolist(), dealt[:, :, own].tolist())
