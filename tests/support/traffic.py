"""An exchange that checks every byte, for trying transports. As a program: traffic.py KEYWORDS_AS_JSON."""

import json
import sys

import numpy as np

from fastcdc.coding.schemes import NONE, SCHEMES, Flcd
from fastcdc.engine.context import open_context
from fastcdc.engine.exchange import Chunks, exchange
from fastcdc.reports.report import build_report
from fastcdc.transports.interface import TransportOptions

_STARTS = 100_003


class RandomGroups:
    """Stands in for a scheme. Groups have mixed sizes and orders, may repeat, and may leave ranks out."""

    load = 0

    def __init__(self, ranks, seed):
        rng = np.random.default_rng(seed)
        active = rng.permutation(ranks)[: rng.integers(max(ranks - 2, 2), ranks + 1)]
        counts = np.minimum(rng.choice([2, 2, 3, 3, 4, 5, ranks], rng.integers(1, 12)), len(active))
        self.groups = [rng.choice(active, count, replace=False).tolist() for count in counts]
        self.groups += self.groups[: rng.integers(0, 3)]
        self.ranks, self.file_count = ranks, len(self.groups)

    def cuts_of(self, _rank):
        return None

    def groups_of(self, rank):
        own = {number: group for number, group in enumerate(self.groups) if rank in group}
        # Every third rank pads more than it must.
        members = np.full((len(own), max(map(len, own.values()), default=0) + (rank % 3 == 2)), -1)
        for row, group in zip(members, own.values(), strict=True):
            row[: len(group)] = group
        return members, np.zeros_like(members) + np.array(list(own), np.int64)[:, None]


def checked_exchange(comm, scheme, replication, sizes, rounds, odd_rank=None, **options):
    """Each chunk is a stretch of one random text, with one of `sizes`. Returns the rank and the report.

    For the scheme "random", `replication` is the seed. In the last round, `odd_rank` makes one chunk too long.
    """
    sizes = np.array(sizes, np.int64)
    text = np.random.default_rng(0).integers(0, 256, 2 * _STARTS + sizes.max(), np.uint8)

    def extents(index, files, ranks):
        mixed = ((files * 1009 + ranks) * 1013 + index + 1) ** 2 % 1_000_000_007
        return mixed % _STARTS, sizes[mixed // 7 % len(sizes)] * (files != NONE)

    with open_context(comm, 1, True) as context:
        rank = context.net.rank
        plan = {**SCHEMES, "flcd": Flcd, "random": RandomGroups}[scheme](context.net.size, replication)
        members, lacked = plan.groups_of(rank)
        consumed = []

        def produce(index, _buffer):
            offsets, lengths = extents(index, lacked, members)
            held = (members != rank) & (members >= 0)
            if rank == odd_rank and index == rounds - 1:
                lengths.flat[np.flatnonzero(held)[-1]] += 1000
            return Chunks(text, np.where(held, offsets, -7), np.where(held, lengths, -7))

        def consume(index, got):
            expected = extents(index, lacked[members == rank], rank)
            for offset, size, start, length in zip(got.offsets, got.sizes, *expected, strict=True):
                assert got.data[offset : offset + size].tobytes() == text[start : start + length].tobytes()
            consumed.append(index)

        exchange(context, members, rounds, produce, consume, TransportOptions(**options), cuts=plan.cuts_of(rank))
        assert sorted(consumed) == list(range(rounds))
        data = int(sizes.mean() * plan.file_count * plan.ranks * rounds)
        return rank, build_report(
            context, job="", scheme=scheme, replication=replication, records=0, theory=plan.load, data_bytes=data
        )


if __name__ == "__main__":
    rank, report = checked_exchange(None, **json.loads(sys.argv[1]))
    if rank == 0:
        print(json.dumps(report))
