"""Matrix-vector products as CAMR's jobs. A batch is a block of columns, and each rank sums a block of rows."""

from collections.abc import Sequence

import numpy as np

from fastcdc.apps.matrices import Array, Operands
from fastcdc.mapreduce.camr import NoteFile, SlicedWorkload
from fastcdc.mapreduce.serialization import Blob

# Entries multiplied at a time. A block that BLAS can't read where it lies is copied, and this much stays in the cache.
_TILE = 1 << 16
# Entries that each rank should multiply of one bundle, so that Python's work for it doesn't count.
_BUNDLE_ENTRIES = 1 << 20
# With this many vectors for one matrix, reading the matrix again for each bundle doesn't count either.
_BUNDLE_VECTORS = 256


class Products(SlicedWorkload[Array]):
    """Each of CAMR's jobs is a bundle of neighbouring products. A value is one rank's rows of them, flattened."""

    remedy = "Give all ranks the same inputs, BLAS and number of BLAS threads, on one kind of processor"

    def __init__(self, operands: Operands, ranks: int) -> None:
        self._matrices, self._vectors, self._is_shared = operands.matrices, operands.vectors, operands.is_shared
        self.jobs, (self.height, self.width) = int(self._vectors.shape[0]), map(int, self._matrices.shape[1:])
        self.dtype = np.result_type(self._matrices.dtype, self._vectors.dtype).newbyteorder("=")
        #: The first row of each rank, and the end.
        self.bounds = [rank * self.height // ranks for rank in range(ranks + 1)]
        self._ranks, self._bundles = ranks, self.jobs

    def bundle(self, turn: int) -> int:
        wanted = -(-self.jobs * self.height * self.width // (_BUNDLE_ENTRIES * self._ranks))
        if self._is_shared:
            wanted = min(wanted, -(-self.jobs // _BUNDLE_VECTORS))
        self._bundles = min(self.jobs, turn * max(-(-wanted // turn), 1))
        return self._bundles

    def products_of(self, bundle: int) -> slice:
        # The larger bundles come first, so that each turn of the design has bundles of one size.
        size, larger = divmod(self.jobs, self._bundles)
        return slice(bundle * size + min(bundle, larger), (bundle + 1) * size + min(bundle + 1, larger))

    def _columns(self, batch: int, batches: int) -> slice:
        return slice(batch * self.width // batches, (batch + 1) * self.width // batches)

    def name(self, job: int, batch: int, batches: int, file: int | None) -> str:
        columns, products = self._columns(batch, batches), self.products_of(job)
        which = f"matrices {products.start}:{products.stop}"
        if self._is_shared:
            which = f"the matrix, with vectors {products.start}:{products.stop},"
        elif products.stop == products.start + 1:
            which = f"matrix {products.start}"
        return f"columns {columns.start}:{columns.stop} of {which}"

    def map(self, job: int, batch: int, batches: int, teams: Sequence[range], note: NoteFile) -> dict[int, Array]:
        columns = self._columns(batch, batches)
        return {
            rank: value
            for team in teams
            for rank, value in self._split(self._multiply(job, team, columns), team).items()
        }

    def map_all_but(self, job: int, batch: int, batches: int, team: range) -> dict[int, Array]:
        lacked = self._columns(batch, batches)
        before, after = slice(0, lacked.start), slice(lacked.stop, self.width)
        return self._split(self.combine(job, self._multiply(job, team, before), self._multiply(job, team, after)), team)

    def _split(self, product: Array, team: range) -> dict[int, Array]:
        bounds, first = self.bounds, self.bounds[team.start]
        return {
            rank: product[:, bounds[rank] - first : bounds[rank + 1] - first].ravel()
            for rank in team
            if bounds[rank] < bounds[rank + 1]
        }

    def _multiply(self, bundle: int, team: range, columns: slice) -> Array:
        """The part of each product that comes from `columns`, in the rows of `team`."""
        products, first, end = self.products_of(bundle), self.bounds[team.start], self.bounds[team.stop]
        vectors = np.ascontiguousarray(self._vectors[products, :, columns][:, 0], self.dtype)
        count, width = vectors.shape
        result = np.empty((count, end - first), self.dtype)
        # Replicas cut the same tiles, so that they round alike.
        rows_at_once = max(_TILE // max(width, 1), 16)
        matrices_at_once = count if self._is_shared else max(_TILE // max(width * (end - first), 1), 1)
        with np.errstate(all="ignore"):
            for start in range(0, count, matrices_at_once):
                some = slice(start, min(start + matrices_at_once, count))
                for top in range(first, end, rows_at_once):
                    rows = slice(top, min(top + rows_at_once, end))
                    out = result[some, rows.start - first : rows.stop - first]
                    if self._is_shared:
                        np.matmul(vectors, self._tile(slice(0, 1), rows, columns)[0].T, out=out)
                    else:
                        matrices = slice(products.start + some.start, products.start + some.stop)
                        np.matmul(self._tile(matrices, rows, columns), vectors[some, :, None], out=out[:, :, None])
        return result

    def _tile(self, matrices: slice, rows: slice, columns: slice) -> Array:
        tile = self._matrices[matrices, rows, columns]
        if tile.dtype == self.dtype and tile.itemsize in tile.strides[1:]:
            return tile
        return tile.astype(self.dtype, order="K" if len(tile) == 1 else "C")

    def combine(self, job: int, first: Array, second: Array) -> Array:
        with np.errstate(all="ignore"):
            total: Array = first + second
        return total

    def pack(self, value: Array) -> bytes:
        return value.tobytes()

    def unpack(self, packed: Blob) -> Array:
        return np.frombuffer(packed, self.dtype)

    def block(self, rank: int, shares: dict[int, Array]) -> Array:
        """A rank's rows of all products, from its share of each bundle."""
        block = np.empty((self.jobs, self.bounds[rank + 1] - self.bounds[rank]), self.dtype)
        while shares:
            bundle, share = shares.popitem()
            block[self.products_of(bundle)] = share.reshape(-1, block.shape[1])
        return block
