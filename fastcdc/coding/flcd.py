"""The flexible, low-complexity design (FLCD) of Woolsey, Wang, Chen and Ji, with equal partitions.

The ranks are split into r classes whose sizes differ by at most one. A word picks one rank from each class; the
rank's place in its class is the word's symbol there. Files and groups are both words. docs/coding.md has the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastcdc._types import Ints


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
