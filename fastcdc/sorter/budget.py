"""The memory and the disk space that a sort has, agreed among its ranks."""

import os

import numpy as np

from fastcdc._units import format_size
from fastcdc.sorter import resources
from fastcdc.sorter.job import SortJob
from fastcdc.sorter.sizing import UNLIMITED, USUAL_CROWDING, Sizes, plan_sizes


class Budget:
    def __init__(self, job: SortJob) -> None:
        """Collective. All ranks take the least memory, and the most threads, that any of them has."""
        self._job, context = job, job.context
        self._output_here = job.source.size * context.host.ranks // context.net.size
        memory = UNLIMITED
        if job.memory.may_spill:
            self._free = resources.free_memory() - job.sink.memory_taken(self._output_here)
            memory = job.memory.cap or resources.default_memory(self._free, context.host.ranks)
        offer = np.array([-memory, context.workers.threads, bool(job.memory.cap)])
        least_memory, self._threads, self.is_capped = context.net.allreduce(offer, np.maximum).tolist()
        self._memory = -least_memory

    def sizes(self, crowding: float = USUAL_CROWDING) -> Sizes:
        job, typical = self._job, self._job.format.typical
        records = -(-job.source.size // typical.record_size)
        overhead = job.format.overhead(job.is_tagged)
        return plan_sizes(records, typical, job.scheme, self._threads, self._memory, crowding, overhead)

    def require_spill_space(self, sizes: Sizes) -> None:
        """Collective. Refuse now what wouldn't fit, or say what will be spilled."""
        if not sizes.spill:
            return
        job, ranks_here, tmp = self._job, self._job.context.host.ranks, self._job.memory.tmp
        where = f"in {tmp}" if tmp else f"beside {job.sink.name}"
        with_output = os.stat(job.spill_directory).st_dev == os.stat(job.sink.directory).st_dev
        needed = sizes.spill * ranks_here + self._output_here * with_output
        spare_memory = self._free - sizes.memory * ranks_here + self._output_here * with_output
        shown_as = where + " with the output" * bool(tmp and with_output)
        resources.require_spill_space(job.spill_directory, shown_as, needed, spare_memory)
        # Other hosts may share the output's file system.
        job.sink.require_space(job.source.size // job.scheme.ranks + sizes.spill * with_output)
        job.context.console.say(
            f"Each rank has {format_size(self._memory)} of memory, and spills about {format_size(sizes.spill)} {where}."
        )
