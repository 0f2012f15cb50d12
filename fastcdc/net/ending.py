"""The last step of every job: all ranks stop, empty the network, and learn who failed first, if any did.

A failed rank alarms rank 0, which alarms all the others directly, so that a busy rank delays nobody else's alarm.
Outcomes then go up the tree, and rank 0's verdict comes down.

A send that is done need not have arrived, and MPI may give the next job's communicator the same identity. So an
outcome also counts messages, and rank 0 asks again until as many have been received as were sent. A rank sends
nothing but outcomes and verdicts after its first outcome, so equal counts mean that no message is left.
"""

import contextlib
import pickle
import time
from collections.abc import Callable
from typing import NamedTuple

from fastcdc._errors import FastcdcError
from fastcdc.net.last_words import announce_abort
from fastcdc.net.network import MessageTooLong, Network, Request, Tag

#: Seconds that a failed rank waits for the others to stop before it has MPI end them.
PATIENCE = 5.0


class Failure(NamedTuple):
    #: An error that follows another rank's alarm may only be its consequence.
    follows_alarm: bool
    rank: int
    error: FastcdcError


class _Outcome(NamedTuple):
    """Of the ranks of a subtree."""

    first_failure: Failure | None
    #: Messages sent less messages received.
    undelivered: int


def agree(net: Network, error: FastcdcError | None) -> Failure | None:
    """Collective. `error` is this rank's own."""
    return _Ending(net, error).run()


class _Ending:
    def __init__(self, net: Network, error: FastcdcError | None) -> None:
        self._net = net
        self._own = None if error is None else Failure(net.alarm.done, net.rank, error)
        self._alarm, net.alarm = net.alarm, Request()
        self._must_relay = net.rank == 0
        self._deadline = time.monotonic() + PATIENCE + net.rank / net.size
        self._heard: dict[int, list[_Outcome]] = {Tag.OUTCOME: [], Tag.VERDICT: []}
        self._is_alarmed = error is not None
        #: This step's own share of `net.undelivered`, which it must not wait for.
        self._own_messages = 0

    def run(self) -> Failure | None:
        net = self._net
        net.cancel_receives()
        net.discard_objects()
        if self._own and not self._own.follows_alarm and net.rank:
            net.send(0, Tag.ALARM, b"!")
        while True:
            outcomes = self._hear(Tag.OUTCOME, len(net.subtrees))
            failures = filter(None, [self._own, *(outcome.first_failure for outcome in outcomes)])
            outcome = _Outcome(
                min(failures, key=lambda failure: failure[:2], default=None),
                net.undelivered - self._own_messages + sum(outcome.undelivered for outcome in outcomes),
            )
            # All ranks have stopped by the time that rank 0 gets here.
            self._must_relay = False
            if net.rank:
                self._tell(net.parent, Tag.OUTCOME, outcome)
                (outcome,) = self._hear(Tag.VERDICT, 1)
            for ranks in reversed(net.subtrees):
                self._tell(ranks.start, Tag.VERDICT, outcome)
            if not outcome.undelivered:
                net.wait_for(lambda: not net.in_flight())
                return outcome.first_failure

    def _tell(self, peer: int, tag: int, outcome: _Outcome) -> None:
        self._own_messages += 1
        self._net.send(peer, tag, pickle.dumps(outcome))

    def _hear(self, tag: int, count: int) -> list[_Outcome]:
        """Wait for so many messages, and until this rank's requests have ended."""
        self._wait(lambda: len(self._heard[tag]) == count and not self._net.in_flight())
        heard, self._heard[tag] = self._heard[tag], []
        return heard

    def _wait(self, is_ready: Callable[[], bool]) -> None:
        backoff = self._net.backoff()
        while True:
            busy = self._poll()
            if not busy and is_ready():
                return
            if self._own and time.monotonic() > self._deadline:
                announce_abort(str(self._own.error))
                self._net.cleanup.close()
                self._net.abort()
                raise self._own.error
            if pause := backoff.next_pause(busy):
                time.sleep(pause)

    def _poll(self) -> bool:
        """Take one message, which is discarded unless it belongs to this step."""
        net, busy, message = self._net, True, None
        with contextlib.suppress(MessageTooLong):
            busy = net.complete()
            # What follows the last verdict belongs to whatever the parent does next.
            if all(verdict.undelivered for verdict in self._heard[Tag.VERDICT]):
                message = net.take(None, None)
        if message:
            _, tag, data = message
            self._is_alarmed |= tag == Tag.ALARM
            if tag in self._heard:
                self._own_messages -= 1
                self._heard[tag].append(pickle.loads(data))
        if self._must_relay and (self._is_alarmed or self._alarm.size):
            self._must_relay = False
            for peer in range(1, net.size):
                net.send(peer, Tag.ALARM, b"!")
        return busy or message is not None
