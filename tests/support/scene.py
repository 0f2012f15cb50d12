"""A directory in which commands run through faulty.py, and what must hold there after one has failed."""

import json
import os
import shutil
import time
from pathlib import Path

from helpers import finish, start_python

RANKS = 3


def everything(root):
    """All names below `root`, with the bytes of the files."""
    return {str(path.relative_to(root)): path.is_file() and path.read_bytes() for path in root.rglob("*")}


def errors(result):
    assert "Traceback" not in result.stderr, result.stderr
    return [line for line in result.stderr.splitlines() if line.startswith("fastcdc") and " error: " in line]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return False


class Run:
    """One command under way. `faults` and `hosts` are as faulty.py describes."""

    def __init__(self, marks, *arguments, faults=(), hosts=None, ranks=RANKS, **options):
        shutil.rmtree(marks, ignore_errors=True)
        marks.mkdir()
        self.marks, self.ranks = marks, ranks or 1
        plan = {"marks": str(marks), "faults": faults} | ({"hosts": str(hosts)} if hosts else {})
        driver = Path(__file__).with_name("faulty.py")
        self.process = start_python(driver, json.dumps(plan), *arguments, ranks=ranks, **options)

    def marked(self, name):
        return [float(path.read_text()) for path in sorted(self.marks.glob(f"{name}-*"))]

    def wait_for_fault(self):
        wait_until(lambda: self.marked("struck") or self.process.poll() is not None)
        assert self.process.poll() is None, finish(self.process, None)

    def let_go(self):
        (self.marks / "go").touch()

    def succeeds(self):
        return finish(self.process, timeout=60)

    def ends(self, since=None):
        """No rank succeeds, and all are gone within 10 s of the fault."""
        result = finish(self.process, status=None, timeout=60)
        wait_until(lambda: not any(is_running(int(pid)) for pid in self.marked("pid")), 10)
        if fault_times := [since] if since else self.marked("struck"):
            assert time.time() - max(fault_times) < 10
        assert result.returncode != 0, result
        assert 0 not in self.marked("status")
        return result

    def fails(self, *words, status=1):
        """All ranks stop in good order, and one says why."""
        result = self.ends()
        (message,) = errors(result)
        assert all(os.fspath(word) in message for word in words), message
        assert (result.returncode, self.marked("status")) == (status, [status] * self.ranks), result
        return message
