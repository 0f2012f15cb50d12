"""The uncoded sort on one host into tmpfs: ranks deal their records straight into each other's parts."""

import itertools
from collections.abc import Iterator

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.coding.pieces import starts_of
from fastcdc.coding.schemes import Scheme
from fastcdc.engine.context import Context
from fastcdc.kernels.partitioning import MAX_BUCKETS, Splitters
from fastcdc.net.network import Network
from fastcdc.sorter.distribution import Dealing, Read
from fastcdc.sorter.sampling import joined
from fastcdc.sorter.sizing import MAP_BYTES
from fastcdc.sorter.splitters import Division
from fastcdc.storage.output import Output
from fastcdc.storage.output_memory import Mapping, can_map
from fastcdc.storage.reader import Dataset

# Smaller parts gain nothing from this way.
_LEAST_PART = 16 << 20
# Each rank opens every part.
_MOST_RANKS = 128


def part_name(rank: int) -> str:
    return f"part-r-{rank:05d}"


def suits(context: Context, dataset: Dataset, scheme: Scheme, division: Division, target: Output) -> bool:
    """Collective."""
    ranks = context.net.size
    return (
        (scheme.name == "uncoded" or ranks == 1)
        and context.host.alone
        and not any(target.keepers)
        # Each record's bucket number takes 2 bytes of the memory that the runs would have had.
        and not division.sizes.spill
        and dataset.layout.record_size >= 2
        and ranks <= min(_MOST_RANKS, MAX_BUCKETS // division.sizes.buckets)
        and dataset.records * dataset.layout.record_size >= ranks * _LEAST_PART
        and all(context.net.allgather(can_map(target.directory)))
    )


def sort_in_place(
    context: Context, dataset: Dataset, scheme: Scheme, division: Division, target: Output
) -> list[int] | None:
    """Collective. Returns every rank's number of records, or None if the kernel lacked huge pages after all."""
    net, meter, size = context.net, context.meter, dataset.layout.record_size
    first, end = scheme.file_starts(np.arange(2) + net.rank, dataset.records).tolist()
    dealing = Dealing(_reader(context, dataset, end - first), dataset.layout, context.workers, meter, net)
    splitters = Splitters(dataset.layout, *joined(net.allgather(division.edges)))
    # Tables of records, by the rank that will sort them and by its bucket.
    counts = dealing.count(splitters, first, end).reshape(net.size, -1)
    earlier, totals = _add_up(net, counts)
    partitions: list[int] = totals.sum(axis=1).tolist()

    files = target.files_of({part_name(rank): records * size for rank, records in enumerate(partitions)})
    mapping = Mapping(files, target.path, net.cleanup)
    if (out := _open(context, mapping)) is None:
        return None
    starts = starts_of(totals.ravel() * size).reshape(totals.shape) + starts_of(np.array(mapping.padding))[:, None]
    dealing.deal(out, (starts + earlier * size).ravel())
    with meter.phase("shuffle"):
        net.barrier()
    dealing.sort(out, starts[net.rank], totals[net.rank])

    if net.size > 1:
        meter.transports.add("memory")
        meter.packet_bytes += (end - first - int(counts[net.rank].sum())) * size
    part = target.open_part(part_name(net.rank), sum(partitions[: net.rank]) * size, partitions[net.rank] * size)
    part.count(part.size)
    return partitions


def _add_up(net: Network, counts: Ints) -> tuple[Ints, Ints]:
    """Collective. The sums over the ranks before this one, and over all."""
    sums = list(itertools.accumulate(net.gather(counts), initial=np.zeros_like(counts)))
    return net.scatter([(earlier, sums[-1]) for earlier in sums[:-1]])


def _open(context: Context, mapping: Mapping) -> Bytes | None:
    """Collective. None on all ranks, or on none."""
    net = context.net
    with context.meter.phase("alloc"):
        own_steps = itertools.islice(mapping.steps(), net.rank, None, net.size)
        context.workers.each(lambda step, _: mapping.allocate(step), own_steps, net)
        net.barrier()
        out = mapping.open()
        opened = all(net.allgather(out is not None))
        if net.rank == 0:
            mapping.trim()
        net.barrier()
    return out if opened else None


def _reader(context: Context, dataset: Dataset, records: int) -> Read:
    size, pieces = dataset.layout.record_size, itertools.count(1)
    step = max(1, MAP_BYTES // size)

    def read(first: int, count: int) -> Iterator[Bytes]:
        starts = np.arange(first, first + count, step)
        counts, buffer = np.minimum(first + count - starts, step), np.empty(step * size, np.uint8)
        batches = dataset.read_batches(starts, counts, 1, buffer)
        for length in counts.tolist():
            with context.meter.phase("read"):
                next(batches)
            yield buffer[: length * size]
            context.console.progress("Sorting", min(next(pieces) * step // 2, records), records)

    return read
