"""The multicast transport: its sending and receiving halves, joined."""

from collections.abc import Callable

from fastcdc._console import Console
from fastcdc._types import Ints
from fastcdc.net.network import Network, Tag
from fastcdc.transports.interface import Delivery, Transport
from fastcdc.transports.multicast.control import Control, Kind, Message
from fastcdc.transports.multicast.link import Link
from fastcdc.transports.multicast.rate import RateControl
from fastcdc.transports.multicast.receiving import Incoming, Receiving
from fastcdc.transports.multicast.sending import Outgoing, Sending
from fastcdc.transports.multicast.tables import Cells
from fastcdc.transports.streams import Streams


class MulticastTransport(Transport):
    name = "multicast"

    def __init__(
        self, net: Network, members: Ints, link: Link, rate: RateControl, console: Console, close: Callable[[], None]
    ) -> None:
        """`link` is running, and `close` ends it."""
        super().__init__()
        self._link, self._console, self._close = link, console, close
        cells = Cells(members, link.destinations, net.rank, net.size)
        self._control = Control(net, link.sender, rate)
        self._repairs = Streams(net, Tag.REPAIR, one_host=False)
        self._sending = Sending(link, cells, self._control, self._repairs, rate, net.size)
        self._receiving = Receiving(link, cells, self._control, self._repairs)
        self._active: list[tuple[Delivery, Outgoing, Incoming]] = []
        self._rounds = self._needed_bytes = 0
        self._silent = self._warned = False

    def start(self, delivery: Delivery) -> None:
        incoming = self._receiving.start(self._rounds, delivery)
        self._active.append((delivery, self._sending.start(self._rounds, delivery), incoming))
        self._rounds += 1
        self._needed_bytes += int(delivery.needed.sum())

    def advance(self) -> bool:
        busy = False
        for peer, message in self._control.arrived():
            busy = True
            self._dispatch(peer, message)
        busy |= self._repairs.advance() | self._receiving.advance() | self._sending.advance()
        self.shortest_pause = (self._repairs.flow if self._link.silent else self._sending).shortest_pause
        if self._link.silent and not self._silent:
            self._silent = True
            self._control.tell(0, Message(Kind.SILENT))
        for delivery, outgoing, incoming in self._active:
            if outgoing.done and not incoming.unconfirmed:
                self._receiving.end(incoming)
                delivery.done = busy = True
        self._active = [entry for entry in self._active if not entry[0].done]
        return busy

    def _dispatch(self, peer: int, message: Message) -> None:
        if message.kind == Kind.READY:
            self._sending.on_ready(message)
        elif message.kind == Kind.SENT:
            self._receiving.on_sent(peer, message)
        elif message.kind != Kind.SILENT:
            self._sending.on_report(peer, message)
        elif not self._warned:
            self._warned = True
            self._console.warn(f"rank {peer}'s multicast no longer gets through; its packets go on over MPI")

    def finish(self) -> None:
        self._close()
        foreign, damaged = self._link.receiver.counts()
        self.counters = {
            "datagrams": 0,
            "multicast_bytes": 0,
            "repair_bytes": 0,
            "failed_digests": 0,
            **self._sending.counters,
            **self._receiving.counters,
            "foreign_datagrams": foreign,
            "damaged_datagrams": damaged,
            "silenced_ranks": int(self._silent),
        }
        self.bytes_sent = self.counters["multicast_bytes"] + self.counters["repair_bytes"]
        if 2 * self.counters["repair_bytes"] > self._needed_bytes:
            self.name = "mpi"
