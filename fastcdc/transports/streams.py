"""Byte streams between ranks, cut into MPI messages, with a bound on the data in flight."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fastcdc._types import Bytes, Ints
from fastcdc.kernels.xor import messages
from fastcdc.net.network import Network, Payload, Request

#: Over a network, just under the size from which MPI libraries ask the receiver before they send.
NETWORK_MESSAGE = 63 << 10
#: On one host only the cost of each message matters.
HOST_MESSAGE = 2 << 20
HOST_WINDOW = 32 << 20
MAX_WINDOW = 4 << 20
#: The window holds what the links carry in this many seconds. That outlasts a rank's wait for a core, and
#: all ranks together then queue no more than twice this on any link, however many share it.
TARGET_DELAY = 0.07
LONGEST_SLACK = 0.01
# Delays tell of the window as it was. Answered in full, they make two ranks' windows swing against each other.
_DAMPING = 0.3


class Stream(NamedTuple):
    """Extents of a buffer that go to one peer, end to end."""

    peer: int
    offsets: Ints
    sizes: Ints


class Transfer:
    """Done when none of its parts is left."""

    def __init__(self, parts: int) -> None:
        self.parts = parts

    @property
    def done(self) -> bool:
        return not self.parts


class Window:
    """How many bytes may be unconfirmed. It follows the delay of confirmations, and so the links' rate."""

    def __init__(self, message: int) -> None:
        self._least = message
        self.size = 2.0 * message
        #: A running mean of the seconds that confirmations take.
        self.delay = 0.0

    def confirm(self, size: int, delay: float, lag: int = 0) -> None:
        """`lag` is by how many bytes the rank has received more than it has sent."""
        # The busiest receiver's confirmations wait behind all that is queued for it. Held to the same target
        # as the others, it would send ever less, and they would all end up waiting for it.
        target = TARGET_DELAY * (1 + min(max(lag, 0) / self.size, 1))
        # Over one window of confirmations this scales it by target / delay, but at most to half or double.
        change = min(max(target / max(delay, 1e-6) - 1, -0.5), 1)
        if -0.5 < change < 1:
            change *= _DAMPING
        self.size = min(max(self.size + change * size, self._least), MAX_WINDOW)
        self.delay += (delay - self.delay) / 8


class Streams:
    """Both directions on one tag. Two ranks `send` and `receive` each other's streams in the same order."""

    def __init__(self, net: Network, tag: int, *, one_host: bool) -> None:
        self._net, self._tag = net, tag
        self._message = HOST_MESSAGE if one_host else NETWORK_MESSAGE
        self._window = None if one_host else Window(self._message)
        self._unsent: deque[tuple[Transfer, Iterator[tuple[int, Payload]]]] = deque()
        self._sending: list[tuple[Request, Transfer, int, float]] = []
        self._in_flight = self._lag = 0
        self._unposted: dict[int, deque[tuple[Transfer, Bytes]]] = defaultdict(deque)
        self._posted: dict[int, deque[tuple[Transfer, Request]]] = defaultdict(deque)

    @property
    def slack(self) -> float:
        """Seconds that are short beside the wait for a confirmation."""
        return min(self._window.delay / 8, LONGEST_SLACK) if self._window else 0.0

    def send(self, source: Bytes, streams: Iterable[Stream]) -> Transfer:
        transfer = Transfer(1)
        self._unsent.append((transfer, self._messages(source, streams)))
        return transfer

    def _messages(self, source: Bytes, streams: Iterable[Stream]) -> Iterator[tuple[int, Payload]]:
        """A message for each peer in turn, which loads all links evenly without the ranks keeping step."""
        turns = deque((peer, messages(source, offsets, sizes, self._message)) for peer, offsets, sizes in streams)
        while turns:
            peer, rest = turns.popleft()
            if (message := next(rest, None)) is not None:
                turns.append((peer, rest))
                yield peer, message

    def receive(self, buffers: Iterable[tuple[int, Bytes]]) -> Transfer:
        """Fill each buffer from its peer."""
        transfer = Transfer(0)
        for peer, buffer in buffers:
            for start in range(0, len(buffer), self._message):
                transfer.parts += 1
                self._unposted[peer].append((transfer, buffer[start : start + self._message]))
            self._post(peer)
        return transfer

    def _post(self, peer: int) -> None:
        # MPI tests every posted receive at each step, so post little more than the peer can have in flight.
        unposted, posted = self._unposted[peer], self._posted[peer]
        share = 2 * (MAX_WINDOW if self._window else HOST_WINDOW) // (self._message * len(self._posted))
        while unposted and len(posted) < max(share, 4):
            transfer, buffer = unposted.popleft()
            posted.append((transfer, self._net.receive(peer, self._tag, buffer)))

    def advance(self) -> bool:
        return self._advance_receives() | self._advance_sends()

    def _advance_receives(self) -> bool:
        busy = False
        for peer, posted in self._posted.items():
            while posted and posted[0][1].done:
                busy = True
                transfer, request = posted.popleft()
                transfer.parts -= 1
                self._lag += request.size
                self._post(peer)
        return busy

    def _advance_sends(self) -> bool:
        now = time.monotonic()
        finished = [send for send in self._sending if send[0].done]
        if finished:
            self._sending = [send for send in self._sending if not send[0].done]
        for _, transfer, size, started in finished:
            transfer.parts -= 1
            self._in_flight -= size
            if self._window:
                self._window.confirm(size, now - started, self._lag)
        busy = bool(finished)
        while self._unsent and self._in_flight < (self._window.size if self._window else HOST_WINDOW):
            busy = True
            transfer, rest = self._unsent[0]
            if message := next(rest, None):
                peer, data = message
                # A plain send is done once the kernel has the bytes, which says nothing about the link.
                request = self._net.send(peer, self._tag, data, synchronous=self._window is not None)
                self._sending.append((request, transfer, len(data), now))
                self._in_flight += len(data)
                self._lag -= len(data)
                transfer.parts += 1
            else:
                self._unsent.popleft()
                transfer.parts -= 1
        return busy
