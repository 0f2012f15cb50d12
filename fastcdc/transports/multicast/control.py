"""The messages that steer multicast. They travel over MPI, so they arrive whole and in order."""

import enum
import struct
from collections.abc import Iterator
from typing import NamedTuple

from fastcdc.kernels.datagram import Sender
from fastcdc.net.network import Network, Tag
from fastcdc.transports.multicast.rate import RateControl

#: Wire bytes of a small MPI message beyond its own: MPI's and TCP's headers, and TCP's acknowledgement.
MESSAGE_OVERHEAD = 170
_HEADER = struct.Struct("<BIIQf")


class Kind(enum.IntEnum):
    #: The round's inbox is open. `value`: the bytes of this rank's own packets.
    READY = 0
    #: Your pieces, up to the count in `pieces`, have gone out. `value`: their digest.
    SENT = 1
    #: Of those that one SENT announced, send those marked in `bits`. `value`: microseconds spent in queues.
    MISSING = 2
    #: Those that one SENT announced match their digest. `value`: microseconds spent in queues.
    CONFIRMED = 3
    #: To rank 0: this rank sends no more datagrams.
    SILENT = 4


class Message(NamedTuple):
    kind: int
    round_number: int = 0
    pieces: int = 0
    value: int = 0
    #: The rate that the message's sender keeps to. `Control` fills it in.
    rate: float = 0.0
    bits: bytes = b""


class Control:
    def __init__(self, net: Network, sender: Sender, rate: RateControl) -> None:
        self._net, self._sender, self._rate = net, sender, rate

    def tell(self, peer: int, message: Message) -> None:
        data = _HEADER.pack(*message[:4], self._rate.rate) + message.bits
        self._net.send(peer, Tag.CONTROL, data)
        self._sender.charge(len(data) + MESSAGE_OVERHEAD)

    def arrived(self) -> Iterator[tuple[int, Message]]:
        while found := self._net.take(None, Tag.CONTROL):
            peer, _, data = found
            kind, round_number, pieces, value, rate = _HEADER.unpack_from(data)
            yield peer, Message(kind, round_number, pieces, value, rate, bytes(data[_HEADER.size :]))
