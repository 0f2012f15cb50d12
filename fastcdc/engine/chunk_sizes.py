"""Before a round's packets can be cut, every member of a group must know the size of every chunk in it.

A member knows the chunks that it holds, but not the one that it lacks, so the next member of the group tells it.
The same message has a checksum of the sizes that both of them know. Any two holders of a chunk are linked by a
chain of such neighbours, so if they differ on its size, some rank notices before it sends a packet.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fastcdc._errors import FastcdcError
from fastcdc._types import Ints
from fastcdc.coding.pieces import Membership
from fastcdc.net.network import Network, Request, Tag, all_done

# Any two large odd numbers will do. Their powers weigh the columns and the rows in a checksum.
_COLUMN_BASE, _ROW_BASE = 0x5851F42D4C957F2D, 0x2545F4914F6CDD1D


class ReplicasDiffer(FastcdcError):
    """Two `ranks` that mapped the same file made chunks of different sizes from it."""

    def __init__(self, ranks: tuple[int, int]) -> None:
        super().__init__(ranks)
        self.ranks = ranks

    def __str__(self) -> str:
        return (
            f"ranks {self.ranks[0]} and {self.ranks[1]} got different results from the same part of the input; "
            "check that all hosts have the same input, and that it doesn't change during the job"
        )


def _powers(base: int, count: int) -> Ints:
    """Modulo 2**64."""
    return np.full(count, base, np.int64).cumprod()


class _Neighbours:
    """This rank's neighbours on one side, and the layout of the messages for them, end to end in one array.

    A message has a size for each group in which the two are neighbours, and then the checksum.
    """

    def __init__(self, members: Ints, columns: Ints) -> None:
        peers = members[np.arange(len(members)), columns]
        #: Rows, by neighbour.
        self.rows = np.argsort(peers, kind="stable")
        self._columns = columns[self.rows]
        ranks, self._firsts, counts = np.unique(peers[self.rows], return_index=True, return_counts=True)
        self.ranks: list[int] = ranks.tolist()
        edges = np.concatenate([[0], (counts + 1).cumsum()])
        self.length = int(edges[-1])
        self.messages = [slice(*ends) for ends in itertools.pairwise(edges.tolist())]
        self.size_places = np.arange(len(peers)) + np.repeat(np.arange(len(ranks)), counts)
        self.checksum_places = edges[1:] - 1
        self._weights = _powers(_ROW_BASE, len(peers))[np.arange(len(peers)) - np.repeat(self._firsts, counts)]

    def lacked(self, table: Ints) -> Ints:
        """The neighbours' cells of a table."""
        return table[self.rows, self._columns]

    def checksums(self, weighted: Ints, row_sums: Ints) -> Ints:
        """For each neighbour, over the chunks that neither it nor this rank lacks."""
        sums: Ints = np.add.reduceat((row_sums[self.rows] - self.lacked(weighted)) * self._weights, self._firsts)
        return sums


class PendingSizes(NamedTuple):
    sizes: Ints
    heard: Ints
    expected_checksums: Ints | None
    requests: list[Request]

    def arrived(self) -> bool:
        return all_done(self.requests)


class SizeMessages:
    """All ranks `start` the same rounds in the same order."""

    def __init__(self, net: Network, groups: Membership) -> None:
        self._net, self._groups = net, groups
        self._listeners = _Neighbours(groups.members, groups.previous)
        self._tellers = _Neighbours(groups.members, groups.following)
        self._column_weights = _powers(_COLUMN_BASE, groups.members.shape[1])

    def start(self, sizes: Ints) -> PendingSizes:
        """`sizes` has the chunks that this rank holds. Its other cells are ignored."""
        net, listeners, tellers = self._net, self._listeners, self._tellers
        sizes = sizes * self._groups.others
        told, heard = np.zeros(listeners.length, np.int64), np.empty(tellers.length, np.int64)
        told[listeners.size_places] = listeners.lacked(sizes)
        expected = None
        # In a pair each chunk has one holder, and the checksum is 0.
        if self._groups.coded:
            weighted = sizes * self._column_weights
            row_sums = weighted.sum(axis=1)
            told[listeners.checksum_places] = listeners.checksums(weighted, row_sums)
            expected = tellers.checksums(weighted, row_sums)
        requests = [
            net.receive(peer, Tag.SIZES, heard[part].view(np.uint8))
            for peer, part in zip(tellers.ranks, tellers.messages, strict=True)
        ]
        requests += [
            net.send(peer, Tag.SIZES, told[part].view(np.uint8))
            for peer, part in zip(listeners.ranks, listeners.messages, strict=True)
        ]
        return PendingSizes(sizes, heard, expected, requests)

    def finish(self, pending: PendingSizes) -> Ints:
        """The sizes of all chunks, once the messages have arrived. Raises ReplicasDiffer."""
        sizes, heard, expected, _ = pending
        tellers = self._tellers
        if expected is not None and (differs := heard[tellers.checksum_places] != expected).any():
            first, second = sorted((self._net.rank, tellers.ranks[differs.argmax()]))
            raise ReplicasDiffer((first, second))
        sizes[tellers.rows, self._groups.own[tellers.rows]] = heard[tellers.size_places]
        return sizes
