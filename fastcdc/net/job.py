"""A job's life: all ranks start it together, and all end it with the same result or the same error."""

import contextlib
import pickle
import sys
import time
from collections.abc import Iterator

from fastcdc._errors import FastcdcError, explain
from fastcdc.net.launcher import FORWARDING_SECONDS, default_communicator
from fastcdc.net.local import local_ranks
from fastcdc.net.network import Backoff, Network, PeerFailed, Request, Tag

#: Seconds that a failed rank waits for the others to stop before it has MPI end them.
PATIENCE = 5.0

_has_begun = False
_echo: FastcdcError | None = None


def _connect(comm: object) -> Network:
    if comm is None:
        comm = default_communicator()
    if comm is None:
        return local_ranks(1)[0]
    if isinstance(comm, Network):
        return comm
    from fastcdc.net.mpi import MpiNetwork

    return MpiNetwork(comm)


@contextlib.contextmanager
def job(comm: object) -> Iterator[Network]:
    """A network on `comm` (None: the launcher's ranks, or this process alone).

    If any rank raises inside the block, every rank leaves it with one FastcdcError. On one of the
    ranks that failed, the original exception is its cause.
    """
    global _has_begun
    net = _connect(comm)
    _has_begun = True
    net.alarm = net.receive(None, Tag.ALARM, bytearray(1))
    with net.cleanup:
        failure: BaseException | None = None
        try:
            yield net
        except PeerFailed:
            pass
        except BaseException as error:
            failure = error
        verdict = _agree(net, failure)
    net.close()
    if verdict is None:
        return
    rank, shared = verdict
    if rank != net.rank:
        # Ranks often fail alike, and one traceback is enough.
        _hide_if_uncaught(shared)
        raise shared from None
    if isinstance(failure, FastcdcError | KeyboardInterrupt):
        raise failure
    raise shared from failure


def _hide_if_uncaught(echo: FastcdcError) -> None:
    """The rank that failed prints this error. The same from every other rank would bury it."""
    global _echo
    if _echo is None:
        show = sys.excepthook
        sys.excepthook = lambda kind, error, trace: None if error is _echo else show(kind, error, trace)
    _echo = echo


@contextlib.contextmanager
def failing_together(comm: object) -> Iterator[None]:
    """For a command's whole run: a rank that fails before its job begins would leave the others waiting."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        if _has_begun:
            raise
        # To the ranks that are well, this is the job that they were about to begin.
        with job(comm):
            raise


def _agree(net: Network, failure: BaseException | None) -> tuple[int, FastcdcError] | None:
    """Stop every rank, empty the network, and learn which rank failed first and why, if any did.

    A failed rank alarms rank 0, which alarms the rest. Each rank reports its outcome once its own sends
    have ended, and discards what it is sent until rank 0 gives the verdict.
    """
    error = None if failure is None else explain(failure)
    if error and net.size > 1 and not isinstance(failure, FastcdcError | KeyboardInterrupt):
        error = FastcdcError(f"rank {net.rank}: {error}")
    alarmed = net.alarm.done
    alarm, net.alarm = net.alarm, Request()
    net.cancel_receives()
    if error and not alarmed:
        net.send(0, Tag.ALARM, b"!")
    # An error that follows another rank's alarm may only be its consequence.
    own = None if error is None else (alarmed, net.rank, error)
    outcomes: list[tuple[bool, int, FastcdcError] | None] = []
    deadline = time.monotonic() + PATIENCE
    reported = relayed = False
    backoff = Backoff()
    while True:
        busy = net.complete()
        alarmed |= alarm.size > 0
        if net.rank == 0 and alarmed and not relayed:
            relayed = True
            for peer in range(1, net.size):
                net.send(peer, Tag.ALARM, b"!")
        if not reported and not net.in_flight():
            reported = True
            net.send(0, Tag.OUTCOME, pickle.dumps(own))
        if message := net.take(None, None):
            busy = True
            _, tag, data = message
            alarmed |= tag == Tag.ALARM
            if tag == Tag.OUTCOME:
                outcomes.append(pickle.loads(data))
                if len(outcomes) == net.size:
                    first = min(filter(None, outcomes), key=lambda outcome: outcome[:2], default=None)
                    for peer in range(net.size):
                        net.send(peer, Tag.VERDICT, pickle.dumps(first and first[1:]))
            elif tag == Tag.VERDICT:
                net.wait_for(lambda: not net.in_flight())
                verdict: tuple[int, FastcdcError] | None = pickle.loads(data)
                return verdict
        if error and time.monotonic() > deadline + net.rank / net.size:
            print(f"fastcdc: error: {error}", file=sys.stderr, flush=True)
            time.sleep(FORWARDING_SECONDS)
            net.cleanup.close()
            net.abort()
            raise error
        if pause := backoff.next_pause(busy):
            time.sleep(pause)
