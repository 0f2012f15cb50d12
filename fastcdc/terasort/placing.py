"""Giving each rank's host just the files that it maps."""

import os
import time

from fastcdc._console import Console
from fastcdc._types import PathLike
from fastcdc._units import format_size
from fastcdc.coding.choice import choose_scheme
from fastcdc.net.agreement import check_same
from fastcdc.net.job import job
from fastcdc.net.local import local_ranks
from fastcdc.storage.dataset import open_dataset
from fastcdc.storage.placement import PlacementWriter


def place_dataset(
    input: PathLike,
    directory: PathLike,
    *,
    coded: bool = False,
    scheme: str | None = None,
    replication: int | None = None,
    record_size: int | None = None,
    key_size: int | None = None,
    key_offset: int | None = None,
    overwrite: bool = False,
    sync: bool = True,
    comm: object = None,
    quiet: bool = True,
) -> None:
    """Copy `input`, which only rank 0 need see, into `directory` on every rank's host.

    A sort of `directory` on the same ranks takes its scheme from it and reads only local files.
    """
    began = time.perf_counter()
    with job(comm) as net:
        console = Console(net.rank, quiet)
        net.cleanup.callback(console.clear)
        chosen, note = choose_scheme(net.size, coded=coded, scheme=scheme, replication=replication)
        check_same(net, scheme=chosen)
        if note:
            console.say(note)
        source = None
        if net.rank == 0:
            alone = local_ranks(1)[0]
            net.cleanup.enter_context(alone.cleanup)
            source = open_dataset(
                alone, input, console, record_size=record_size, key_size=key_size, key_offset=key_offset, any_ranks=True
            )
        records, form = net.broadcast((source.records, source.format) if source else None)
        inputs = [input] if source else []
        writer = PlacementWriter(net, directory, chosen, records, form, overwrite=overwrite, sync=sync, inputs=inputs)
        size = format_size(records * form.layout.record_size)
        console.say(f"Placing {records:,} records ({size}) in {os.fspath(directory)}, {writer}.")
        writer.relay(source, console)
        if source:
            source.check_unchanged()
        writer.output.commit()
        console.say(f"Done in {time.perf_counter() - began:.2f} s.")
