"""Names for groups, and packets cut into the pieces that datagrams carry."""

from typing import NamedTuple

import numpy as np

from fastcdc._types import Ints
from fastcdc.coding.schemes import NONE
from fastcdc.transports.unicast import cells_by_peer

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _hash_rows(table: Ints) -> Ints:
    """Padding doesn't count, since ranks' tables may differ in width."""
    state = np.full(len(table), _GOLDEN)
    for column in table.T:
        mixed = (state + column.astype(np.uint64)) * _GOLDEN
        state = np.where(column == NONE, state, mixed ^ mixed >> np.uint64(29))
    return (state >> np.uint64(1)).astype(np.int64)


def group_names(members: Ints) -> Ints:
    """For each group a 63-bit name, which all its members work out alike."""
    hashes = _hash_rows(members)
    order = np.argsort(hashes, kind="stable")
    # Membership with the same members differ in how many such came before.
    earlier = np.empty_like(hashes)
    earlier[order] = np.arange(len(order)) - np.searchsorted(hashes[order], hashes[order])
    return _hash_rows(np.column_stack([hashes, earlier]))


class Pieces(NamedTuple):
    """Packets in order, each cut into pieces."""

    offsets: Ints
    sizes: Ints
    #: The packet that each piece belongs to, and its number there.
    packets: Ints
    numbers: Ints
    #: Each packet's first piece, and last the number of pieces.
    first: Ints


def split(offsets: Ints, sizes: Ints, piece_size: int) -> Pieces:
    counts = -(-sizes // piece_size)
    first = np.concatenate([[0], counts.cumsum()])
    packets = np.repeat(np.arange(len(sizes)), counts)
    numbers = np.arange(len(packets)) - first[packets]
    starts = numbers * piece_size
    return Pieces(offsets[packets] + starts, np.minimum(sizes[packets] - starts, piece_size), packets, numbers, first)


class Cells:
    """The other members' cells of a rank's tables, by peer and then in the order that packets are sent."""

    def __init__(self, members: Ints, destinations: Ints, rank: int, size: int) -> None:
        #: Rows in the order sent: small packets for one destination can then share a datagram.
        self.order = np.argsort(destinations, kind="stable")
        self.peers, cells, self._bounds = cells_by_peer(members[self.order], rank, size)
        #: For each cell: its row's place in `order`, its column and its row.
        self.places, self.columns = np.divmod(cells, members.shape[1])
        self.rows = self.order[self.places]

    def ranges(self, pieces: Pieces) -> dict[int, tuple[int, int]]:
        """For pieces of these cells: those of each peer that has any."""
        bounds = pieces.first[self._bounds].tolist()
        return {
            peer: (low, high) for peer, low, high in zip(self.peers, bounds, bounds[1:], strict=False) if low < high
        }
