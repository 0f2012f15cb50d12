"""A user's own scheme, given as a placement delivery array: a row for each file, a column for each rank."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastcdc._errors import UsageError
from fastcdc._types import Ints
from fastcdc.coding.interface import NONE, Groups, Scheme, scattered

#: A cell whose rank maps the file. Every other cell holds the number of a group, from 0.
MAPS = -1
#: Every rank holds the whole table, and a placement stores it.
MAX_CELLS = 1_000_000


@dataclass(frozen=True)
class Table(Scheme):
    """Make one with `checked_table`."""

    #: Bytes, so that tables can be compared and hashed.
    packed: bytes = field(repr=False)
    #: The file that it came from, if any.
    source: str = field(default="", compare=False)

    def __reduce__(self) -> tuple[type["Table"], tuple[int, int, bytes, str]]:
        """Without the cached arrays."""
        return Table, (self.ranks, self.replication, self.packed, self.source)

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return []

    @cached_property
    def cells(self) -> Ints:
        return np.frombuffer(self.packed, "<i4").reshape(-1, self.ranks).astype(np.int64)

    @cached_property
    def _cells_per_group(self) -> Ints:
        return np.bincount(self.cells[self.cells != MAPS])

    @cached_property
    def _memberships(self) -> tuple[Ints, Ints, Ints]:
        """The group, the rank and the lacked file of every member of every group, sorted by group and rank."""
        files, ranks = np.nonzero(self.cells != MAPS)
        groups = self.cells[files, ranks]
        # A number that stands once needs a sender. The file's holders take turns.
        alone = self._cells_per_group[groups] == 1
        holding = (self.cells == MAPS).sum(axis=1)
        turns = scattered(groups[alone]) % holding[files[alone]]
        senders = self.holders(np.arange(self.file_count))[files[alone], turns]
        groups, ranks = np.concatenate([groups, groups[alone]]), np.concatenate([ranks, senders])
        files = np.concatenate([files, np.full(len(senders), NONE)])
        order = np.lexsort((ranks, groups))
        return groups[order], ranks[order], files[order]

    @property
    def file_count(self) -> int:
        return len(self.cells)

    @cached_property
    def group_size(self) -> int:
        return int(self._cells_per_group.max(initial=2))

    @cached_property
    def files_per_rank(self) -> int:
        return int((self.cells == MAPS).sum(axis=0).max())

    @cached_property
    def groups_per_rank(self) -> int:
        return int(np.bincount(self._memberships[1]).max(initial=0))

    @property
    def group_count(self) -> int:
        return len(self._cells_per_group)

    @cached_property
    def mean_replication(self) -> float:
        return int((self.cells == MAPS).sum()) / self.file_count

    @property
    def chunks_per_rank(self) -> int:
        groups, ranks, files = self._memberships
        sends = (files == NONE) | (self._cells_per_group[groups] > 1)
        return max(int(np.bincount(ranks[which]).max(initial=0)) for which in (sends, files != NONE))

    @property
    def group_mix(self) -> dict[tuple[int, int], int]:
        sizes, counts = np.unique(self._cells_per_group, return_counts=True)
        return {(max(size, 2), size): count for size, count in zip(sizes.tolist(), counts.tolist(), strict=True)}

    def files_of(self, rank: int) -> Ints:
        return np.flatnonzero(self.cells[:, rank] == MAPS)

    def holders(self, files: Ints) -> Ints:
        maps = self.cells[files] == MAPS
        ranks = np.argsort(~maps, axis=1, kind="stable")[:, : self.replication]
        return np.where(np.take_along_axis(maps, ranks, axis=1), ranks, NONE)

    def groups_of(self, rank: int) -> Groups:
        groups, ranks, files = self._memberships
        own = groups[ranks == rank]
        places = np.searchsorted(groups, own)[:, None] + np.arange(self.group_size)
        is_member = places < np.searchsorted(groups, own, "right")[:, None]
        places = np.where(is_member, places, 0)
        return Groups(np.where(is_member, ranks[places], NONE), np.where(is_member, files[places], NONE))

    def rows(self) -> list[str]:
        """As the lines of a scheme file."""
        return [",".join("*" if cell == MAPS else str(cell + 1) for cell in row) for row in self.cells.tolist()]

    def describe(self) -> dict[str, object]:
        return {**super().describe(), "table": self.rows()}

    def __str__(self) -> str:
        return f"table r={self.mean_replication:.3g}"


def check_size(files: int, ranks: int, what: str) -> None:
    if files * ranks > MAX_CELLS:
        raise UsageError(f"{what} is too large: a table may have {MAX_CELLS:,} cells (files times ranks)")


def checked_table(cells: Ints, source: str = "", lines: list[int] | None = None) -> Table:
    """The scheme of these cells, or an error that names the wrong ones. `lines` numbers the rows for that."""
    what, row_numbers = source or "the scheme table", lines or range(1, len(cells) + 1)
    maps = cells == MAPS
    if len(unmapped := np.flatnonzero(~maps.any(axis=1))):
        raise UsageError(f"{what}: no rank maps the file in row {row_numbers[unmapped[0]]}; each row needs a *")
    if conflict := _conflict(cells):
        one, other, crossing = (f"row {row_numbers[file]}, column {rank + 1}" for file, rank in conflict)
        (file, rank), (other_file, other_rank), _ = conflict
        if file == other_file or rank == other_rank:
            why = f"but a number may stand only once in a {'row' if file == other_file else 'column'}"
        else:
            why = f"so {crossing} must be *: each member of a group must map the files that the others lack"
        raise UsageError(f"{what}: {cells[file, rank]} stands at {one} and at {other}, {why}")
    # Groups are numbered by their first cells, so that tables that differ only in their numbering are equal.
    _, firsts, groups = np.unique(cells[~maps], return_index=True, return_inverse=True)
    numbered = np.full(cells.shape, MAPS, "<i4")
    numbered[~maps] = np.argsort(np.argsort(firsts))[groups]
    return Table(cells.shape[1], int(maps.sum(axis=1).max()), numbered.tobytes(), source)


def _conflict(cells: Ints) -> list[tuple[int, int]] | None:
    """Two cells with one number, and the cell in the first's row and the second's column that should be a *."""
    files, ranks = np.nonzero(cells != MAPS)
    order = np.argsort(cells[files, ranks], kind="stable")
    files, ranks = files[order], ranks[order]
    numbers = cells[files, ranks]
    # Compares each cell with the next of its number, then with the next but one, and so on.
    earlier = np.arange(len(numbers))
    for distance in range(1, len(numbers)):
        earlier = earlier[earlier + distance < len(numbers)]
        earlier = earlier[numbers[earlier] == numbers[earlier + distance]]
        if not len(earlier):
            break
        for ones, others in ((earlier, earlier + distance), (earlier + distance, earlier)):
            if len(wrong := np.flatnonzero(cells[files[ones], ranks[others]] != MAPS)):
                one, other = ones[wrong[0]], others[wrong[0]]
                return [(int(files[i]), int(ranks[j])) for i, j in ((one, one), (other, other), (one, other))]
    return None


def table_of(scheme: Scheme) -> Table:
    """A built-in scheme as a table."""
    what = f"{scheme} on {scheme.ranks} ranks"
    check_size(scheme.file_count, scheme.ranks, what)
    cells = np.full((scheme.file_count, scheme.ranks), MAPS, np.int64)
    numbers: dict[bytes, int] = {}
    for rank in range(scheme.ranks):
        members, lacked = scheme.groups_of(rank)
        if ((lacked == NONE) & (members != NONE))[(members != NONE).sum(axis=1) > 2].any():
            raise UsageError(f"{what} can't be written as a table: some of its groups have members that only send")
        for row, file in zip(np.hstack([members, lacked]), lacked[members == rank].tolist(), strict=True):
            if file != NONE:
                cells[file, rank] = numbers.setdefault(row.tobytes(), len(numbers))
    return checked_table(cells)
