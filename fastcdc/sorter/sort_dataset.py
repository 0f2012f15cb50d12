"""Sorting files, from the user's arguments to the report."""

from typing import TYPE_CHECKING

from fastcdc._types import PathLike
from fastcdc._units import format_size
from fastcdc.coding.choice import SchemeOptions
from fastcdc.engine.context import open_context
from fastcdc.net.agreement import check_same
from fastcdc.reports.report import Report, build_report
from fastcdc.reports.saving import check_report_path, deliver_report
from fastcdc.sorter.file_sink import FileSink
from fastcdc.sorter.inputs import RecordOptions, open_input
from fastcdc.sorter.job import MemoryOptions, SortJob
from fastcdc.sorter.pipeline import run_sort
from fastcdc.storage.output import prepare_output
from fastcdc.transports.interface import TransportOptions

if TYPE_CHECKING:
    from fastcdc.coding.scheme_files import TableSource


def sort_dataset(
    input: PathLike = "tera-in",
    output: PathLike = "tera-out",
    *,
    coded: bool = False,
    scheme: str | None = None,
    replication: int | None = None,
    scheme_file: "TableSource | None" = None,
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
    unique: bool = False,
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
        transport_options = TransportOptions(transport, schedule, rate, interface)
        memory_options = MemoryOptions.checked(memory, tmp)
        scheme_options = SchemeOptions(coded, scheme, replication, scheme_file)
        check_report_path(context, report, [input], output)
        source, record_format = open_input(context, input, RecordOptions(record_size, key_size, key_offset))
        if source.scheme:
            scheme_options.check_placed(source.scheme, source.name)
            chosen, note = source.scheme, f"{source.name} is placed for {source.scheme}."
        else:
            chosen, note = scheme_options.choose(net.size)
        check_same(net, scheme=chosen, transport=transport_options, single_file=single_file, unique=unique)
        if note:
            console.say(note)
        if transport == "multicast" and not chosen.is_coded:
            console.say(f"Using MPI, not multicast: with {chosen}, each packet has one receiver.")

        target = prepare_output(
            net,
            output,
            size=source.size,
            single_file=single_file,
            overwrite=overwrite,
            sync=sync,
            inputs=[input],
            record_size=source.unit,
        )
        sink = FileSink(context, target)
        console.say(
            f"Sorting {source.length:,} records ({format_size(source.size)}) from {source.name} into {sink.name}: "
            f"{chosen} on {net.size} rank{'s' * (net.size > 1)}."
        )
        outcome = run_sort(
            SortJob(context, source, record_format, sink, chosen, memory_options, transport_options, unique)
        )
        result = build_report(
            context,
            job="sort",
            scheme=chosen.name,
            replication=chosen.replication,
            records=outcome.records,
            theory=chosen.load,
            data_bytes=source.size,
        )
        result |= {"schedule": schedule, "rounds": outcome.rounds, "partition_records": outcome.partition_records}
        deliver_report(context, result, report)
    return result
