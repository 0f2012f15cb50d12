"""Packets as MPI messages: a copy for each receiver, all packets for one peer in one stream."""

import numpy as np

from fastcdc._types import Ints
from fastcdc.net.network import Network, Tag
from fastcdc.net.streams import Stream, Streams, Transfer
from fastcdc.net.transport import Delivery, Transport


class UnicastTransport(Transport):
    def __init__(self, net: Network, members: Ints, *, one_host: bool) -> None:
        super().__init__()
        self._links = links(members, net.rank, net.size)
        self._streams = Streams(net, Tag.PACKETS, one_host=one_host)
        self._active: list[tuple[Delivery, Transfer, Transfer]] = []

    def start(self, delivery: Delivery) -> None:
        incoming, outgoing = [], []
        for peer, rows, columns in self._links:
            start = int(delivery.in_offsets[rows[0], columns[0]])
            incoming.append((peer, delivery.inbox[start : start + int(delivery.wanted[rows, columns].sum())]))
            outgoing.append(Stream(peer, delivery.out_offsets[rows], delivery.needed[rows, columns]))
        self.bytes_sent += int(delivery.needed.sum())
        self._active.append((delivery, self._streams.receive(incoming), self._streams.send(delivery.outbox, outgoing)))

    def advance(self) -> bool:
        if not self._streams.advance():
            return False
        self.slack = self._streams.slack
        for delivery, received, sent in self._active:
            delivery.done = received.done and sent.done
        self._active = [entry for entry in self._active if not entry[0].done]
        return True


def distinct(values: Ints) -> list[int]:
    """In order. Plain `np.unique` imports numpy.ma, which would cost every rank 30 ms."""
    return sorted(set(values.ravel().tolist()))


def links(members: Ints, rank: int, size: int) -> list[tuple[int, Ints, Ints]]:
    """Each peer with the rows and columns where it stands in `members`, from the next rank on."""
    distance = ((members - rank) % size).ravel()
    order = np.argsort(distance, kind="stable")
    steps, starts = np.unique(distance[order], return_index=True)
    cells = np.split(order, starts[1:])
    return [
        ((rank + int(step)) % size, *np.divmod(own, members.shape[1]))
        for step, own in zip(steps, cells, strict=False)
        if step
    ]
