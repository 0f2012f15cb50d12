"""The built-in schemes. Other packages import what they need of schemes from here."""

import itertools
import math

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.catalog import BUILT_IN
from fastcdc.coding.designs import ResolvableDesign
from fastcdc.coding.flcd import Flcd
from fastcdc.coding.interface import KINDS, NONE, Groups, Scheme, scattered

__all__ = ["NONE", "SCHEMES", "Flcd", "Groups", "Replicated", "Resolvable", "Scheme", "Subsets", "Uncoded", "scattered"]


class Subsets(Scheme):
    """Li, Maddah-Ali, Yu and Avestimehr: a file for each r ranks, a group for each r + 1."""

    usual_replication = 2

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return list(range(1, max(ranks, 2)))

    @property
    def file_count(self) -> int:
        return math.comb(self.ranks, self.replication)

    @property
    def group_size(self) -> int:
        return self.replication + 1

    @property
    def is_redundant(self) -> bool:
        return self.replication == 1 and self.can_code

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

    can_code = False

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return [1]


class Resolvable(Scheme):
    """Konstantinidis and Ramamoorthy: files are the points of a resolvable design, ranks its blocks."""

    needs = "ranks = r*q, with r and q at least 2"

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

    can_code = False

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


SCHEMES: dict[str, type[Scheme]] = {name: KINDS[name] for name in BUILT_IN}
