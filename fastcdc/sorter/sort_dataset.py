"""The sort job, from the user's arguments to the report."""

import os
from functools import partial

from fastcdc._errors import UsageError
from fastcdc._types import PathLike
from fastcdc._units import format_size, parse_size
from fastcdc.coding.choice import choose_scheme
from fastcdc.coding.schemes import Scheme
from fastcdc.engine.context import Context, open_context
from fastcdc.kernels.partitioning import TAG_SIZE
from fastcdc.net.agreement import check_same
from fastcdc.reports.report import Report, build_report
from fastcdc.reports.saving import check_report_path, deliver_report
from fastcdc.sorter import in_place, resources
from fastcdc.sorter.reducing import reduce_runs
from fastcdc.sorter.runs import Runs
from fastcdc.sorter.shuffling import read_runs, shuffle_runs
from fastcdc.sorter.sizing import MIN_MEMORY, plan_sizes
from fastcdc.sorter.splitters import Division, divide_keys
from fastcdc.storage.dataset import open_dataset
from fastcdc.storage.manifest import PLACEMENT
from fastcdc.storage.output import Output, prepare_output
from fastcdc.storage.reader import Dataset
from fastcdc.transports.interface import TransportOptions


def sort_dataset(
    input: PathLike = "tera-in",
    output: PathLike = "tera-out",
    *,
    coded: bool = False,
    scheme: str | None = None,
    replication: int | None = None,
    transport: str = "mpi",
    schedule: str = "parallel",
    rate: float | str | None = None,
    interface: str | None = None,
    memory: int | str | None = None,
    tmp: PathLike | None = None,
    threads: int | None = None,
    record_size: int | None = None,
    key_size: int | None = None,
    key_offset: int | None = None,
    single_file: bool = False,
    overwrite: bool = False,
    sync: bool = True,
    report: PathLike | None = None,
    comm: object = None,
    quiet: bool = True,
) -> Report:
    """Sort a file, a directory of parts or a placed directory, stably, and return the report on every rank.

    The arguments are the flags of `fastcdc sort`. Every rank of `comm` calls this with the same ones.
    """
    with open_context(comm, threads, quiet) as context:
        net, console = context.net, context.console
        options = TransportOptions(transport, schedule, rate, interface)
        cap = _parse_memory(memory)
        if os.path.exists(os.path.join(input, PLACEMENT)):
            # A placement brings its scheme, which the flags alone need not name.
            chosen, note = choose_scheme(net.size)
        else:
            chosen, note = choose_scheme(net.size, coded=coded, scheme=scheme, replication=replication)
        if tmp is not None:
            tmp = os.fspath(tmp)
            resources.check_tmp(tmp)
        check_report_path(context, report, [input], output)
        dataset = open_dataset(net, input, console, record_size=record_size, key_size=key_size, key_offset=key_offset)
        if dataset.scheme:
            _check_placed(dataset, dataset.scheme, coded, scheme, replication)
            chosen, note = dataset.scheme, f"{dataset.path} is placed for {dataset.scheme}."
        check_same(net, scheme=chosen, transport=options, single_file=single_file)
        if note:
            console.say(note)
        if transport == "multicast" and chosen.group_size == 2:
            console.say(f"Using MPI, not multicast: with {chosen}, each packet has one receiver.")

        size = dataset.records * dataset.layout.record_size
        target = prepare_output(
            net,
            output,
            size=size,
            single_file=single_file,
            overwrite=overwrite,
            sync=sync,
            inputs=[input],
            record_size=dataset.layout.record_size,
        )
        console.say(
            f"Sorting {dataset.records:,} records ({format_size(size)}) from {dataset.path} into {target.path}: "
            f"{chosen} on {net.size} rank{'s' * (net.size > 1)}."
        )
        division = _prepare(context, dataset, chosen, target, cap, tmp)
        context.meter.counters["spilled_bytes"] = 0
        partitions = None
        # Mapped parts count as a rank's resident memory, which --memory caps.
        may_map = not any(net.allgather(cap or schedule == "serial"))
        if may_map and in_place.suits(context, dataset, chosen, division, target):
            partitions = in_place.sort_in_place(context, dataset, chosen, division, target)
        partitions = partitions or _sort(context, dataset, chosen, division, target, options, tmp or target.directory)
        dataset.check_unchanged()
        with context.meter.phase("write"):
            target.commit()

        result = build_report(
            context,
            job="sort",
            scheme=chosen.name,
            replication=chosen.replication,
            records=dataset.records,
            theory=chosen.load,
            data_bytes=size,
        )
        result |= {"schedule": schedule, "rounds": division.sizes.rounds, "partition_records": partitions}
        deliver_report(context, result, report)
    return result


def _parse_memory(memory: int | str | None) -> int | None:
    if memory is None:
        return None
    if (cap := parse_size(memory)) < MIN_MEMORY:
        raise UsageError(f"--memory {memory} is {format_size(cap)}, and the least is 1M; write it like 512M or 4G")
    return cap


def _check_placed(dataset: Dataset, placed: Scheme, coded: bool, scheme: str | None, replication: int | None) -> None:
    can_code = placed.name in ("resolvable", "subsets") or placed.ranks < 3
    if scheme not in (None, placed.name) or replication not in (None, placed.replication) or (coded and not can_code):
        raise UsageError(
            f"{dataset.path} is placed for {placed}, which the flags contradict; "
            "drop --coded, --scheme and -r, or place the data again"
        )


def _prepare(
    context: Context, dataset: Dataset, scheme: Scheme, target: Output, cap: int | None, tmp: str | None
) -> Division:
    """Collective. Settle the sizes and the splitters, and make sure that there is room."""
    net, host = context.net, context.host
    output_here = dataset.records * dataset.layout.record_size * host.ranks // net.size
    free = resources.free_memory() - output_here * resources.is_in_memory(target.directory)
    offers = net.allgather((cap or resources.default_memory(free, host.ranks), context.workers.threads))
    memory, threads = min(offer[0] for offer in offers), max(offer[1] for offer in offers)
    sizes_for = partial(plan_sizes, dataset.records, dataset.layout, scheme, threads, memory)
    division = divide_keys(context, dataset, scheme, sizes_for().samples, sizes_for)
    sizes = division.sizes
    context.workers.limit(sizes.lanes)
    if sizes.spill:
        directory, where = (tmp, f"in {tmp}") if tmp else (target.directory, f"beside {target.path}")
        with_output = os.stat(directory).st_dev == os.stat(target.directory).st_dev
        needed = sizes.spill * host.ranks + output_here * with_output
        spare = free - sizes.memory * host.ranks + output_here * with_output
        resources.require_spill_space(directory, where + " with the output" * bool(tmp and with_output), needed, spare)
        # Hosts may share the output's file system.
        share = (sizes.runs + sizes.spill * with_output) * target.keepers.count(net.rank)
        target.require_space(share * dataset.layout.record_size // _stride(dataset, scheme))
        context.console.say(
            f"Each rank has {format_size(memory)} of memory, and spills about {format_size(sizes.spill)} {where}."
        )
    return division


def _stride(dataset: Dataset, scheme: Scheme) -> int:
    return dataset.layout.record_size + TAG_SIZE * (scheme.ranks > 1)


def _sort(
    context: Context,
    dataset: Dataset,
    scheme: Scheme,
    division: Division,
    target: Output,
    options: TransportOptions,
    tmp: str,
) -> list[int]:
    """Collective. Write this rank's part, and return every rank's number of records."""
    net, size = context.net, dataset.layout.record_size
    runs = Runs(division.sizes, division.buckets, _stride(dataset, scheme), context.meter, tmp)
    net.cleanup.callback(runs.scratch.close)
    name, part = in_place.part_name(net.rank), None
    if net.size == 1:
        part = target.open_part(name, 0, dataset.records * size)
        if context.workers.threads > 1:
            # Threads write one file in turn, and in memory most of a write is finding pages. One thread can
            # do that now, while the others read.
            context.workers.submit(part.preallocate)
        read_runs(context, dataset, scheme, division.sizes.rounds, runs)
    else:
        shuffle_runs(context, dataset, scheme, division, runs, options)
    context.meter.counters["spilled_bytes"] += runs.spilled_bytes
    partitions = net.allgather(int(runs.counts.sum(dtype="int64")))
    if sum(partitions) != dataset.records:
        dataset.check_unchanged()
        raise RuntimeError(f"the shuffle delivered {sum(partitions):,} of {dataset.records:,} records")
    part = part or target.open_part(name, sum(partitions[: net.rank]) * size, partitions[net.rank] * size)
    reduce_runs(context, runs, dataset.layout, division.sizes, part)
    # Before the sync, which would write the spilled runs to the disk too.
    runs.scratch.close()
    return partitions
