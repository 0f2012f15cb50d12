"""One MapReduce job of the user's, under any scheme (Algorithm 2 of the paper)."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from fastcdc._errors import FastcdcError
from fastcdc._types import PathLike
from fastcdc.coding.choice import choose_scheme, runnable
from fastcdc.coding.schemes import Resolvable, Scheme
from fastcdc.engine.context import Context, open_context
from fastcdc.mapreduce.integers import ready_to_sum
from fastcdc.mapreduce.intermediate import Mapped
from fastcdc.mapreduce.replicas import Replicas
from fastcdc.mapreduce.serialization import (
    HEADER_SIZE,
    Blob,
    Outputs,
    join_records,
    pack_outputs,
    split_records,
    unpack_value,
)
from fastcdc.mapreduce.user_functions import (
    MAKE_REPEATABLE,
    JobResult,
    brief,
    check_functions,
    guarded,
    outline,
    paths_among,
)
from fastcdc.net.agreement import check_same
from fastcdc.net.network import Network
from fastcdc.reports.report import build_report
from fastcdc.reports.saving import check_report_path, deliver_report
from fastcdc.transports.interface import TransportOptions

Input = TypeVar("Input")
Reduced = TypeVar("Reduced")


def map_reduce(
    inputs: Sequence[Input],
    map: Callable[[Input], Outputs],
    reduce: Callable[[int, list[Any]], Reduced],
    *,
    functions: int,
    coded: bool = False,
    scheme: str | None = None,
    replication: int | None = None,
    transport: str = "mpi",
    schedule: str = "parallel",
    rate: float | str | None = None,
    interface: str | None = None,
    gather: bool = True,
    threads: int | None = 1,
    report: PathLike | None = None,
    comm: object = None,
    quiet: bool = True,
) -> JobResult[dict[int, Reduced]]:
    """Run a MapReduce job. Every rank calls this with the same arguments.

    `map(input)` returns a value for each of the `functions` reduce functions: a list of them, or a dict
    by their number. A value is bytes, a NumPy array or a number; None is no value.
    `reduce(function, values)` gets one function's values in the order of `inputs`.

    The result's `values` hold what `reduce` returned, by function: all on rank 0, or without `gather`
    each on the rank that reduced it.
    """
    with open_context(comm, threads, quiet) as context:
        net = context.net
        options = TransportOptions(transport=transport, schedule=schedule, rate=rate, interface=interface)
        check_functions(functions)
        listing = outline("inputs", inputs)
        chosen, note = _choose(net.size, len(inputs), coded, scheme, replication)
        check_same(net, inputs=listing, functions=functions, scheme=chosen, transport=options, gather=gather)
        check_report_path(context, report, paths_among(inputs))
        where = context.host.ranks_on_hosts()
        context.console.say(f"{note} Mapping {len(inputs):,} inputs on {where}, {chosen}.".lstrip())

        job = _Job(context, chosen, inputs, int(functions))
        job.map(map)
        values = job.reduce(reduce, options)
        if gather:
            with context.meter.phase("write"):
                values = _gather(net, values)
        summary = build_report(
            context,
            job="mapreduce",
            scheme=chosen.name,
            replication=chosen.replication,
            records=len(inputs),
            theory=chosen.load,
            data_bytes=sum(net.gather(sum(job.mapped_sizes))),
        )
        summary["functions"] = int(functions)
        deliver_report(context, summary, report)
    return JobResult(values, summary)


def _gather(net: Network, values: dict[int, Reduced]) -> dict[int, Reduced]:
    try:
        parts = net.gather(values)
    except (pickle.PickleError, TypeError, AttributeError) as error:
        raise FastcdcError(
            f"what reduce returned can't be sent to rank 0 ({error}); return plain data, or pass gather=False"
        ) from None
    return dict(sorted(pair for part in parts for pair in part.items()))


def _choose(ranks: int, inputs: int, coded: bool, scheme: str | None, replication: int | None) -> tuple[Scheme, str]:
    chosen, note = choose_scheme(ranks, coded=coded, scheme=scheme, replication=replication)
    if chosen.file_count <= inputs or chosen.replication == 1:
        return chosen, note
    # An input can't be cut, and a file without one leaves nothing to XOR.
    filled = [plan for plan in runnable(Resolvable, ranks) if plan.replication >= 3 and plan.file_count <= inputs]
    if filled and scheme is None and replication is None:
        return filled[-1], f"Chose r={filled[-1].replication}, the highest that {inputs:,} inputs allow."
    return chosen, f"{note} The load will exceed the formula's: {chosen} needs {chosen.file_count:,} inputs."


class _Job(Generic[Input]):
    """The scheme's files are runs of inputs, and rank r reduces the functions that are r modulo K."""

    def __init__(self, context: Context, scheme: Scheme, inputs: Sequence[Input], functions: int) -> None:
        self._context, self._inputs, self._functions = context, inputs, functions
        self._mapped = Mapped()
        self._own: list[tuple[int, Blob]] = []
        self._replicas: Replicas[int] = Replicas(context.net.rank)
        #: Bytes of the values of each input, counted by the first of its holders.
        self.mapped_sizes: list[int] = []
        with context.meter.phase("codegen"):
            self._groups = groups = scheme.groups_of(context.net.rank)
            self._wanted = set(zip(groups.lacked.ravel().tolist(), groups.members.ravel().tolist(), strict=True))
            files = scheme.files_of(context.net.rank)
            bounds = scheme.file_starts(np.stack([files, files + 1], axis=1), len(inputs))
            runs = zip(files.tolist(), scheme.holders(files).tolist(), bounds.tolist(), strict=True)
            self._tasks = [(index, file, holders) for file, holders, run in runs for index in range(*run)]

    def _name(self, index: int) -> str:
        return f"inputs[{index}] ({brief(self._inputs[index])})"

    def map(self, map: Callable[[Input], Outputs]) -> None:
        context, net = self._context, self._context.net

        def map_one(number: int, _lane: int) -> None:
            index, file, holders = self._tasks[number]
            outputs = guarded(
                net.rank,
                lambda: f"map of {self._name(index)}",
                lambda: pack_outputs(map(self._inputs[index]), self._functions),
            )
            by_reducer: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
            for output in outputs:
                by_reducer[output[0] % net.size].append(output)
            blobs = {reducer: join_records(records) for reducer, records in by_reducer.items()}
            self._replicas.note(index, holders, blobs.values())
            if holders[0] == net.rank:
                self.mapped_sizes.append(sum(HEADER_SIZE + len(blob) for blob in blobs.values()))
            for reducer, blob in blobs.items():
                if reducer == net.rank:
                    self._own.append((index, blob))
                elif (file, reducer) in self._wanted:
                    self._mapped.add(file, reducer, index, blob)
            context.console.progress("mapping", number, len(self._tasks))

        with context.meter.phase("map"):
            context.workers.each(map_one, range(len(self._tasks)), net)
        self._replicas.check(net, self._name, MAKE_REPEATABLE)

    def reduce(self, reduce: Callable[[int, list[Any]], Reduced], options: TransportOptions) -> dict[int, Reduced]:
        context, net = self._context, self._context.net
        self._own += self._mapped.shuffle(context, self._groups, options)
        packed: dict[int, list[Blob]] = {function: [] for function in range(net.rank, self._functions, net.size)}
        with context.meter.phase("decode"):
            for _, blob in sorted(self._own, key=lambda record: record[0]):
                for function, value in split_records(blob):
                    packed[function].append(value)
        results: dict[int, Reduced] = {}

        def reduce_one(function: int, _lane: int) -> None:
            values = ready_to_sum([unpack_value(value) for value in packed[function]])
            results[function] = guarded(
                net.rank, lambda: f"reduce of function {function}", lambda: reduce(function, values)
            )

        with context.meter.phase("reduce"):
            context.workers.each(reduce_one, packed, net)
        return {function: results[function] for function in packed}
