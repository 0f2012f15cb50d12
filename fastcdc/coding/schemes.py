"""The built-in schemes. Each is pure data: who maps which file, which groups exist, what each member lacks."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.catalog import BUILT_IN
from fastcdc.coding.cuts import Cuts
from fastcdc.coding.designs import ResolvableDesign
from fastcdc.coding.flcd import Classes

#: Pads a row of ranks or files on the right. As a member's lacked file, it means that the member only sends.
NONE = -1

_KINDS: dict[str, type["Scheme"]] = {}


class Groups(NamedTuple):
    """One rank's groups, a row each, in an order that all ranks share. There may be none."""

    #: The ranks of each group, ascending. Groups smaller than the scheme's largest are padded with NONE.
    members: Ints
    #: For each member, the file that it lacks and all the other members map, or NONE.
    lacked: Ints


def scattered(numbers: Ints) -> Ints:
    """A multiplicative hash, for taking turns: a file's own number repeats in step with the design."""
    hashes: Ints = numbers * 2654435761 >> 16
    return hashes


@dataclass(frozen=True)
class Scheme(ABC):
    """Who maps which file, and in which groups the ranks get the chunks that they lack.

    Ranks may map different numbers of files, or none. A built-in scheme's counts are formulas, instant at any
    size, and its tables cover one rank alone. The defaults here suit schemes that treat all ranks alike.
    """

    #: The class's name, in lower case.
    name: ClassVar[str]
    #: False if the scheme is meant to send plain chunks, whatever its replication.
    can_code: ClassVar[bool] = True
    #: What `replications` asks of the ranks, for error messages.
    needs: ClassVar[str] = ""
    #: The replication if the user names none. None stands for the least load with a sensible number of files.
    usual_replication: ClassVar[int | None] = None

    ranks: int
    #: The most ranks that map one file.
    replication: int

    def __init_subclass__(cls) -> None:
        cls.name = cls.__name__.lower()
        _KINDS[cls.name] = cls

    @classmethod
    @abstractmethod
    def replications(cls, ranks: int) -> list[int]:
        """Those that exist for this many ranks."""

    @property
    @abstractmethod
    def file_count(self) -> int: ...

    @property
    @abstractmethod
    def group_size(self) -> int:
        """The members of the largest group; at least 2."""

    @abstractmethod
    def files_of(self, rank: int) -> Ints:
        """The files that `rank` maps, ascending."""

    @abstractmethod
    def holders(self, files: Ints) -> Ints:
        """For each file, the ranks that map it, ascending, and padded with NONE to `replication` columns."""

    @abstractmethod
    def groups_of(self, rank: int) -> Groups: ...

    def cuts_of(self, rank: int) -> Cuts | None:
        """How the exchange should spread chunks over `groups_of(rank)`, if not one to a group."""
        return None

    @property
    def is_coded(self) -> bool:
        """Whether some packet serves more than one receiver."""
        return self.group_size > 2

    @property
    def is_redundant(self) -> bool:
        """Whether another built-in scheme is the same as this one, so that lists can leave it out."""
        return False

    @property
    def files_per_rank(self) -> int:
        """The most that any rank maps."""
        return self.file_count * self.replication // self.ranks

    @property
    def groups_per_rank(self) -> int:
        """The most that any rank is in."""
        return self.file_count - self.files_per_rank

    @property
    def group_count(self) -> int:
        return self.groups_per_rank * self.ranks // self.group_size

    @property
    def mean_replication(self) -> float:
        """The copies of the input that all ranks together store and map."""
        return self.replication

    @property
    def peak_replication(self) -> int:
        """How many even shares of the input (a share is 1 / ranks) the busiest rank maps, rounded up."""
        return -(-self.files_per_rank * self.ranks // self.file_count)

    @property
    def chunks_per_rank(self) -> int:
        """The most that any rank takes in or, without multicast, sends."""
        return self.file_count - self.files_per_rank

    @property
    def group_mix(self) -> dict[tuple[int, int], int]:
        """How many groups there are of each shape: (members, members that lack a chunk)."""
        return {(self.group_size, self.group_size): self.group_count}

    @property
    def load(self) -> float:
        """The share of the mapped data that is sent, each packet counted once."""
        chunks = self.ranks * self.file_count
        # A group sends its chunks' sum over (members - 1), but no less than one chunk.
        return math.fsum(
            count * max(lacking, members - 1) / ((members - 1) * chunks)
            for (members, lacking), count in self.group_mix.items()
        )

    @property
    def least_load(self) -> float:
        """The lower bound (1 - r/K)/r of Li et al. on the load of any scheme that stores as much as this one."""
        return (1 - self.mean_replication / self.ranks) / self.mean_replication

    def file_starts(self, files: Ints, items: int) -> Ints:
        """Where files begin when `items` are cut into equal runs. File `file_count` begins at the end."""
        share, extra = divmod(items, self.file_count)
        starts: Ints = files * share + files * extra // self.file_count
        return starts

    def lead_files(self, rank: int) -> Ints:
        """The files for which `rank` does what only one holder should. Every file has one such rank."""
        files = self.files_of(rank)
        holders = self.holders(files)
        turn = scattered(files) % (holders != NONE).sum(axis=1)
        led: Ints = files[holders[np.arange(len(files)), turn] == rank]
        return led

    def describe(self) -> dict[str, object]:
        """As JSON fields, which `scheme_from_description` reads back."""
        return {"scheme": self.name, "ranks": self.ranks, "replication": self.replication}

    def __str__(self) -> str:
        return self.name if self.name == "uncoded" else f"{self.name} r={self.replication}"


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


class Flcd(Scheme):
    """Woolsey, Wang, Chen and Ji: like the resolvable design, but its classes of ranks may differ in size."""

    needs = "at least 2r ranks, with r at least 2"

    @classmethod
    def replications(cls, ranks: int) -> list[int]:
        return list(range(2, ranks // 2 + 1))

    @property
    def classes(self) -> Classes:
        return Classes(self.ranks, self.replication)

    @property
    def is_redundant(self) -> bool:
        """With equal classes it is the resolvable design."""
        return not self.classes.larger

    @property
    def is_shortened(self) -> bool:
        """Whether only the words whose sum is 0 modulo the largest class's size are files, rather than all.

        The full form sends less only where classes are small and unequal. Placements rely on this rule, so it
        must never change.
        """
        classes = self.classes
        return not (classes.larger and classes.count > 2 and classes.smallest <= 4 and classes.word_count <= 4096)

    @property
    def file_count(self) -> int:
        return self.classes.word_count // (self.classes.largest if self.is_shortened else 1)

    @property
    def group_size(self) -> int:
        return self.replication

    @property
    def files_per_rank(self) -> int:
        return self.file_count // self.classes.smallest

    @property
    def chunks_per_rank(self) -> int:
        return self.file_count - self.file_count // self.classes.largest

    @property
    def _groups_per_word(self) -> int:
        """In the full form, a word's members lack `smallest` chunks or one fewer, cut into this many parts."""
        return 2 * self.classes.smallest - 2

    @property
    def groups_per_rank(self) -> int:
        if self.is_shortened:
            return self.files_per_rank * (self.classes.largest - 1)
        return self.files_per_rank * self._groups_per_word

    @property
    def group_count(self) -> int:
        return self.file_count * (self.classes.largest - 1 if self.is_shortened else self._groups_per_word)

    @property
    def group_mix(self) -> dict[tuple[int, int], int]:
        return self.classes.shortened_group_mix() if self.is_shortened else super().group_mix

    @property
    def load(self) -> float:
        if self.is_shortened:
            return super().load
        return max(self.classes.smallest, (self.ranks - self.replication) / (self.replication - 1)) / self.ranks

    def files_of(self, rank: int) -> Ints:
        classes = self.classes
        words = classes.words_with(rank)
        if self.is_shortened:
            words = words[words.sum(axis=1) % classes.largest == 0]
        # The sum settles a shortened file's first symbol, so its number leaves that out.
        return np.sort(words @ classes.weights % self.file_count)

    def holders(self, files: Ints) -> Ints:
        classes = self.classes
        words = classes.words(files)
        if self.is_shortened:
            words[:, 0] = -words[:, 1:].sum(axis=1) % classes.largest
        return words + classes.first_ranks

    def groups_of(self, rank: int) -> Groups:
        """A member lacks the files that differ from the group's word at its position alone."""
        classes = self.classes
        words = classes.words_with(rank)
        if cuts := self.cuts_of(rank):
            # A member's first chunk is from the file of the next rank in its class, and so on round the class.
            is_listed = cuts.begin == 0
            steps, is_lacking = (np.tile(table, (len(words), 1)) for table in (is_listed.cumsum(axis=0), is_listed))
            words = np.repeat(words, len(is_listed), axis=0)
            symbols = (words + steps) % classes.sizes
        else:
            words = words[words.sum(axis=1) % classes.largest != 0]
            symbols = (words - words.sum(axis=1, keepdims=True)) % classes.largest
            is_lacking = symbols < classes.sizes
        files = ((words @ classes.weights)[:, None] + (symbols - words) * classes.weights) % self.file_count
        return Groups(words + classes.first_ranks, np.where(is_lacking, files, NONE))

    def cuts_of(self, rank: int) -> Cuts | None:
        if self.is_shortened:
            return None
        return Cuts.evenly((self.classes.sizes - 1).tolist(), self.classes.position_of(rank))


SCHEMES: dict[str, type[Scheme]] = {name: _KINDS[name] for name in BUILT_IN}
