"""The four schemes. Each is pure data: who maps which file, which groups exist, what each member lacks."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.designs import ResolvableDesign


class Groups(NamedTuple):
    """One rank's groups, a row each, in an order that all ranks share."""

    #: The ranks of each group, ascending.
    members: Ints
    #: For each member, the file that it lacks and all the other members map.
    lacked: Ints


@dataclass(frozen=True)
class Scheme(ABC):
    """Counts are closed formulas, instant at any size; tables cover one rank alone."""

    name: ClassVar[str]
    ranks: int
    replication: int

    @classmethod
    @abstractmethod
    def replications(cls, ranks: int) -> list[int]:
        """Those that exist for this many ranks."""

    @property
    @abstractmethod
    def file_count(self) -> int: ...

    @property
    @abstractmethod
    def group_size(self) -> int: ...

    @abstractmethod
    def files_of(self, rank: int) -> Ints:
        """The files that `rank` maps, ascending."""

    @abstractmethod
    def holders(self, files: Ints) -> Ints:
        """For each file, the ranks that map it, ascending."""

    @abstractmethod
    def groups_of(self, rank: int) -> Groups: ...

    @property
    def files_per_rank(self) -> int:
        return self.file_count * self.replication // self.ranks

    @property
    def groups_per_rank(self) -> int:
        """Each group brings a rank one file's chunk."""
        return self.file_count - self.files_per_rank

    @property
    def group_count(self) -> int:
        return self.groups_per_rank * self.ranks // self.group_size

    @property
    def load(self) -> float:
        """The share of the mapped data that is sent, each packet counted once."""
        return (1 - self.replication / self.ranks) / (self.group_size - 1)

    def file_starts(self, files: Ints, items: int) -> Ints:
        """Where files begin when `items` are cut into equal runs. File `file_count` begins at the end."""
        share, extra = divmod(items, self.file_count)
        starts: Ints = files * share + files * extra // self.file_count
        return starts

    def lead_files(self, rank: int) -> Ints:
        """The files for which `rank` does what only one holder should. Every file has one such rank."""
        files = self.files_of(rank)
        # A multiplicative hash: the file number itself repeats in step with the design.
        turn = (files * 2654435761 >> 16) % self.replication
        led: Ints = files[self.holders(files)[np.arange(len(files)), turn] == rank]
        return led

    def __str__(self) -> str:
        return self.name if self.name == "uncoded" else f"{self.name} r={self.replication}"


class Subsets(Scheme):
    """Li, Maddah-Ali, Yu and Avestimehr: a file for each r ranks, a group for each r + 1."""

    name = "subsets"

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return list(range(1, max(ranks, 2)))

    @property
    def file_count(self) -> int:
        return math.comb(self.ranks, self.replication)

    @property
    def group_size(self) -> int:
        return self.replication + 1

    def _binomials(self) -> Ints:
        """C(n, i + 1) at [i, n], capped at the number of files, which no term of a file's number exceeds."""
        table = np.zeros((self.replication, self.ranks), np.int64)
        row = np.ones(self.ranks, np.int64)
        for size in range(self.replication):
            table[size, 1:] = np.minimum(np.cumsum(row[:-1]), self.file_count)
            row = table[size]
        return table

    def _file_numbers(self, subsets: Ints) -> Ints:
        """The combinatorial number system: ascending subsets, numbered in colexicographic order."""
        numbers: Ints = self._binomials()[np.arange(self.replication), subsets].sum(axis=-1)
        return numbers

    def _subsets_with(self, rank: int, size: int) -> Ints:
        """In lexicographic order."""
        others = [other for other in range(self.ranks) if other != rank]
        count = math.comb(len(others), size - 1)
        chosen = itertools.chain.from_iterable(itertools.combinations(others, size - 1))
        table = np.fromiter(chosen, np.int64, count * (size - 1)).reshape(count, size - 1)
        return np.sort(np.column_stack([table, np.full(count, rank)]), axis=1)

    def files_of(self, rank: int) -> Ints:
        return np.sort(self._file_numbers(self._subsets_with(rank, self.replication)))

    def holders(self, files: Ints) -> Ints:
        ranks = np.empty((len(files), self.replication), np.int64)
        for position, row in reversed(list(enumerate(self._binomials()))):
            ranks[:, position] = np.searchsorted(row, files, side="right") - 1
            files = files - row[ranks[:, position]]
        return ranks

    def groups_of(self, rank: int) -> Groups:
        members = self._subsets_with(rank, self.group_size)
        lacked = [self._file_numbers(np.delete(members, column, axis=1)) for column in range(self.group_size)]
        return Groups(members, np.column_stack(lacked))


class Uncoded(Subsets):
    """Plain TeraSort: each rank maps one file, and each pair of ranks swaps two chunks."""

    name = "uncoded"

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return [1]


class Resolvable(Scheme):
    """Konstantinidis and Ramamoorthy: files are the points of a resolvable design, ranks its blocks."""

    name = "resolvable"

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return [r for r in range(2, ranks // 2 + 1) if ranks % r == 0]

    @property
    def design(self) -> ResolvableDesign:
        return ResolvableDesign(self.replication, self.ranks // self.replication)

    @property
    def file_count(self) -> int:
        return self.design.points

    @property
    def group_size(self) -> int:
        return self.replication

    def files_of(self, rank: int) -> Ints:
        return self.design.block(rank)

    def holders(self, files: Ints) -> Ints:
        return self.design.blocks_with(files)

    def groups_of(self, rank: int) -> Groups:
        return Groups(*self.design.groups_with(rank))


class Replicated(Resolvable):
    """The resolvable placement without XOR: the ranks of a parallel class swap chunks in pairs."""

    name = "replicated"

    @property
    def group_size(self) -> int:
        return 2

    def groups_of(self, rank: int) -> Groups:
        design = self.design
        first = rank - rank % design.q
        # A class holds each file once, so sorting the files by holder lists its blocks.
        holder = design.blocks_with(np.arange(design.points))[:, rank // design.q]
        blocks = np.argsort(holder, kind="stable").reshape(design.q, -1)
        peers = np.delete(np.arange(first, first + design.q), rank - first)
        low, high = np.minimum(peers, rank), np.maximum(peers, rank)
        members = np.repeat(np.column_stack([low, high]), blocks.shape[1], axis=0)
        return Groups(members, np.column_stack([blocks[high - first].ravel(), blocks[low - first].ravel()]))


SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Uncoded, Replicated, Resolvable, Subsets)}
