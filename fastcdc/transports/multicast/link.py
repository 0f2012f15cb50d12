"""A rank's datagram sockets and the two threads that work them."""

import queue
import socket
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from fastcdc._types import Bytes, Ints
from fastcdc.kernels.datagram import HEADERS, Receiver, Sender
from fastcdc.transports.multicast.tables import group_names

#: To wake less often, the receiver waits until this many datagrams can have arrived, or for this many seconds if that
#: is sooner. Even a single socket has room for that many.
_GATHER, _LONGEST_LINGER = 160, 0.02


@dataclass(frozen=True)
class Session:
    """What all ranks agree on for one exchange."""

    job: int
    #: Seeds checks and digests, and is never sent in a datagram.
    secret: int
    datagram_size: int

    @property
    def piece_size(self) -> int:
        return self.datagram_size - HEADERS


@dataclass
class Burst:
    """Pieces handed to the sending thread. It sets `started`, then `datagrams` and `sent`."""

    round_number: int
    outbox: Bytes
    offsets: Ints
    sizes: Ints
    rows: Ints
    numbers: Ints
    started: float = 0.0
    datagrams: int = 0
    sent: bool = False


class Link:
    def __init__(
        self,
        session: Session,
        rank: int,
        ranks: int,
        members: Ints,
        destinations: Ints,
        out: socket.socket,
        into: Sequence[socket.socket],
    ) -> None:
        """`destinations` has each group's IPv4 address << 16 | port. The sockets must stay open until `close`."""
        self.session, self.destinations = session, destinations
        self._names = group_names(members)
        identity = session.job, session.secret, rank, session.piece_size
        self.sender = Sender(out.fileno(), *identity, 1.0)
        self.receiver = Receiver([channel.fileno() for channel in into], *identity, ranks, self._names, members)
        #: Once set, by the owner or by a failed send, bursts are dropped.
        self.silent = False
        self._bursts: queue.SimpleQueue[Burst | None] = queue.SimpleQueue()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._send_all, self.receiver.serve)]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def pace(self, rate: float, share: float) -> None:
        """Send a `share` of all ranks' `rate`, in bytes per second."""
        self.sender.set_rate(rate * share)
        self.receiver.set_linger(min(_GATHER * min(self.session.datagram_size, 1500) / rate, _LONGEST_LINGER))

    def send(self, burst: Burst) -> None:
        self._bursts.put(burst)

    def _send_all(self) -> None:
        while burst := self._bursts.get():
            burst.started = time.monotonic()
            try:
                if not self.silent:
                    columns = burst.offsets, burst.sizes, self._names[burst.rows], burst.numbers
                    destinations = self.destinations[burst.rows]
                    burst.datagrams = self.sender.send(burst.round_number, burst.outbox, *columns, destinations)
            except (OSError, MemoryError):
                self.silence()
            finally:
                burst.sent = True

    def silence(self) -> None:
        self.silent = True
        self.sender.stop()

    def close(self) -> None:
        self.silence()
        self._bursts.put(None)
        self.receiver.stop()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()
