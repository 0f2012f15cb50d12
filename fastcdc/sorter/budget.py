"""The threads, the memory and the disk space that a sort has, agreed among its ranks."""

import os
from typing import NamedTuple

import numpy as np

from fastcdc._units import format_size
from fastcdc.engine.workers import with_disk_threads
from fastcdc.sorter import resources
from fastcdc.sorter.job import SortJob
from fastcdc.sorter.sizing import UNLIMITED, USUAL_CROWDING, Sizes, plan_sizes
from fastcdc.storage import direct_io
from fastcdc.storage.output_paths import free_space

# A rank spills what would fit in memory only if the disk has room for this many times its data.
_AMPLE_SPACE = 3
# Linux lets about this share of the free memory hold unwritten pages. More than that reaches the disk anyway.
_DIRTY_SHARE = 0.2


class SpillRoom(NamedTuple):
    """What the spill directory allows."""

    #: Whether runs may bypass the page cache.
    is_direct: bool = False
    #: Whether it can take all runs, and not just those that the memory can't.
    is_ample: bool = False
    #: Whether those that the memory can't take would also be too many for the page cache.
    overflows_cache: bool = False


def _mapped_shares(job: SortJob) -> int:
    """How many even shares of the input this rank maps. Hosts' own files may be of any size."""
    if job.source.scheme is None:
        return 0
    mapped = np.diff(job.source.file_bounds(job.scheme))[job.scheme.files_of(job.context.net.rank)].sum()
    return round(int(mapped) * job.scheme.ranks / max(job.source.length, 1))


class Budget:
    def __init__(self, job: SortJob) -> None:
        """Collective. All ranks take the least memory, and the most threads, that any of them has."""
        self._job, context = job, job.context
        self._data_here = job.source.size * context.host.ranks // context.net.size
        is_large = self._data_here >= direct_io.LEAST_DIRECT_BYTES and job.memory.may_spill
        self._can_spill_directly = is_large and direct_io.suits(job.spill_directory)
        is_cold = job.source.is_cold()
        #: Whether this rank's reads will go to a disk.
        self.reads_disk = is_large and is_cold
        if self.reads_disk or job.sink.is_direct or (self._can_spill_directly and job.memory.cap):
            context.workers.resize(with_disk_threads(context.workers.threads))
        memory = UNLIMITED
        if job.memory.may_spill:
            self._free = resources.free_memory() - job.sink.memory_taken(self._data_here)
            memory = job.memory.cap or resources.default_memory(self._free, context.host.ranks)
        offer = np.array([-memory, context.workers.threads, bool(job.memory.cap), is_cold, _mapped_shares(job)])
        least_memory, self._threads, self.is_capped, self.is_cold, self._mapped_shares = context.net.allreduce(
            offer, np.maximum
        ).tolist()
        self._memory = -least_memory

    def sizes(self, crowding: float = USUAL_CROWDING) -> Sizes:
        job, typical = self._job, self._job.format.typical
        records = -(-job.source.size // typical.record_size)
        overhead = job.format.overhead(job.is_tagged)
        return plan_sizes(
            records, typical, job.scheme, self._threads, self._memory, crowding, overhead, self._mapped_shares
        )

    def spill_room(self, sizes: Sizes) -> SpillRoom:
        """Collective. Refuses now what wouldn't fit, or says what will be spilled."""
        ranks_here = self._job.context.host.ranks
        if sizes.spill:
            self._require_spill_space(sizes)
        if not self._can_spill_directly:
            return SpillRoom()
        is_ample = (free_space(self._job.spill_directory) or 0) > _AMPLE_SPACE * self._data_here
        return SpillRoom(True, is_ample, sizes.spill * ranks_here > _DIRTY_SHARE * self._free)

    def _require_spill_space(self, sizes: Sizes) -> None:
        job, ranks_here, tmp = self._job, self._job.context.host.ranks, self._job.memory.tmp
        where = f"in {tmp}" if tmp else f"beside {job.sink.name}"
        with_output = os.stat(job.spill_directory).st_dev == os.stat(job.sink.directory).st_dev
        needed = sizes.spill * ranks_here + self._data_here * with_output
        spare_memory = self._free - sizes.memory * ranks_here + self._data_here * with_output
        shown_as = where + " with the output" * bool(tmp and with_output)
        resources.require_spill_space(job.spill_directory, shown_as, needed, spare_memory)
        # Other hosts may share the output's file system.
        job.sink.require_space(job.source.size // job.scheme.ranks + sizes.spill * with_output)
        job.context.console.say(
            f"Each rank has {format_size(self._memory)} of memory, and spills about {format_size(sizes.spill)} {where}."
        )
