"""Packets as MPI messages: a copy for each receiver, all packets for one peer in one stream."""

import numpy as np

from fastcdc._types import Bytes, Ints
from fastcdc.net.network import MAX_MESSAGE, Network, Request, Tag
from fastcdc.net.transport import Delivery, Transport


class UnicastTransport(Transport):
    def __init__(self, net: Network, members: Ints) -> None:
        super().__init__()
        self._net = net
        self._links = links(members, net.rank, net.size)
        self._active: list[tuple[Delivery, list[Request]]] = []

    def start(self, delivery: Delivery) -> None:
        requests = []
        for peer, rows, columns in self._links:
            start = int(delivery.in_offsets[rows[0], columns[0]])
            stream = delivery.inbox[start : start + int(delivery.wanted[rows, columns].sum())]
            requests += [self._net.receive(peer, Tag.PACKETS, part) for part in _messages(stream)]
            offsets, sizes = delivery.out_offsets[rows].tolist(), delivery.needed[rows, columns].tolist()
            packets = [delivery.outbox[at : at + size] for at, size in zip(offsets, sizes, strict=True)]
            stream = packets[0] if len(packets) == 1 else np.concatenate(packets)
            requests += [self._net.send(peer, Tag.PACKETS, part) for part in _messages(stream)]
            self.bytes_sent += len(stream)
        self._active.append((delivery, requests))

    def advance(self) -> bool:
        for delivery, requests in self._active:
            delivery.done = all(request.done for request in requests)
        before = len(self._active)
        self._active = [entry for entry in self._active if not entry[0].done]
        return len(self._active) < before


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


def _messages(stream: Bytes) -> list[Bytes]:
    return [stream[start : start + MAX_MESSAGE] for start in range(0, len(stream), MAX_MESSAGE)]
