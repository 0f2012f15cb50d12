"""The paper's schedule: one sender at a time, each packet relayed through its group as a pipelined broadcast.

A packet goes from its sender to the next member of the group, and on round the group. In a sender's turn,
the packets that a rank gets from one neighbour after the same number of hops form one stream.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.coding.pieces import Membership
from fastcdc.kernels.datagram import scatter
from fastcdc.kernels.xor import Packer
from fastcdc.net.network import MAX_MESSAGE, Network, Payload, Request, Tag
from fastcdc.transports.flow_control import SMALL_MESSAGE
from fastcdc.transports.interface import Delivery, Transport
from fastcdc.transports.unicast import distinct

#: A relay passes on whole segments, so small ones fill the pipeline sooner; a long stream needs few.
SEGMENT = 16 << 10
MAX_SEGMENTS = 256
#: Bytes that the sender has unconfirmed.
WINDOW = 1 << 20


class _Segment(NamedTuple):
    #: Where it starts and stops among the bytes of all packets with its number of hops, in group order.
    start: int
    stop: int
    peer: int
    size: int
    offsets: Ints
    sizes: Ints

    def pack(self, source: Bytes) -> Payload:
        return Packer(source, self.offsets, self.sizes).take(self.size)


def _segments(peers: Ints, offsets: Ints, sizes: Ints, least: int) -> list[_Segment]:
    """Packets in group order as a stream for each peer, cut up. Both ends of a stream cut it alike."""
    order = np.argsort(peers, kind="stable")
    order = order[sizes[order] > 0]
    # With all the streams end to end: where each packet starts, and then each segment.
    packets = np.concatenate([[0], sizes[order].cumsum()])
    streams = packets[np.flatnonzero(np.diff(peers[order], prepend=-1, append=-1))].tolist()
    cuts = [
        cut
        for start, end in itertools.pairwise(streams)
        for cut in range(start, end, min(max(least, (end - start) // MAX_SEGMENTS), MAX_MESSAGE))
    ] + streams[-1:]
    # An extent lies in one packet and one segment.
    edges = np.array(sorted({*packets.tolist(), *cuts}))
    places = packets.searchsorted(edges[:-1], side="right") - 1
    rows, skipped, lengths = order[places], edges[:-1] - packets[places], np.diff(edges)
    sources, positions = offsets[rows] + skipped, (sizes.cumsum() - sizes)[rows] + skipped
    bounds = edges.searchsorted(cuts)
    firsts, lasts = bounds[:-1], bounds[1:] - 1
    stops = positions[lasts] + lengths[lasts]
    columns = firsts, bounds[1:], positions[firsts], stops, peers[rows[firsts]], np.diff(cuts)
    return [
        _Segment(start, stop, peer, size, sources[first:end], lengths[first:end])
        for first, end, start, stop, peer, size in zip(*(column.tolist() for column in columns), strict=True)
    ]


class _Hop:
    """What a rank receives after one number of hops, and passes on."""

    def __init__(self, net: Network, tag: int, inbox: Bytes, incoming: list[_Segment], onward: list[_Segment]) -> None:
        self._net, self._tag, self._inbox = net, tag, inbox
        self._incoming: deque[tuple[_Segment, Bytes, Request]] = deque()
        for segment in sorted(incoming, key=lambda segment: segment.start):
            in_place = len(segment.sizes) == 1
            into = inbox[segment.offsets[0] :][: segment.size] if in_place else np.empty(segment.size, np.uint8)
            self._incoming.append((segment, into, net.receive(segment.peer, tag, into)))
        self._onward = deque(sorted(onward, key=lambda segment: segment.stop))

    def advance(self) -> list[Request]:
        """Returns the sends that it started."""
        while self._incoming and self._incoming[0][2].done:
            segment, data, _ = self._incoming.popleft()
            if len(segment.sizes) > 1:
                scatter(data, segment.offsets, segment.sizes, self._inbox)
        sends = []
        while self._onward and not (self._incoming and self._incoming[0][0].start < self._onward[0].stop):
            segment = self._onward.popleft()
            sends.append(self._net.send(segment.peer, self._tag + 1, segment.pack(self._inbox)))
        return sends

    @property
    def done(self) -> bool:
        return not self._incoming and not self._onward


class SerialTransport(Transport):
    relays = True

    def __init__(self, net: Network, members: Ints) -> None:
        super().__init__()
        self._net, self._members = net, members
        groups = Membership(members, net.rank)
        # Both ends of a stream must cut it alike, so all ranks use one size.
        self._least = SEGMENT if net.allreduce(groups.coded, max) else SMALL_MESSAGE
        self._own, self._member_counts = groups.own, groups.member_counts
        self._before = members[groups.rows, groups.previous]
        self._after = members[groups.rows, groups.following]
        self._rounds: deque[Iterator[bool]] = deque()

    def start(self, delivery: Delivery) -> None:
        self._rounds.append(self._round(delivery))

    def advance(self) -> bool:
        busy = False
        while self._rounds:
            if (step := next(self._rounds[0], None)) is not None:
                return busy or step
            self._rounds.popleft()
            busy = True
        return busy

    def _round(self, delivery: Delivery) -> Iterator[bool]:
        """Yields whenever it waits: whether anything happened."""
        net = self._net
        for sender in range(net.size):
            if sender != net.rank:
                yield from self._relay(delivery, sender)
                continue
            if sender:
                yield from self._await([net.receive(sender - 1, Tag.TURN, bytearray())])
            yield from self._send(delivery)
            net.send((sender + 1) % net.size, Tag.TURN, b"")
        if net.rank == 0:
            yield from self._await([net.receive(net.size - 1, Tag.TURN, bytearray())])
        delivery.done = True

    def _await(self, requests: list[Request]) -> Iterator[bool]:
        while not all(request.done for request in requests):
            yield False

    def _send(self, delivery: Delivery) -> Iterator[bool]:
        """This rank's turn. It ends when the last member of every group has the packet."""
        net = self._net
        sizes = delivery.lengths[np.arange(len(self._own)), self._own]
        last_members = distinct(self._before[sizes > 0])
        arrivals = [net.receive(peer, Tag.ARRIVED, bytearray()) for peer in last_members]
        segments = _segments(self._after, delivery.out_offsets, sizes, self._least)
        sends: deque[tuple[Request, int]] = deque()
        unconfirmed = 0
        for segment in sorted(segments, key=lambda segment: segment.start):
            while unconfirmed >= WINDOW:
                request, size = sends.popleft()
                yield from self._await([request])
                unconfirmed -= size
            # Only a turn longer than the window needs confirmations.
            confirmed = len(segments) * segment.size > WINDOW
            request = net.send(segment.peer, Tag.RELAY, segment.pack(delivery.outbox), synchronous=confirmed)
            sends.append((request, segment.size))
            unconfirmed += segment.size
        self.bytes_sent += int(sizes.sum())
        yield from self._await([*(request for request, _ in sends), *arrivals])

    def _relay(self, delivery: Delivery, sender: int) -> Iterator[bool]:
        rows, columns = np.nonzero((self._members == sender) & (delivery.lengths > 0))
        distances = (self._own[rows] - columns) % self._member_counts[rows]
        hops, final_hops = [], []
        for distance in distinct(distances):
            at = rows[distances == distance], columns[distances == distance]
            extents = delivery.in_offsets[at], delivery.lengths[at], self._least
            # A packet ends its way at the member before its sender.
            passes_on = self._after[at[0]] != sender
            onward = _segments(self._after[at[0]], *extents) if passes_on.any() else []
            onward = [segment for segment in onward if segment.peer != sender]
            incoming = _segments(self._before[at[0]], *extents)
            hops.append(_Hop(self._net, Tag.RELAY + distance - 1, delivery.inbox, incoming, onward))
            self.bytes_sent += int(extents[1][passes_on].sum())
            if not passes_on.all():
                final_hops.append(hops[-1])
        sends: list[Request] = []
        while hops:
            started = [request for hop in hops for request in hop.advance()]
            sends += started
            if final_hops and all(hop.done for hop in final_hops):
                final_hops.clear()
                self._net.send(sender, Tag.ARRIVED, b"")
            if hops := [hop for hop in hops if not hop.done]:
                yield bool(started)
        yield from self._await(sends)
