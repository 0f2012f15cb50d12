"""Many matrix-vector products at once. A batch is a block of columns, and each rank sums a block of rows."""

from collections.abc import Sequence

import numpy as np

from fastcdc._errors import UsageError
from fastcdc._types import PathLike
from fastcdc.apps.matrices import Array, MappedFiles, Stack, open_operands, synthetic_operands
from fastcdc.apps.watching import unchanged
from fastcdc.engine.context import open_context
from fastcdc.mapreduce.camr import Aggregation, NoteFile, Workload
from fastcdc.mapreduce.serialization import Blob
from fastcdc.mapreduce.user_functions import JobResult
from fastcdc.net.agreement import check_same
from fastcdc.net.network import Network
from fastcdc.reports.saving import check_report_path, deliver_report
from fastcdc.storage.npy import encode_header
from fastcdc.storage.output import Output, prepare_output
from fastcdc.transports.interface import TransportOptions

# Entries multiplied at a time. A block that BLAS can't read where it lies is copied, and this much stays in the cache.
_TILE = 1 << 16


def multiply(
    matrices: PathLike | Array | None = None,
    vectors: PathLike | Array | None = None,
    output: PathLike | None = None,
    *,
    synthetic: Sequence[int] | None = None,
    dtype: str | None = None,
    seed: int | None = None,
    coded: bool = False,
    k: int | None = None,
    transport: str = "mpi",
    schedule: str = "parallel",
    rate: float | str | None = None,
    interface: str | None = None,
    overwrite: bool = False,
    sync: bool = True,
    threads: int | None = None,
    report: PathLike | None = None,
    comm: object = None,
    quiet: bool = True,
) -> JobResult[Array | None]:
    """Compute `matrices[j] @ vectors[j]` for every j. Every rank calls this with the same arguments.

    The operands are .npy files or arrays, of shapes (J, m, n) and (J, n); `synthetic=(J, m, n)` makes them
    from `seed` instead. The (J, m) products go to the .npy file `output` or, without one, to the result's
    `values` on rank 0.
    """
    with open_context(comm, threads, quiet) as context:
        net = context.net
        options = TransportOptions(transport=transport, schedule=schedule, rate=rate, interface=interface)
        files = MappedFiles(net.cleanup)
        with context.meter.phase("read"):
            work = _Products(*_operands(matrices, vectors, synthetic, dtype, seed, files), net.size)
        check_same(net, shape=work.shape, dtype=work.dtype.str, seed=seed, output=output is None)
        run = Aggregation(context, work, options, coded, k)
        check_report_path(context, report, files.paths, output)
        jobs, rows, columns = work.shape
        target = None
        if output is not None:
            size = jobs * rows * work.dtype.itemsize
            target = prepare_output(
                net, output, size=size, single_file=True, overwrite=overwrite, sync=sync, inputs=files.paths
            )
        context.console.say(f"Multiplying {jobs:,} {work.dtype} matrices of {rows:,} x {columns:,} {run}.")
        with unchanged(files.check_unchanged):
            shares = run.run()
        with context.meter.phase("write"):
            if target:
                _write(net, target, work, shares)
            products = None if target else _gather(net, work, shares)
        summary = run.report("matvec")
        deliver_report(context, summary, report)
    return JobResult(products, summary)


def _operands(
    matrices: PathLike | Array | None,
    vectors: PathLike | Array | None,
    synthetic: Sequence[int] | None,
    dtype: str | None,
    seed: int | None,
    files: MappedFiles,
) -> tuple[Stack, Stack]:
    if synthetic is not None and matrices is None and vectors is None:
        return synthetic_operands(synthetic, dtype or "float64", seed or 0)
    if synthetic is not None or matrices is None or vectors is None:
        raise UsageError("give either both the matrices and the vectors, or --synthetic")
    if dtype is not None or seed is not None:
        raise UsageError("--dtype and --seed apply only to --synthetic; drop them")
    return open_operands(matrices, vectors, files)


class _Products(Workload[Array]):
    remedy = "Give all ranks the same inputs, BLAS and number of BLAS threads, on one kind of processor"
    reads_by_reducer = True

    def __init__(self, matrices: Stack, vectors: Stack, ranks: int) -> None:
        self._matrices, self._vectors = matrices, vectors
        self.shape: tuple[int, ...] = matrices.shape
        self.jobs, height, self._width = map(int, self.shape)
        self.dtype = np.result_type(matrices.dtype, vectors.dtype).newbyteorder("=")
        #: The first row of each rank, and the end.
        self.bounds = [rank * height // ranks for rank in range(ranks + 1)]

    def _columns(self, batch: int, batches: int) -> slice:
        return slice(batch * self._width // batches, (batch + 1) * self._width // batches)

    def name(self, job: int, batch: int, batches: int, file: int | None) -> str:
        columns = self._columns(batch, batches)
        return f"columns {columns.start}:{columns.stop} of matrix {job}"

    def map(self, job: int, batch: int, batches: int, teams: Sequence[range], note: NoteFile) -> dict[int, Array]:
        columns, bounds, values = self._columns(batch, batches), self.bounds, {}
        vector = np.ascontiguousarray(self._vectors[job, :, columns][0], self.dtype)
        step = max(_TILE // max(len(vector), 1), 16)
        for team in teams:
            # Replicas cut a team's rows into the same tiles, so that they round alike.
            first, end = bounds[team.start], bounds[team.stop]
            product = np.empty(end - first, self.dtype)
            for top in range(first, end, step):
                tile = self._matrices[job, top : min(top + step, end), columns]
                if tile.dtype != self.dtype or tile.itemsize not in tile.strides:
                    tile = tile.astype(self.dtype, order="K")
                with np.errstate(all="ignore"):
                    np.matmul(tile, vector, out=product[top - first : top - first + step])
            for rank in team:
                if bounds[rank] < bounds[rank + 1]:
                    values[rank] = product[bounds[rank] - first : bounds[rank + 1] - first]
        return values

    def combine(self, job: int, first: Array, second: Array) -> Array:
        with np.errstate(all="ignore"):
            total: Array = first + second
        return total

    def pack(self, value: Array) -> bytes:
        return value.tobytes()

    def unpack(self, packed: Blob) -> Array:
        return np.frombuffer(packed, self.dtype)


def _write(net: Network, target: Output, work: _Products, shares: dict[int, Array]) -> None:
    (jobs, rows, _), itemsize = work.shape, work.dtype.itemsize
    header = encode_header(work.dtype, (jobs, rows))
    first = len(header) + work.bounds[net.rank] * itemsize
    slivers = {first + job * rows * itemsize: share.tobytes() for job, share in shares.items()}
    target.write_slivers({0: header, **slivers} if net.rank == 0 else slivers, len(header) + jobs * rows * itemsize)
    target.commit()


def _gather(net: Network, work: _Products, shares: dict[int, Array]) -> Array | None:
    block = np.empty((work.jobs, work.bounds[net.rank + 1] - work.bounds[net.rank]), work.dtype)
    for job, share in shares.items():
        block[job] = share
    blocks = net.gather(block)
    return np.hstack(blocks) if blocks else None
