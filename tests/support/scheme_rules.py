"""The rules that every scheme must keep, checked on its tables alone."""

import itertools

import numpy as np
import pytest

from fastcdc.coding.schemes import NONE

#: Bytes in a chunk. Every cut of an FLCD chunk divides it.
CHUNK = 1200


def who_maps(scheme):
    """A row for each file and a column for each rank."""
    holders = scheme.holders(np.arange(scheme.file_count))
    assert holders.shape == (scheme.file_count, scheme.replication)
    maps = np.zeros((scheme.file_count, scheme.ranks + 1), bool)
    np.put_along_axis(maps, holders, True, axis=1)
    assert is_ascending_then_padded(holders)
    return maps[:, :-1]


def is_ascending_then_padded(ranks):
    before, after = ranks[:, :-1], ranks[:, 1:]
    return (ranks[:, 0] != NONE).all() and ((after == NONE) | ((before < after) & (before != NONE))).all()


def check_rank(scheme, maps, rank):
    """Returns the rank's groups, and the chunks that each of them sends."""
    members, lacked = scheme.groups_of(rank)
    assert members.shape == lacked.shape and members.shape[1] == scheme.group_size
    assert is_ascending_then_padded(members) and (lacked[members == NONE] == NONE).all()
    assert np.array_equal(scheme.files_of(rank), np.flatnonzero(maps[:, rank]))
    is_own, lacks = members == rank, lacked != NONE
    assert is_own.any(axis=1).all() and lacks.any(axis=1).all()
    assert np.array_equal(np.sort(lacked[is_own & lacks]), np.flatnonzero(~maps[:, rank]))
    assert maps[:, rank][lacked[~is_own & lacks]].all()
    sizes = lacks * CHUNK
    if cuts := scheme.cuts_of(rank):
        parts = cuts.cut(np.zeros_like(sizes), sizes)[1]
        assert np.array_equal(cuts.join(parts[is_own]), sizes[is_own])
        sizes = parts
    sent = np.maximum(sizes.max(axis=1), sizes.sum(axis=1) / ((members != NONE).sum(axis=1) - 1)) / CHUNK
    return members, lacked, sent


def check_scheme(scheme):
    """Every rule, on every rank, and every count that the scheme states."""
    maps = who_maps(scheme)
    members, lacked, sent = zip(*(check_rank(scheme, maps, rank) for rank in range(scheme.ranks)), strict=True)
    for one, other in itertools.combinations(range(scheme.ranks), 2):
        # Messages are matched by their order alone.
        ours, theirs = (members[one] == other).any(axis=1), (members[other] == one).any(axis=1)
        assert np.array_equal(members[one][ours], members[other][theirs])
        assert np.array_equal(lacked[one][ours], lacked[other][theirs])
    chunks = np.concatenate([sent[rank][members[rank][:, 0] == rank] for rank in range(scheme.ranks)])
    assert len(chunks) == scheme.group_count == sum(scheme.group_mix.values())
    assert chunks.sum() / maps.size == pytest.approx(scheme.load)
    assert scheme.load >= scheme.least_load - 1e-12
    assert scheme.groups_per_rank == max(map(len, members))
    assert scheme.files_per_rank == maps.sum(axis=0).max()
    assert scheme.chunks_per_rank >= (~maps).sum(axis=0).max()
    assert scheme.mean_replication == pytest.approx(maps.sum(axis=1).mean())
    led = [scheme.lead_files(rank) for rank in range(scheme.ranks)]
    assert np.array_equal(np.sort(np.concatenate(led)), np.arange(scheme.file_count))
    assert all(maps[files, rank].all() for rank, files in enumerate(led))
