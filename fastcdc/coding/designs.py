"""The resolvable design of a single parity-check code over the integers modulo q, for any q."""

from dataclasses import dataclass

import numpy as np

from fastcdc._types import Ints


def _all_words(length: int, q: int) -> Ints:
    """Every word of `length` symbols, in lexicographic order."""
    return np.arange(q**length)[:, None] // q ** np.arange(length - 1, -1, -1) % q


@dataclass(frozen=True)
class ResolvableDesign:
    """Points are the q^(k-1) codewords. Block i*q + s, which is also a rank, has those with symbol s at i.

    The q blocks of one position i form a parallel class. All numbers count from 0.
    """

    k: int
    q: int

    @property
    def points(self) -> int:
        return int(self.q ** (self.k - 1))

    @property
    def _weights(self) -> Ints:
        return self.q ** np.arange(self.k - 2, -1, -1)

    def codewords(self, points: Ints) -> Ints:
        message = points[:, None] // self._weights % self.q
        return np.column_stack([message, message.sum(axis=1) % self.q])

    def blocks_with(self, points: Ints) -> Ints:
        """For each point, the k blocks that contain it, one of each class."""
        return self.codewords(points) + self.q * np.arange(self.k)

    def block(self, block: int) -> Ints:
        """The points of a block, ascending."""
        words, is_codeword = self._words_through(block)
        return words[is_codeword, :-1] @ self._weights

    def groups_with(self, block: int) -> tuple[Ints, Ints]:
        """Every choice of one block per class, `block` among them, with no point common to all.

        Returns the blocks, in lexicographic order, and for each the one point that all the others share.
        """
        words, is_codeword = self._words_through(block)
        words = words[~is_codeword]
        excess = (words[:, :-1].sum(axis=1) - words[:, -1])[:, None]
        point = (words[:, :-1] @ self._weights)[:, None]
        # Leaving a class out frees its symbol to be the one that mends the parity.
        mended = (words[:, :-1] - excess) % self.q
        shared = np.column_stack([point + (mended - words[:, :-1]) * self._weights, point])
        return words + self.q * np.arange(self.k), shared

    def _words_through(self, block: int) -> tuple[Ints, np.ndarray[tuple[int, ...], np.dtype[np.bool_]]]:
        position, symbol = divmod(block, self.q)
        words = np.insert(_all_words(self.k - 1, self.q), position, symbol, axis=1)
        return words, words[:, :-1].sum(axis=1) % self.q == words[:, -1]
