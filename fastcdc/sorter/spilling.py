"""Whether a run is better kept in memory or written straight to the disk, judged by what both have cost so far.

Fresh memory is usually much the faster, be it for our buffers or for the page cache. But a virtual machine may have
to ask its host for every page, and then a fast disk wins, though the run must be written and read back.
"""

import contextlib
import threading
import time
from collections.abc import Iterator

#: CPU seconds a byte. Memory that is faster than this is never given up.
_SLOW_MEMORY = 0.5e-9
#: The weight of the latest run in the cost of memory, which rises once the pages that were at hand are used up.
_LATEST_WEIGHT = 0.3
#: The cores count as busy if they worked for this share of the last stretch of so many seconds.
_BUSY_SHARE, _STRETCH_SECONDS = 0.8, 0.1


class SpillPolicy:
    """Any thread may use it."""

    def __init__(self, cores: int) -> None:
        self._cores = cores
        self._lock = threading.Lock()
        self._memory_cost = 0.0
        # The bytes written, and the seconds during which any write was under way.
        self._disk_bytes, self._disk_seconds = 0, 0.0
        self._writers, self._busy_since = 0, 0.0
        self._slow_runs = 0
        self._stretch_began = time.perf_counter(), time.process_time()
        self._cores_are_busy = False

    def prefers_disk(self) -> bool:
        """For the next run."""
        with self._lock:
            if self._memory_cost < _SLOW_MEMORY:
                return False
            self._slow_runs += 1
            # The disk gets a trial, and ever rarer ones after that, since one slow write proves little.
            is_trial = self._slow_runs.bit_count() == 1
            # While the disk waits for the cores, writing a run takes no time from the job. Only reading it back does.
            passes = 1 if self._watch_cores() else 2
            return is_trial or 0 < passes * self._disk_seconds < self._disk_bytes * self._memory_cost / self._cores

    def _watch_cores(self) -> bool:
        (wall, cpu), now = self._stretch_began, time.perf_counter()
        if now - wall >= _STRETCH_SECONDS:
            self._stretch_began = now, time.process_time()
            self._cores_are_busy = self._stretch_began[1] - cpu > _BUSY_SHARE * self._cores * (now - wall)
        return self._cores_are_busy

    @contextlib.contextmanager
    def taking_memory(self, size: int) -> Iterator[None]:
        began = time.thread_time()
        yield
        with self._lock:
            self._memory_cost += ((time.thread_time() - began) / max(size, 1) - self._memory_cost) * _LATEST_WEIGHT

    @contextlib.contextmanager
    def using_disk(self, size: int) -> Iterator[None]:
        with self._lock:
            if not self._writers:
                self._busy_since = time.perf_counter()
            self._writers += 1
        yield
        with self._lock:
            now = time.perf_counter()
            self._disk_bytes, self._disk_seconds = self._disk_bytes + size, self._disk_seconds + now - self._busy_since
            self._writers, self._busy_since = self._writers - 1, now
