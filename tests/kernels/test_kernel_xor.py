"""Encoding and decoding within one group, against XOR in Python's own integers."""

import numpy as np
import pytest

from fastcdc.coding.pieces import packet_lengths, starts_of
from fastcdc.kernels import xor


def expected_packet(chunks, lengths, sender):
    packet = 0
    for member, chunk in enumerate(chunks):
        if member != sender:
            start = sum(length for other, length in enumerate(lengths[:sender]) if other != member)
            packet ^= int.from_bytes(chunk[start : start + lengths[sender]], "little")
    return packet.to_bytes(lengths[sender], "little")


@pytest.mark.parametrize("width", [2, 3, 4, 8, 11])
@pytest.mark.parametrize("longest", [3, 70, 700, 5000])
def test_every_member_recovers_its_chunk(width, longest):
    rng = np.random.default_rng([width, longest])
    for _ in range(20):
        sizes = rng.integers(0, longest, (1, width)) * (rng.random(width) < 0.85)
        offsets, lengths = starts_of(sizes), packet_lengths(sizes)
        source = rng.integers(0, 256, sizes.sum(), np.uint8)
        chunks = [source[at : at + size].tobytes() for at, size in zip(offsets[0], sizes[0], strict=True)]
        views, packets = [], []
        for member in range(width):
            views.append(source.copy())
            views[member][offsets[0, member] :][: sizes[0, member]] = 0
            packets.append(np.empty(lengths[0, member], np.uint8))
            xor.encode(views[member], offsets, sizes, lengths, np.array([member]), packets[member])
            assert packets[member].tobytes() == expected_packet(chunks, lengths[0].tolist(), member)
        for member in range(width):
            out, inbox = np.empty(sizes[0, member], np.uint8), np.concatenate(packets)
            xor.decode(views[member], offsets, sizes, lengths, np.array([member]), inbox, starts_of(lengths), out)
            assert out.tobytes() == chunks[member]


def test_short_buffers_are_refused():
    sizes, own = np.array([[10, 10, 10]]), np.array([0])
    tables = starts_of(sizes), sizes, packet_lengths(sizes), own
    source, inbox = np.zeros(30, np.uint8), np.zeros(15, np.uint8)
    for call in [
        lambda: xor.encode(source[:29], *tables, np.empty(5, np.uint8)),
        lambda: xor.encode(source, *tables, np.empty(4, np.uint8)),
        lambda: xor.decode(source, *tables, inbox[:14], np.array([[0, 5, 10]]), np.empty(10, np.uint8)),
        lambda: xor.decode(source, *tables, inbox, np.array([[0, 5, 10]]), np.empty(9, np.uint8)),
    ]:
        with pytest.raises(ValueError):
            call()
