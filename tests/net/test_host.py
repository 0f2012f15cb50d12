"""The count of hosts, and the default number of threads under the system's limits."""

import os
import resource
import socket
import sys
import threading
import time

import pytest
from helpers import on_threads, run_python

from fastcdc.net import host, limits, network
from fastcdc.net.job import job

CORES = frozenset(range(64))


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.fixture
def survey(monkeypatch, tmp_path):
    """Surveys ranks with the given host names, on one machine of 64 cores whose /proc and /sys are in `tmp_path`."""
    own = threading.local()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: CORES, raising=False)
    monkeypatch.setattr(socket, "gethostname", lambda: own.name)
    monkeypatch.setattr(host, "shared_limits", lambda: limits.shared_limits(str(tmp_path)))

    def run(names):
        def work(comm):
            own.name = names[comm.rank]
            with job(comm) as net:
                return host.survey(net)

        return on_threads(len(names), work)

    return run


@pytest.mark.parametrize(
    ("names", "phrase"), [("a", "1 rank on 1 host"), ("aa", "2 ranks on 1 host"), ("abcabc", "6 ranks on 3 hosts")]
)
def test_hosts_are_counted(survey, names, phrase):
    for found in survey(names):
        assert (found.ranks_on_hosts(), found.names, found.alone) == (phrase, tuple(names), "b" not in names)


@pytest.mark.skipif(sys.platform != "linux", reason="needs abstract sockets")
def test_crowded_ranks_wake_each_other(monkeypatch):
    monkeypatch.setattr(host, "CROWDED", 0)
    # Without a ring, the first pause would outlast the test.
    monkeypatch.setattr(network, "_DOORBELL_PATIENCE", 10**7)

    def work(comm):
        with job(comm) as net:
            host.survey(net)
            assert net.doorbell
            time.sleep(0.02 * net.rank)
            total = net.allreduce(net.rank)
        return total, net.doorbell

    assert on_threads(3, work, timeout=20) == [(3, None)] * 3


V1, V2 = "sys/fs/cgroup/cpu/job", "sys/fs/cgroup/job"


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({f"{V2}/step/cpu.max": "max 100000\n"}, 32),
        ({f"{V2}/step/cpu.max": "750000 100000\n"}, 4),
        ({f"{V2}/step/cpu.max": "900000 100000\n", f"{V2}/cpu.max": "200000 50000\n"}, 2),
        ({"sys/fs/cgroup/cpu.max": "50000 100000\n"}, 1),
        ({f"{V1}/cpu.cfs_quota_us": "600000\n", f"{V1}/cpu.cfs_period_us": "100000\n"}, 3),
        ({f"{V1}/cpu.cfs_quota_us": "-1\n", f"{V1}/cpu.cfs_period_us": "100000\n"}, 32),
        ({f"{V2}/pids.max": "20\n", f"{V2}/pids.current": "6\n"}, 5),
        ({f"{V2}/pids.max": "max\n", f"{V2}/pids.current": "6\n"}, 32),
    ],
)
def test_two_ranks_share_their_cgroup(survey, tmp_path, files, threads):
    write(tmp_path, files | {"proc/self/cgroup": "2:cpu,cpuacct:/job\n1:cpuset:/other\n0::/job/step\n"})
    assert [found.threads(None) for found in survey("aa")] == [threads] * 2


LIMITED = """
import os, resource, sys
from fastcdc.engine.context import open_context
os.sched_getaffinity = lambda _: set(range(64))
os.cpu_count = lambda: 64
kind, room = map(int, sys.argv[1:])
if kind == resource.RLIMIT_NPROC:
    # The limit doesn't bind root. No process has this user's number.
    os.setuid(3_000_000 + os.getpid())
else:
    pages = open("/proc/self/statm").read().split()
    room += int(pages[0 if kind == resource.RLIMIT_AS else 5]) * resource.getpagesize()
resource.setrlimit(kind, (room, room))
with open_context(None, None, True) as context:
    data = bytearray(100 << 20)
    print(context.workers.threads)
"""


@pytest.mark.parametrize(("limit", "room"), [("AS", 500 << 20), ("DATA", 200 << 20), ("NPROC", 12)])
def test_the_default_threads_start_under_a_ulimit(limit, room):
    if limit == "NPROC" and os.geteuid() != 0:
        pytest.skip("only root can become a user who has no other processes")
    threads = int(run_python("-c", LIMITED, getattr(resource, f"RLIMIT_{limit}"), room).stdout)
    assert 1 <= threads < 64
