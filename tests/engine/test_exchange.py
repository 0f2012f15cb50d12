"""The exchange on its own, with chunks that are a known function of who lacks them."""

import numpy as np
import pytest
from helpers import on_threads

from fastcdc.coding.pieces import packet_lengths, starts_of
from fastcdc.coding.schemes import SCHEMES
from fastcdc.engine.context import open_context
from fastcdc.engine.exchange import Chunks, exchange
from fastcdc.reports.report import build_report
from fastcdc.transports.interface import TransportOptions


def run_exchange(scheme, size_of, rounds):
    def chunk(index, file, rank):
        random = np.random.default_rng([index, file, rank])
        return random.integers(0, 256, size_of(random), np.uint8)

    def rank_main(comm):
        members, lacked = scheme.groups_of(comm.rank)
        consumed = []

        def produce(index, buffer):
            cells = zip(lacked.ravel(), members.ravel(), strict=True)
            parts = [chunk(index, file, rank)[: 0 if rank == comm.rank else None] for file, rank in cells]
            sizes = np.array([len(part) for part in parts], np.int64)
            data = np.concatenate([np.empty(0, np.uint8), *parts], out=buffer.take(sizes.sum()))
            return Chunks(data, starts_of(sizes).reshape(members.shape), sizes.reshape(members.shape))

        def consume(index, got):
            for file, offset, size in zip(lacked[members == comm.rank], got.offsets, got.sizes, strict=True):
                assert got.data[offset : offset + size].tobytes() == chunk(index, file, comm.rank).tobytes()
            consumed.append(index)

        with open_context(comm, 2, True) as context:
            exchange(context, members, rounds, produce, consume, TransportOptions())
            assert sorted(consumed) == list(range(rounds))
            return build_report(context, job="", scheme="", replication=0, records=0, theory=0, data_bytes=0)

    return on_threads(scheme.ranks, rank_main)[0]


CASES = [("uncoded", 1, 1), ("uncoded", 5, 1), ("replicated", 6, 2), ("resolvable", 8, 4), ("resolvable", 9, 3)]
CASES += [("resolvable", 4, 2), ("subsets", 5, 2), ("subsets", 5, 4)]


@pytest.mark.parametrize(("name", "ranks", "replication"), CASES)
def test_chunks_of_any_sizes_arrive(name, ranks, replication):
    sizes = [0, 0, 1, 2, 31, 200, 201, 5000]
    run_exchange(SCHEMES[name](ranks, replication), lambda random: random.choice(sizes), rounds=5)


@pytest.mark.parametrize(("name", "ranks", "replication"), CASES)
def test_equal_chunks_give_the_formula(name, ranks, replication):
    scheme = SCHEMES[name](ranks, replication)
    report = run_exchange(scheme, lambda _: 120, rounds=1)
    data = 120 * scheme.file_count * ranks
    assert report["packet_bytes"] / data == pytest.approx(scheme.load)
    assert report["bytes_sent"] / data == pytest.approx(1 - replication / ranks)


@pytest.mark.parametrize("width", [2, 3, 4, 9])
@pytest.mark.parametrize("largest", [1, 3, 1000, 1 << 39])
def test_packets_cover_every_chunk_with_the_fewest_bytes(width, largest):
    sizes = np.random.default_rng(width).integers(0, largest + 1, (500, width))
    for chunks, lengths in zip(sizes.tolist(), packet_lengths(sizes).tolist(), strict=True):
        assert min(lengths) >= 0
        assert all(sum(lengths) - own >= chunk for own, chunk in zip(lengths, chunks, strict=True))
        assert sum(lengths) == max(*chunks, -(-sum(chunks) // (width - 1)))
