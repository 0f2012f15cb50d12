"""The flexible, low-complexity design (FLCD) of Woolsey, Wang, Chen and Ji, with equal partitions.

The ranks are split into r classes whose sizes differ by at most one. A word picks one rank from each class; the
rank's place in its class is the word's symbol there. Files and groups are both words. docs/coding.md has the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.cuts import Cuts
from fastcdc.coding.interface import NONE, Groups, Scheme


@dataclass(frozen=True)
class Classes:
    """The larger classes come first. Words are numbered in lexicographic order."""

    ranks: int
    count: int

    @property
    def smallest(self) -> int:
        return self.ranks // self.count

    @property
    def largest(self) -> int:
        return -(-self.ranks // self.count)

    @property
    def larger(self) -> int:
        """How many classes have a rank more than the smallest."""
        return self.ranks % self.count

    @property
    def word_count(self) -> int:
        return int(self.largest**self.larger * self.smallest ** (self.count - self.larger))

    @property
    def sizes(self) -> Ints:
        return self.smallest + (np.arange(self.count) < self.larger)

    @property
    def first_ranks(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def weights(self) -> Ints:
        """What a symbol at each position adds to its word's number."""
        return self.word_count // np.cumprod(self.sizes)

    def position_of(self, rank: int) -> int:
        return int(np.searchsorted(self.first_ranks, rank, "right")) - 1

    def words(self, numbers: Ints) -> Ints:
        return numbers[:, None] // self.weights % self.sizes

    def words_with(self, rank: int) -> Ints:
        position = self.position_of(rank)
        size, weight = self.sizes[position], self.weights[position]
        before, after = np.divmod(np.arange(self.word_count // size), weight)
        return self.words((before * size + rank - self.first_ranks[position]) * weight + after)

    def shortened_group_mix(self) -> dict[tuple[int, int], int]:
        """As `Scheme.group_mix`, where only the words whose sum is 0 modulo `largest` are files."""
        small, smaller = self.smallest, self.count - self.larger
        if not self.larger:
            return {(self.count, self.count): self.word_count - self.word_count // small}
        # For each wrong sum, one symbol of each smaller class can't mend it, and that member lacks nothing.
        rest = small * self.largest ** (self.larger - 1)
        return {
            (self.count, self.count - idle): rest * math.comb(smaller, idle) * (small - 1) ** (smaller - idle)
            for idle in range(smaller + 1)
        }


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
