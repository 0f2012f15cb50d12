"""The interface that every back end implements, and the collectives built on it.

Collectives are made of point-to-point messages, so that every wait can sleep instead of spinning and
can be broken off when another rank fails. Only the thread that opened a network may use it.
"""

import contextlib
import enum
import pickle
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

from fastcdc._types import Bytes

T = TypeVar("T")
Payload: TypeAlias = Bytes | bytes | bytearray | memoryview

# Open MPI 5 has no large counts: a message stays well below 2 GiB.
MAX_MESSAGE = 1 << 30


class Tag(enum.IntEnum):
    """Messages with one tag from one peer arrive in the order sent."""

    ALARM = 0
    OUTCOME = 1
    VERDICT = 2
    OBJECT = 3
    SIZES = 4
    PACKETS = 5
    CONTROL = 6
    REPAIR = 7
    TURN = 8
    ARRIVED = 9
    #: This and every tag above it: one for each hop of a relayed packet.
    RELAY = 64


class PeerFailed(BaseException):
    """Another rank failed. Not an Exception, so that nothing catches it on the way to `job`."""


class Request:
    """A message in flight. `Network.progress` sets `done`, and for a receive the `size` in bytes."""

    __slots__ = ("done", "size")

    def __init__(self) -> None:
        self.done = False
        self.size = 0


class Backoff:
    """Pauses that grow while nothing happens: a spinning rank takes the core of a working one."""

    SHORTEST = 20e-6
    LONGEST = 4e-3

    def __init__(self) -> None:
        self._pause = 0.0

    def next_pause(self, busy: bool) -> float:
        self._pause = 0.0 if busy else min(max(self._pause * 1.5, self.SHORTEST), self.LONGEST)
        return self._pause


class Network(ABC):
    def __init__(self, rank: int, size: int) -> None:
        self.rank = rank
        self.size = size
        self.bytes_sent = 0
        #: Closed when all ranks have stopped working, whether the job succeeded or not.
        self.cleanup = contextlib.ExitStack()
        #: Ends early when another rank fails; `job` sets it.
        self.alarm = Request()

    @abstractmethod
    def send(self, peer: int, tag: int, data: Payload, *, synchronous: bool = False) -> Request:
        """Start sending; `data` must not change until done. If synchronous, done means being received."""

    @abstractmethod
    def receive(self, peer: int | None, tag: int, into: Payload) -> Request:
        """Start receiving a message of at most `len(into)` bytes, from any rank if `peer` is None."""

    @abstractmethod
    def take(self, peer: int | None, tag: int | None) -> tuple[int, int, bytearray] | None:
        """Sender, tag and bytes of a message that has arrived and that no receive waits for, if any."""

    @abstractmethod
    def complete(self) -> bool:
        """Mark finished requests as done; say whether there were any."""

    @abstractmethod
    def cancel_receives(self) -> None:
        """Withdraw every receive that no message has matched."""

    @abstractmethod
    def in_flight(self) -> int:
        """The number of requests that are not done."""

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def abort(self) -> None:
        """End the processes of all ranks. The last resort, when they don't answer."""

    def progress(self) -> bool:
        """Move messages along; say whether any finished. Long loops call it, to learn of failures."""
        busy = self.complete()
        if self.alarm.done:
            raise PeerFailed
        return busy

    def wait_for(self, result: Callable[[], T | None]) -> T:
        """Keep messages moving until `result` returns something true."""
        backoff = Backoff()
        while not (value := result()):
            if pause := backoff.next_pause(self.progress()):
                time.sleep(pause)
        return value

    def wait(self, requests: Iterable[Request]) -> None:
        pending = list(requests)

        def all_done() -> bool:
            while pending and pending[-1].done:
                pending.pop()
            return not pending

        self.wait_for(all_done)

    def send_object(self, peer: int, value: object) -> list[Request]:
        data = memoryview(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        # A piece shorter than MAX_MESSAGE, empty if need be, is the last.
        starts = range(0, len(data) + 1, MAX_MESSAGE)
        return [self.send(peer, Tag.OBJECT, data[start : start + MAX_MESSAGE]) for start in starts]

    def receive_object(self, peer: int) -> Any:
        pieces: list[bytearray] = []
        while not pieces or len(pieces[-1]) == MAX_MESSAGE:
            pieces.append(self.wait_for(lambda: self.take(peer, Tag.OBJECT))[2])
        return pickle.loads(pieces[0] if len(pieces) == 1 else b"".join(pieces))

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0; an empty list elsewhere."""
        if self.rank == 0:
            return [value, *(self.receive_object(peer) for peer in range(1, self.size))]
        self.wait(self.send_object(0, value))
        return []

    def scatter(self, values: Sequence[T]) -> T:
        """This rank's item of rank 0's `values`."""
        if self.rank != 0:
            return cast(T, self.receive_object(0))
        self.wait([sent for peer in range(1, self.size) for sent in self.send_object(peer, values[peer])])
        return values[0]

    def broadcast(self, value: T | None) -> T:
        """Rank 0's `value`."""
        return cast(T, self.scatter([value] * self.size))

    def allgather(self, value: T) -> list[T]:
        return self.broadcast(self.gather(value))

    def barrier(self) -> None:
        self.gather(None)
        self.broadcast(None)
