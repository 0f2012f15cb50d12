"""The datagram kernels against a reader and a writer of the format made here. All traffic is unicast on loopback."""

import random
import socket
import struct
import sys
import time

import numpy as np
import pytest

from fastcdc.kernels.datagram import HEADERS, LARGEST, Receiver, Sender, digest, scatter

JOB, SECRET, PIECE, RANKS, ROUND = 0xABCD1234, 0x1122334455667788, 40, 5, 7
NAMES = np.array([900, 5, 1 << 62])
MEMBERS = np.array([[0, 1, 2], [0, 2, 3], [4, 0, 1]])
WANTED = np.array([[0, 100, 40], [0, 1, 0], [81, 0, 39]])
OFFSETS = (WANTED.cumsum() - WANTED.ravel()).reshape(3, 3)
COUNTS = -(-WANTED // PIECE)
FIRST = (COUNTS.cumsum() - COUNTS.ravel()).reshape(3, 3)
SO_NO_CHECK = 11
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="datagrams are sent on Linux only")


def ints(*values):
    return np.array(values, np.int64)


def sealed(body, secret=SECRET):
    return struct.pack("<I", digest(secret, body, ints(0), ints(len(body))) & 0xFFFFFFFF) + body


def datagram(sender, pieces, round_number=ROUND, job=JOB, sent=0, secret=SECRET):
    body = b"".join(struct.pack("<QIH", group, number, len(data)) + data for group, number, data in pieces)
    return sealed(struct.pack("<IIHH", job, sent, sender, round_number) + body, secret)


def pieces_in(data):
    at = 16
    while len(data) - at >= 14:
        group, number, size = struct.unpack_from("<QIH", data, at)
        at += 14 + size
        if at <= len(data):
            yield group, number, data[at - size : at]


class Sink:
    """Rank 0's receiver, with a model of what it must do with datagrams whose check is right."""

    def __init__(self, sockets=()):
        self.receiver = Receiver(sockets, JOB, SECRET, 0, PIECE, RANKS, NAMES, MEMBERS)
        self.inbox, self.arrived = np.zeros(WANTED.sum(), np.uint8), np.zeros(COUNTS.sum(), np.uint8)
        self.receiver.open_round(ROUND, self.inbox, OFFSETS, WANTED, FIRST, self.arrived)
        self.expected, self.seen = bytearray(len(self.inbox)), set()

    def expect(self, data):
        job, _, sender, number = struct.unpack_from("<IIHH", data, 4) if len(data) >= 16 else (None,) * 4
        for group, piece, content in pieces_in(data) if (job, number) == (JOB, ROUND) else ():
            for (row, column), member in np.ndenumerate(MEMBERS):
                size, index = min(int(WANTED[row, column]) - piece * PIECE, PIECE), int(FIRST[row, column]) + piece
                if (int(NAMES[row]), member) == (group, sender) and 0 < size <= len(content) and index not in self.seen:
                    self.seen.add(index)
                    start = OFFSETS[row, column] + piece * PIECE
                    self.expected[start : start + size] = content[:size]

    def check(self):
        assert self.inbox.tobytes() == self.expected
        assert set(np.flatnonzero(self.arrived)) == self.seen


def exact(data):
    """A buffer with nothing after it, so that a sanitiser sees any read past its end."""
    return np.frombuffer(data, np.uint8).copy()


@pytest.mark.parametrize("seed", range(20))
def test_any_datagram_with_a_right_check_does_what_the_model_does(seed):
    rng, sink = random.Random(seed), Sink()
    for _ in range(300):
        pieces = [
            (
                rng.choice([*NAMES.tolist(), 6, 2**64 - 1]),
                rng.choice([0, 0, 1, 2, 3, 2**31, 2**32 - 1]),
                rng.randbytes(rng.choice([0, 1, 20, 39, 40, 40, 41, 300])),
            )
            for _ in range(rng.randrange(4))
        ]
        data = bytearray(datagram(rng.choice([0, 1, 2, 3, 4, 5, 65535]), pieces, rng.choice([ROUND] * 5 + [8])))
        if rng.random() < 0.3:
            data[rng.randrange(len(data))] = rng.randrange(256)
        if rng.random() < 0.3:
            del data[rng.randrange(len(data)) :]
        data = sealed(bytes(data[4:]))
        sink.receiver.accept(exact(data))
        sink.expect(data)
        sink.check()
    assert sink.seen


def test_every_flipped_bit_and_every_truncation_is_refused():
    good, sink = datagram(1, [(900, 0, b"x" * PIECE)]), Sink()
    for bit in range(8 * len(good)):
        sink.receiver.accept(exact((int.from_bytes(good, "little") ^ 1 << bit).to_bytes(len(good), "little")))
    for size in range(len(good)):
        sink.receiver.accept(exact(good[:size]))
    sink.check()
    assert sink.receiver.counts() == (32 + 16, 9 * len(good) - 32 - 16)
    sink.receiver.accept(good)
    assert sink.inbox[:PIECE].tobytes() == b"x" * PIECE


def test_other_jobs_and_noise_are_counted_and_ignored():
    rng, sink = random.Random(1), Sink()
    for size in range(200):
        sink.receiver.accept(exact(rng.randbytes(size)))
    sink.receiver.accept(datagram(1, [(900, 0, b"x" * PIECE)], job=JOB + 1))
    sink.receiver.accept(datagram(1, [(900, 0, b"x" * PIECE)], secret=SECRET + 1))
    sink.check()
    assert sink.receiver.counts() == (201, 1)


def test_late_datagrams_leave_settled_pieces_and_closed_rounds_alone():
    sink = Sink()
    sink.receiver.accept(datagram(1, [(900, 1, b"a" * PIECE)]))
    assert sink.receiver.settle(ROUND, 0, 3).tolist() == [False, True, False]
    sink.receiver.accept(datagram(1, [(900, 0, b"b" * PIECE), (900, 1, b"b" * PIECE)]))
    sink.receiver.close_round(ROUND)
    sink.receiver.accept(datagram(2, [(900, 0, b"b" * PIECE)]))
    assert sink.inbox.tobytes().strip(b"\0") == b"a" * PIECE


def test_delays_survive_the_wrap_of_the_clock():
    receiver = Sink().receiver
    receiver.accept(datagram(1, [], sent=2**32 - 10), 5)
    receiver.accept(datagram(1, [], sent=100), 400)
    assert [receiver.take_delays(sender) for sender in (1, 1, 2)] == [(15, 300), None, None]


@pytest.fixture
def loopback():
    with socket.socket(type=socket.SOCK_DGRAM) as out, socket.socket(type=socket.SOCK_DGRAM) as into:
        out.bind(("127.0.0.1", 0))
        into.bind(("127.0.0.1", 0))
        into.settimeout(10)
        yield out, into, 0x7F000001 << 16 | into.getsockname()[1]


@linux_only
@pytest.mark.parametrize("seed", range(5))
def test_sent_datagrams_fit_and_hold_every_piece(loopback, seed):
    out, into, address = loopback
    rng = np.random.default_rng(seed)
    outbox, sizes = rng.integers(0, 256, 500, np.uint8), rng.choice([1, 2, 13, PIECE], 70)
    offsets, groups, numbers = rng.integers(0, 501 - sizes), rng.integers(0, 2**63, 70), rng.integers(0, 2**32, 70)
    sender = Sender(out.fileno(), JOB, SECRET, 3, PIECE, 1e9)
    count = sender.send(65536 + ROUND, outbox, offsets, sizes, groups, numbers, np.full(70, address))
    sent = [into.recv(LARGEST) for _ in range(count)]
    assert count < 70, "small pieces share datagrams"
    for data in sent:
        assert len(data) <= HEADERS + PIECE
        assert data == datagram(3, pieces_in(data), sent=struct.unpack_from("<I", data, 8)[0])
    contents = [outbox[at : at + size].tobytes() for at, size in zip(offsets, sizes, strict=True)]
    assert [piece for data in sent for piece in pieces_in(data)] == list(zip(groups, numbers, contents, strict=True))


@linux_only
def test_the_sender_is_never_ahead_of_its_rate_and_can_be_stopped(loopback):
    out, _, address = loopback
    sender = Sender(out.fileno(), JOB, SECRET, 1, 1000, 1e6)
    columns = [np.zeros(1000, np.uint8), *(np.full(200, value) for value in (0, 1000, 0, 0, address))]
    sender.charge(100_000)
    started = time.monotonic()
    assert sender.send(0, *columns) == 200
    assert time.monotonic() - started > 0.25
    sender.stop()
    assert sender.send(0, *columns) == 0


@linux_only
def test_sockets_are_drained_and_oversized_datagrams_refused(loopback):
    out, into, _ = loopback
    sink = Sink([into.fileno()])
    good = [datagram(1, [(900, number % 3, bytes([number + 1]) * PIECE)]) for number in range(70)]
    for data in [b"", datagram(2, [(900, 0, b"x" * 5000)]), *good]:
        out.sendto(data, into.getsockname())
    for data in good:
        sink.expect(data)
    deadline = time.monotonic() + 10
    while not sink.arrived[:3].all() and time.monotonic() < deadline:
        sink.receiver.drain()
    sink.check()
    assert sink.receiver.counts() == (2, 0)


@linux_only
@pytest.mark.parametrize("can_cut", [True, False])
def test_long_packets_cross_in_trains_or_do_without(loopback, can_cut):
    out, into, address = loopback
    if not can_cut:
        # The kernel refuses trains without checksums, as it does on some interfaces.
        out.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
    sink, sender = Sink([into.fileno()]), Sender(out.fileno(), JOB, SECRET, 1, PIECE, 1e9)
    packet = np.arange(1, 101, dtype=np.uint8)
    columns = ints(0, 40, 80), ints(40, 40, 20), np.full(3, 900), ints(0, 1, 2), np.full(3, address)
    for _ in range(1 if can_cut else 2):
        assert sender.send(ROUND, packet, *columns) == 3
    deadline = time.monotonic() + 10
    while not sink.arrived[:3].all() and time.monotonic() < deadline:
        sink.receiver.drain()
    assert sink.inbox[:100].tobytes() == packet.tobytes()
    assert sink.receiver.counts() == (0, 0)


def test_digest_notices_any_changed_byte_length_or_order():
    data = np.zeros(100, np.uint8)
    values = [digest(SECRET, data, ints(0), ints(size)) for size in range(101)]
    for at in range(100):
        changed = data.copy()
        changed[at] = 1
        values += [digest(SECRET, changed, ints(*starts), ints(50, 50)) for starts in ((0, 50), (50, 0))]
    assert len(set(values)) == 201  # swapping the halves moves the changed byte by 50, no more


def test_scatter_matches_slicing():
    out = np.zeros(10, np.uint8)
    scatter(b"abcde", ints(7, 10, 0), ints(3, 0, 2), out)
    assert out.tobytes() == b"de\0\0\0\0\0abc"


def test_extents_outside_their_buffers_are_refused():
    data, one = np.zeros(10, np.uint8), ints(0)
    sender, sink = Sender(-1, JOB, SECRET, 0, 4, 1), Sink()
    calls = [
        lambda: digest(0, data, ints(5), ints(6)),
        lambda: digest(0, data, ints(-1), ints(1)),
        lambda: digest(0, data, ints(2**63 - 1), ints(2)),
        lambda: scatter(b"ab", one, ints(3), data),
        lambda: scatter(b"abc", ints(8), ints(3), data),
        lambda: sender.send(0, data, ints(8), ints(3), one, one, one),
        lambda: sender.send(0, data, one, ints(5), one, one, one),
        lambda: sender.send(0, data, one, ints(1), ints(), one, one),
        lambda: sender.set_rate(float("nan")),
        lambda: sink.receiver.open_round(1, sink.inbox[:-1], OFFSETS, WANTED, FIRST, sink.arrived),
        lambda: sink.receiver.open_round(1, sink.inbox, OFFSETS, WANTED, FIRST, sink.arrived[:-1]),
        lambda: sink.receiver.open_round(1, sink.inbox, OFFSETS[:2], WANTED, FIRST, sink.arrived),
        lambda: sink.receiver.settle(ROUND, 0, len(sink.arrived) + 1),
        lambda: sink.receiver.take_delays(RANKS),
        lambda: Receiver(range(25), JOB, SECRET, 0, PIECE, RANKS, NAMES, MEMBERS),
        lambda: Receiver([], JOB, SECRET, 0, LARGEST, RANKS, NAMES, MEMBERS),
    ]
    for call in calls:
        with pytest.raises(ValueError):
            call()
