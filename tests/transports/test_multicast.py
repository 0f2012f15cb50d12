"""The multicast protocol on threads. A relay on loopback stands in for the switch, so nothing is really multicast."""

import contextlib
import random
import socket
import struct
import sys
import threading

import numpy as np
import pytest
from helpers import on_threads
from traffic import checked_exchange

from fastcdc import FastcdcError
from fastcdc.kernels.datagram import digest
from fastcdc.transports.multicast.interfaces import Attachment, Interface, Unavailable, choose_interfaces
from fastcdc.transports.multicast.link import Link, Session
from fastcdc.transports.multicast.protocol import MulticastTransport
from fastcdc.transports.multicast.rate import RateControl

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="multicast needs Linux")
SESSION = Session(job=17, secret=99, datagram_size=600)
MIXED = [0, 1, 50, 1140, 1141, 9000]


@pytest.fixture
def through(monkeypatch):
    """Runs an exchange in which each rank gets `fault(datagram, rng)`, a list, in place of each datagram."""

    def run(fault, scheme="resolvable", ranks=6, replication=3, sizes=MIXED, rounds=5):
        with contextlib.ExitStack() as stack:
            switch, *ports = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(ranks + 1))
            for channel in (switch, *ports):
                channel.bind(("127.0.0.1", 0))

            def relay():
                rng = random.Random(0)
                while data := switch.recv(1000):
                    for port in ports:
                        for copy in fault(data, rng):
                            switch.sendto(copy, port.getsockname())

            def open_transport(net, members, _options, _host, console):
                destinations = np.full(len(members), 0x7F000001 << 16 | switch.getsockname()[1])
                own = ports[net.rank]
                link = Link(SESSION, net.rank, ranks, np.ascontiguousarray(members), destinations, own, [own])
                net.cleanup.callback(link.close)
                link.start()
                return MulticastTransport(net, members, link, RateControl(2e6, 2e6), console, link.close)

            monkeypatch.setattr("fastcdc.engine.exchange.open_transport", open_transport)
            thread = threading.Thread(target=relay, daemon=True)
            thread.start()
            try:
                return on_threads(ranks, lambda comm: checked_exchange(comm, scheme, replication, sizes, rounds))[0][1]
            finally:
                while thread.is_alive():
                    ports[0].sendto(b"", switch.getsockname())
                    thread.join(0.05)

    return run


def intact(data, _rng):
    return [data]


def lossy(data, rng):
    return [data] * (rng.random() > 0.2)


def damaged(data, rng):
    at = rng.randrange(len(data))
    return [rng.choice([data, data, data[:at], data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :], rng.randbytes(at)])]


def delayed():
    """Holds datagrams back, some for rounds, and delivers them again later, to whichever rank comes next."""
    held = []

    def fault(data, rng):
        held.append(data)
        return [rng.choice(held[-8:]), rng.choice(held), *lossy(data, rng)]

    return fault


@pytest.mark.parametrize(
    ("scheme", "ranks", "replication"),
    [("resolvable", 6, 3), ("resolvable", 8, 4), ("subsets", 5, 2), ("subsets", 4, 3)],
)
def test_each_packet_is_sent_once(through, scheme, ranks, replication):
    report = through(intact, scheme, ranks, replication)
    assert report["counters"]["multicast_bytes"] == report["packet_bytes"]
    assert report["counters"]["failed_digests"] == report["counters"]["damaged_datagrams"] == 0


@pytest.mark.parametrize("seed", range(8))
def test_groups_of_mixed_sizes(through, seed):
    report = through(lossy if seed % 2 else intact, "random", 3 + seed % 5, seed, rounds=3)
    assert report["counters"]["multicast_bytes"] == report["packet_bytes"]
    assert report["counters"]["failed_digests"] == report["counters"]["foreign_datagrams"] == 0


@pytest.mark.parametrize("sizes", [[0], [1], [0, 0, 0, 0, 0, 0, 3]])
def test_rounds_with_next_to_nothing_end(through, sizes):
    assert through(lossy, sizes=sizes)["counters"]["failed_digests"] == 0


@pytest.mark.parametrize("fault", [lossy, damaged, delayed()], ids=["lost", "damaged", "reordered and repeated"])
def test_faults_cost_only_repairs(through, fault):
    report = through(fault)
    counters = report["counters"]
    assert counters["repair_bytes"] > 0
    assert report["bytes_sent"] == counters["multicast_bytes"] + counters["repair_bytes"]
    assert counters["failed_digests"] == 0
    assert (counters["damaged_datagrams"] > 0) == (fault is damaged)


def test_the_digest_catches_damage_that_passes_the_datagrams_check(through, monkeypatch):
    # This relay is slow. Datagrams that came too late would be fetched over MPI, and their damage never seen.
    monkeypatch.setattr("fastcdc.transports.multicast.receiving.GRACE", 5.0)

    def resealed(data, rng):
        body = data[4:-1] + bytes([data[-1] ^ (rng.random() < 0.1)])
        return [struct.pack("<I", digest(SESSION.secret, body, np.array([0]), np.array([len(body)])) % 2**32) + body]

    counters = through(resealed)["counters"]
    assert counters["failed_digests"] > 0
    assert counters["damaged_datagrams"] == 0


def test_multicast_that_stops_arriving_is_given_up(through, capsys):
    passes = iter(range(100))
    report = through(lambda data, _: [data] * (next(passes, None) is not None), sizes=[20_000], rounds=12)
    assert report["counters"]["silenced_ranks"] == 6
    assert report["counters"]["multicast_bytes"] < report["packet_bytes"]
    assert report["transport"] == "mpi"
    assert capsys.readouterr().err.count("no longer gets through") == 1


def rates_on(capacity, control, own_loss=0.0, queue_limit=0.2):
    """The rate at each step on a link with a queue that drops what it can't hold."""
    queue, rates = 0.0, []
    for step in range(120):
        queue = max(queue + 0.3 * (control.rate / capacity - 1), 0)
        dropped = max(queue - queue_limit, 0) * capacity / (0.3 * control.rate)
        queue = min(queue, queue_limit)
        control.observe(1 - (1 - dropped) * (1 - own_loss), queue, step, step)
        rates.append(control.rate / capacity)
    return np.array(rates[40:])


@pytest.mark.parametrize("start", [0.05, 1, 20])
@pytest.mark.parametrize("own_loss", [0, 0.01, 0.2])
@pytest.mark.parametrize("queue_limit", [0.002, 0.2])
def test_the_rate_settles_near_the_links(start, own_loss, queue_limit):
    control = RateControl(start * 1e7)
    assert 0.85 < rates_on(1e7, control, own_loss, queue_limit).mean() < 1.1
    assert not control.hopeless


def test_ranks_follow_their_peers_rate_unless_they_are_losing_datagrams():
    slow, fast, capped, losing = RateControl(5e6), RateControl(2e7), RateControl(8e6, ceiling=8e6), RateControl(1e7)
    losing.observe(0.5, 0, 0, 0)
    for _ in range(15):
        for control in (slow, fast, capped, losing):
            control.follow(1e7, 1)
    assert [slow.rate, fast.rate, capped.rate, losing.rate] == pytest.approx([1e7, 1e7, 8e6, 4.5e6], rel=0.01)


def test_following_does_not_undo_a_cut_for_a_long_queue():
    control = RateControl(1e7)
    control.observe(0, 0.2, 0, 1)
    control.follow(1e7, 0)
    assert control.rate == 8.5e6


def test_a_given_rate_is_never_passed():
    assert rates_on(1e9, RateControl(1e7, ceiling=1e7)).max() == 0.01


def test_a_link_that_loses_most_datagrams_is_hopeless():
    control = RateControl(1e7)
    rates_on(1e7, control, own_loss=0.85)
    assert control.hopeless


def hosts_with(*kinds):
    return [
        Attachment(
            f"h{host}", [Interface(name, *(f.format(host + 1) for f in at), 1500, speed) for name, *at, speed in kinds]
        )
        for host in range(3)
    ]


BRIDGE = ("docker0", "192.0.2.1", "192.0.2.0/24", 10_000)
SLOW = ("eth0", "198.51.100.{}", "198.51.100.0/24", 100)
FAST = ("eth1", "203.0.113.{}", "203.0.113.0/24", 1000)
ROUTED = ("eth2", "192.0.2.{}", "192.0.2.{}/32", 1000)


def test_the_fastest_interface_that_joins_the_hosts_is_chosen_unless_one_is_named():
    hosts = hosts_with(BRIDGE, SLOW, FAST)
    assert [each.address for each in choose_interfaces(hosts, None)] == [f"203.0.113.{n}" for n in (1, 2, 3)]
    assert {each.name for each in choose_interfaces(hosts, "eth0")} == {"eth0"}
    with pytest.raises(FastcdcError, match=r"'ib0': h0 has no such interface.*docker0, eth0, eth1"):
        choose_interfaces(hosts, "ib0")
    with pytest.raises(Unavailable, match="--interface"):
        choose_interfaces(hosts_with(BRIDGE, ROUTED), None)
