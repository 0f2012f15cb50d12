"""What every network back end must do. Each check takes a communicator; as a script, this runs all on MPI's."""

import contextlib
import errno
import time

import numpy as np

from fastcdc import FastcdcError, UsageError
from fastcdc.net.job import job
from fastcdc.net.network import MessageTooLong, Request, Tag

CHECKS = []


def check(function):
    CHECKS.append(function)
    return function


def neighbours(net):
    return (net.rank - 1) % net.size, (net.rank + 1) % net.size


def payload(rank, size):
    return np.random.default_rng([rank, size]).integers(0, 256, size, np.uint8)


def failure_of(comm, work):
    try:
        with job(comm) as net:
            work(net)
    except BaseException as error:
        return error
    raise AssertionError("the job succeeded")


def wait_for_ever(net):
    net.wait([net.receive(None, Tag.SIZES, bytearray(1))])


@check
def messages_arrive_whole_and_in_order(comm):
    sizes = [3_000_000, 0, 1, 70_000, 8, 1 << 20]
    with job(comm) as net:
        before, after = neighbours(net)
        sent_before = net.bytes_sent
        sends = [net.send(after, Tag.PACKETS, payload(net.rank, size)) for size in sizes]
        assert net.bytes_sent - sent_before == sum(sizes)
        buffers = [np.zeros(max(sizes) + 1, np.uint8) for _ in sizes]
        receives = [net.receive(before, Tag.PACKETS, buffer) for buffer in buffers]
        net.wait(sends + receives)
        assert [request.size for request in receives] == sizes
        for size, buffer in zip(sizes, buffers, strict=True):
            assert np.array_equal(buffer[:size], payload(before, size)) and not buffer[size:].any()


@check
def tags_keep_messages_apart(comm):
    with job(comm) as net:
        before, after = neighbours(net)
        sends = [net.send(after, Tag.SIZES, b"sizes"), net.send(after, Tag.PACKETS, b"packet")]
        assert net.wait_for(lambda: net.take(before, Tag.PACKETS)) == (before, Tag.PACKETS, b"packet")
        assert net.wait_for(lambda: net.take(None, Tag.SIZES)) == (before, Tag.SIZES, b"sizes")
        assert net.take(None, Tag.SIZES) is None
        net.wait(sends)


@check
def a_receive_from_anyone_hears_everyone(comm):
    with job(comm) as net:
        heard = [bytearray(1) for _ in range(net.size)]
        requests = [net.receive(None, Tag.PACKETS, into) for into in heard]
        net.wait(requests + [net.send(peer, Tag.PACKETS, bytes([net.rank])) for peer in range(net.size)])
        assert sorted(into[0] for into in heard) == list(range(net.size))


@check
def a_synchronous_send_waits_for_its_receive(comm):
    with job(comm) as net:
        before, after = neighbours(net)
        send = net.send(after, Tag.PACKETS, b"x", synchronous=True)
        net.barrier()
        net.progress()
        assert not send.done
        net.barrier()
        net.wait([send, net.receive(before, Tag.PACKETS, bytearray(1))])


@check
def the_network_outlives_too_long_a_message(comm):
    with job(comm) as net:
        if net.size == 1:
            # Open MPI cuts a message to oneself short without a word.
            return
        before, after = neighbours(net)
        request = net.receive(before, Tag.PACKETS, bytearray(1))
        net.send(after, Tag.PACKETS, b"too long")
        try:
            net.wait_for(lambda: False)
        except MessageTooLong:
            assert request.done
        assert net.allreduce(1) == net.size


@check
def a_failed_job_ends_with_too_long_a_message_unseen(comm):
    """MPI then reports that message and the cancelled receives in one error."""

    def work(net):
        before, after = neighbours(net)
        for tag in (Tag.SIZES, Tag.PACKETS, Tag.CONTROL):
            net.receive(before, tag, bytearray(1))
        net.barrier()
        time.sleep(0.1)
        net.send(after, Tag.PACKETS, b"too long")
        net.send(after, Tag.TURN, b"!")
        with contextlib.suppress(MessageTooLong):  # the local back end notices at once
            while not net.take(before, Tag.TURN):
                time.sleep(0.001)
        raise UsageError("the cause")

    assert str(failure_of(comm, work)) == "the cause"


@check
def collectives(comm):
    with job(comm) as net:
        ranks, first = list(range(net.size)), net.rank == 0
        assert net.gather({"rank": net.rank}) == [{"rank": rank} for rank in ranks if first]
        assert net.scatter([rank * 10 for rank in ranks] if first else []) == net.rank * 10
        assert net.allgather(None if net.rank % 2 else 0) == [None if rank % 2 else 0 for rank in ranks]
        assert np.array_equal(net.broadcast(payload(0, 2_000_000) if first else None), payload(0, 2_000_000))


@check
def collectives_combine_in_the_order_of_the_ranks(comm):
    with job(comm) as net:
        words = [f"{rank}," for rank in range(net.size)]
        own, whole = words[net.rank], "".join(words)
        assert net.reduce(own) == (None if net.rank else whole)
        assert net.allreduce(own) == whole
        assert net.allreduce(-abs(net.rank - 1), max) == -(net.size == 1)
        assert net.exscan(own, "") == ("".join(words[: net.rank]), whole)
        assert net.alltoall([own + word for word in words]) == [word + own for word in words]


@check
def nobody_leaves_a_barrier_before_the_last_has_entered(comm):
    with job(comm) as net:
        time.sleep(0.05 * (net.rank == net.size - 1))
        entered = time.monotonic()
        net.barrier()
        left = time.monotonic()
        assert left >= max(net.allgather(entered))


@check
def a_failure_on_the_last_rank_reaches_those_that_wait(comm):
    def work(net):
        if net.rank == net.size - 1:
            raise UsageError("no such flag")
        wait_for_ever(net)

    error = failure_of(comm, work)
    assert (type(error), str(error)) == (UsageError, "no such flag")


@check
def a_failure_on_the_first_rank_reaches_those_that_have_finished(comm):
    def work(net):
        if net.rank == 0:
            time.sleep(0.05)
            raise OSError(errno.ENOSPC, "No space left on device", "part-0")

    error = failure_of(comm, work)
    assert type(error) is FastcdcError and "part-0: No space left on device; free some space" in str(error)
    assert isinstance(error.__cause__, OSError) == (comm.rank == 0)


@check
def when_all_fail_all_tell_of_the_same_failure(comm):
    def work(net):
        raise ZeroDivisionError(f"on {net.rank}")

    return str(failure_of(comm, work))


@check
def a_failure_empties_the_network_and_cleans_up(comm):
    cleaned = []

    def work(net):
        net.cleanup.callback(cleaned.append, net.rank)
        net.send(neighbours(net)[1], Tag.PACKETS, payload(0, 3_000_000), synchronous=True)
        if net.rank == net.size // 2:
            raise FastcdcError("stop")
        wait_for_ever(net)

    assert str(failure_of(comm, work)) == "stop"
    assert cleaned == [comm.rank]


@check
def a_failed_job_leaves_no_message_for_the_next(comm):
    def work(net):
        for peer in range(1, net.size):
            for _ in range(200):
                net.send(peer, Tag.PACKETS, b"stale")
        raise FastcdcError("stop")

    assert str(failure_of(comm, work)) == "stop"
    with job(comm) as net:
        net.barrier()
        assert net.take(None, Tag.PACKETS) is None


@check
def a_cancelled_receive_is_empty(comm):
    with job(comm) as net:
        requests = [net.receive(None, Tag.PACKETS, bytearray(8)) for _ in range(20)]
        # That withdraws the receive for alarms too, which would count as one.
        net.alarm = Request()
        net.cancel_receives()
        net.wait_for(lambda: not net.in_flight())
        assert [request.size for request in requests] == [0] * 20


@check
def an_interrupt_stays_one_on_its_own_rank(comm):
    def work(net):
        if net.rank == 0:
            raise KeyboardInterrupt
        net.barrier()

    error = failure_of(comm, work)
    assert isinstance(error, KeyboardInterrupt) if comm.rank == 0 else str(error) == "interrupted by Ctrl-C"


def main():
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    # No job may take a message of the caller's, whatever its tag.
    own = world.isend("the caller's", (world.rank + 1) % world.size, Tag.PACKETS)
    for comm in (world, world.Split(world.rank % 2)):
        for function in CHECKS:
            assert len(set(comm.allgather(function(comm)))) == 1
            if comm is world and world.rank == 0:
                print(function.__name__, flush=True)
    assert world.recv(tag=Tag.PACKETS) == "the caller's"
    own.wait()


if __name__ == "__main__":
    main()
