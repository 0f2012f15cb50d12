"""How a group cuts its chunks into the pieces that its members XOR (Lemma 2 of the paper).

Each member sends one packet. A chunk is dealt to the other members in order, each taking as many bytes as
its packet is long. Equal chunks give the paper's equal pieces. For unequal chunks, equal pieces would pad
every packet to the longest; here a member that lacks more sends less, and the packets add up to
max(largest chunk, all chunks / (g - 1)), which no exchange of this kind can beat.

Tables have a row for each group and a column for each member.
"""

import numpy as np

from fastcdc._types import Ints


def starts_of(sizes: Ints) -> Ints:
    """Where each item starts when they lie end to end along the last axis."""
    starts: Ints = sizes.cumsum(axis=-1) - sizes
    return starts


def packet_lengths(sizes: Ints) -> Ints:
    """The length of each member's packet, given the size of the chunk that each lacks."""
    total = np.maximum(sizes.max(axis=1), -(-sizes.sum(axis=1) // (sizes.shape[1] - 1)))[:, None]
    # The others' packets must cover a member's chunk, which limits its own.
    limits = total - sizes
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
