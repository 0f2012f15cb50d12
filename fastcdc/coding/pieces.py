"""How a group cuts its chunks into the pieces that its members XOR (Lemma 2 of the paper).

Each member sends one packet. A chunk is dealt to the other members in order, each taking as many bytes as
its packet is long. Equal chunks give the paper's equal pieces. For unequal chunks, equal pieces would pad
every packet to the longest; here a member that lacks more sends less, and the packets add up to
max(largest chunk, all chunks / (g - 1)), which no exchange of this kind can beat.

Tables have a row for each group and a column for each member. Where groups differ in size, the rows of the
smaller ones are padded on the right: with NONE in the table of members, and with 0 in the others.
"""

import numpy as np
from numpy.typing import NDArray

from fastcdc._types import Ints
from fastcdc.coding.schemes import NONE


class Membership:
    """One rank's groups, and its place in each. All members list a group's ranks in the same order."""

    def __init__(self, members: Ints, rank: int) -> None:
        self.members = members
        self.present = members != NONE
        self.others = self.present & (members != rank)
        self.member_counts: Ints = self.present.sum(axis=1)
        #: Whether any packet is the XOR of several pieces. In a pair, a packet is simply the other's chunk.
        self.coded = bool(self.present[:, 2:].any())
        self.rows = np.arange(len(members))
        #: For each group, the column of this rank and those of its neighbours. The first member follows the last.
        self.own: Ints = np.nonzero(members == rank)[1].copy()
        self.previous: Ints = (self.own - 1) % self.member_counts
        self.following: Ints = (self.own + 1) % self.member_counts


def starts_of(sizes: Ints) -> Ints:
    """Where each item starts when they lie end to end along the last axis."""
    starts: Ints = sizes.cumsum(axis=-1) - sizes
    return starts


def packet_lengths(sizes: Ints, present: NDArray[np.bool_] | None = None) -> Ints:
    """The length of each member's packet, given the size of the chunk that each lacks.

    In a padded table, `present` marks the cells that have a member.
    """
    member_counts = sizes.shape[1] if present is None else present.sum(axis=1)
    total = np.maximum(sizes.max(axis=1), -(-sizes.sum(axis=1) // (member_counts - 1)))[:, None]
    # The others' packets must cover a member's chunk, which limits its own.
    limits = total - sizes if present is None else (total - sizes) * present
    lengths = (limits * (total / np.maximum(limits.sum(axis=1, keepdims=True), 1))).astype(np.int64)
    room = limits - lengths
    rounded_off = total - lengths.sum(axis=1, keepdims=True)
    result: Ints = lengths + np.clip(rounded_off - starts_of(room), 0, room)
    return result


def piece_sizes(sizes: Ints, lengths: Ints, own: Ints) -> tuple[Ints, Ints]:
    """Bytes of each member's chunk in the packet of member `own`, and of `own`'s chunk in each packet."""
    own = own[:, None]
    columns = np.arange(sizes.shape[1])
    earlier = starts_of(lengths)
    own_size, own_length, own_earlier = (np.take_along_axis(table, own, 1) for table in (sizes, lengths, earlier))
    given = np.clip(sizes - own_earlier + lengths * (columns < own), 0, own_length)
    taken = np.clip(own_size - earlier + own_length * (own < columns), 0, lengths)
    return given * (columns != own), taken * (columns != own)
