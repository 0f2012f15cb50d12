"""An exchange that checks every byte, for trying transports. As a program: traffic.py KEYWORDS_AS_JSON."""

import json
import sys

import numpy as np

from fastcdc.coding.schemes import SCHEMES
from fastcdc.engine.context import open_context
from fastcdc.engine.exchange import Chunks, exchange
from fastcdc.reports.report import build_report
from fastcdc.transports.interface import TransportOptions

_STARTS = 100_003


def checked_exchange(comm, scheme, replication, sizes, rounds, **options):
    """Each chunk is a stretch of one random text, with one of `sizes`. Returns the report."""
    sizes = np.array(sizes, np.int64)
    text = np.random.default_rng(0).integers(0, 256, _STARTS + sizes.max(), np.uint8)

    def extents(index, files, ranks):
        mixed = ((files * 1009 + ranks) * 1013 + index + 1) ** 2 % 1_000_000_007
        return mixed % _STARTS, sizes[mixed // 7 % len(sizes)]

    with open_context(comm, 1, True) as context:
        rank = context.net.rank
        plan = SCHEMES[scheme](context.net.size, replication)
        members, lacked = plan.groups_of(rank)
        consumed = []

        def produce(index, _buffer):
            offsets, lengths = extents(index, lacked, members)
            return Chunks(text, offsets * (members != rank), lengths * (members != rank))

        def consume(index, got):
            expected = extents(index, lacked[members == rank], rank)
            for offset, size, start, length in zip(got.offsets, got.sizes, *expected, strict=True):
                assert got.data[offset : offset + size].tobytes() == text[start : start + length].tobytes()
            consumed.append(index)

        exchange(context, members, rounds, produce, consume, TransportOptions(**options))
        assert sorted(consumed) == list(range(rounds))
        data = int(sizes.mean() * plan.file_count * plan.ranks * rounds)
        return rank, build_report(
            context, job="", scheme=scheme, replication=replication, records=0, theory=plan.load, data_bytes=data
        )


if __name__ == "__main__":
    rank, report = checked_exchange(None, **json.loads(sys.argv[1]))
    if rank == 0:
        print(json.dumps(report))
