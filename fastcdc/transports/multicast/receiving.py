"""The receiving half: check what each flight brought, and ask for the rest over MPI."""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fastcdc._errors import FastcdcError
from fastcdc.kernels.datagram import digest, scatter
from fastcdc.transports.interface import Delivery
from fastcdc.transports.multicast.control import Control, Kind, Message
from fastcdc.transports.multicast.link import Link
from fastcdc.transports.multicast.tables import Cells, split
from fastcdc.transports.streams import Streams

#: Seconds to wait for datagrams that their own announcement has overtaken.
GRACE = 0.02
#: Flights over which the least delay stands for an empty queue. The hosts' clocks drift apart.
_DELAY_MEMORY = 64


class Incoming:
    """The pieces that one round brings."""

    def __init__(self, number: int, delivery: Delivery, cells: Cells, link: Link) -> None:
        self.number, self.inbox = number, delivery.inbox
        at = cells.rows, cells.columns
        pieces = split(delivery.in_offsets[at], delivery.wanted[at], link.session.piece_size)
        self.offsets, self.sizes = pieces.offsets, pieces.sizes
        self.ranges = cells.ranges(pieces)
        #: How many of each peer's pieces it has announced.
        self.announced = dict.fromkeys(self.ranges, 0)
        self.unconfirmed = len(self.sizes)
        self.arrived = np.zeros(len(self.sizes), np.uint8)
        first_piece = np.zeros(delivery.wanted.shape, np.int64)
        first_piece[at] = pieces.first[:-1]
        tables = np.ascontiguousarray(delivery.in_offsets), np.ascontiguousarray(delivery.wanted), first_piece
        link.receiver.open_round(number, delivery.inbox, *tables, self.arrived)


class Receiving:
    def __init__(self, link: Link, cells: Cells, control: Control, repairs: Streams) -> None:
        self._link, self._cells, self._control, self._repairs = link, cells, control, repairs
        self.counters: Counter[str] = Counter()
        self._rounds: dict[int, Incoming] = {}
        self._checks: list[Iterator[bool]] = []
        self._least_delays: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=_DELAY_MEMORY))

    def start(self, number: int, delivery: Delivery) -> Incoming:
        self._rounds[number] = Incoming(number, delivery, self._cells, self._link)
        return self._rounds[number]

    def end(self, incoming: Incoming) -> None:
        self._link.receiver.close_round(incoming.number)
        del self._rounds[incoming.number]

    def on_sent(self, peer: int, message: Message) -> None:
        incoming = self._rounds[message.round_number]
        base = incoming.ranges[peer][0]
        part = slice(base + incoming.announced[peer], base + message.pieces)
        incoming.announced[peer] = message.pieces
        self._checks.append(self._check(peer, message, incoming, part))

    def advance(self) -> bool:
        before = len(self._checks)
        self._checks = [check for check in self._checks if next(check, False)]
        return len(self._checks) < before

    def _check(self, peer: int, sent: Message, incoming: Incoming, part: slice) -> Iterator[bool]:
        """See one flight's pieces through to their confirmation. Yields True while it waits."""
        receiver = self._link.receiver
        if not incoming.arrived[part].all():
            receiver.drain()
        deadline = time.monotonic() + GRACE
        while not incoming.arrived[part].all() and time.monotonic() < deadline:
            yield True
        if not incoming.arrived[part].all():
            receiver.drain()
        missing = ~receiver.settle(incoming.number, part.start, part.stop)
        report = sent._replace(value=self._queueing(peer))
        if missing.any():
            yield from self._fetch(peer, report, incoming, part, missing)
        if not self._matches(incoming, part, sent.value):
            self.counters["failed_digests"] += 1
            yield from self._fetch(peer, report, incoming, part, np.ones_like(missing))
            if not self._matches(incoming, part, sent.value):
                raise FastcdcError(f"data that rank {peer} sent over MPI arrived changed; check the hosts' hardware")
        self._control.tell(peer, report._replace(kind=Kind.CONFIRMED))
        incoming.unconfirmed -= len(missing)

    def _matches(self, incoming: Incoming, part: slice, expected: int) -> bool:
        return (
            digest(self._link.session.secret, incoming.inbox, incoming.offsets[part], incoming.sizes[part]) == expected
        )

    def _fetch(
        self, peer: int, report: Message, incoming: Incoming, part: slice, missing: NDArray[np.bool_]
    ) -> Iterator[bool]:
        offsets, sizes = incoming.offsets[part][missing], incoming.sizes[part][missing]
        packed = np.empty(int(sizes.sum()), np.uint8)
        transfer = self._repairs.receive([(peer, packed)])
        self._control.tell(peer, report._replace(kind=Kind.MISSING, bits=np.packbits(missing).tobytes()))
        while not transfer.done:
            yield True
        scatter(packed, offsets, sizes, incoming.inbox)

    def _queueing(self, peer: int) -> int:
        """Microseconds by which a peer's latest datagram took longer than its quickest."""
        delays = self._link.receiver.take_delays(peer)
        if delays is None:
            return 0
        least, latest = delays
        self._least_delays[peer].append(least)
        return latest - min(self._least_delays[peer])
