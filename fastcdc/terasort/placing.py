"""Giving each rank's host just the files that it maps."""

import os
import time
from typing import TYPE_CHECKING

from fastcdc._console import Console
from fastcdc._keys import Keys
from fastcdc._types import PathLike
from fastcdc._units import format_size
from fastcdc.coding.choice import SchemeOptions
from fastcdc.net.agreement import check_same
from fastcdc.net.host import survey
from fastcdc.net.job import job
from fastcdc.sorter.record_options import RecordOptions
from fastcdc.storage.dataset import open_dataset
from fastcdc.storage.output_paths import directory_beside
from fastcdc.storage.placed import PlacedDataset
from fastcdc.storage.placement import PlacementWriter

if TYPE_CHECKING:
    from fastcdc.coding.scheme_files import TableSource


def place_dataset(
    input: PathLike,
    directory: PathLike,
    *,
    coded: bool = False,
    scheme: str | None = None,
    replication: int | None = None,
    scheme_file: "TableSource | None" = None,
    record_size: int | None = None,
    key_size: int | None = None,
    key_offset: int | None = None,
    key: Keys = None,
    reverse: bool = False,
    unique: bool = False,
    lines: bool = False,
    csv: bool = False,
    separator: str | None = None,
    header: int | None = None,
    local: bool = False,
    overwrite: bool = False,
    sync: bool = True,
    comm: object = None,
    quiet: bool = True,
) -> None:
    """Copy `input` into `directory` on every rank's host, from whichever hosts have it.

    Only rank 0 need see a plain `input`. It may also be a placement, an output spread over hosts or, with `local`,
    each host's own share. A sort of `directory` takes its scheme from it and reads only local files.
    """
    began = time.perf_counter()
    with job(comm) as net:
        console = Console(net.rank, quiet)
        net.cleanup.callback(console.clear)
        host = survey(net)
        options = RecordOptions.checked(
            record_size=record_size,
            key_size=key_size,
            key_offset=key_offset,
            key=key,
            reverse=reverse,
            unique=unique,
            lines=lines,
            csv=csv,
            separator=separator,
            header=header,
            local=local,
        )
        if options.is_text or separator is not None or header is not None:
            raise NotImplementedError
        chosen, note = SchemeOptions(coded, scheme, replication, scheme_file).choose(net.size)
        check_same(net, scheme=chosen, records=options)
        if note:
            console.say(note)
        source = open_dataset(
            net,
            input,
            console,
            record_size=record_size,
            key_size=key_size,
            key_offset=key_offset,
            keys=options.keys,
            reverse=reverse,
            local=local,
            any_ranks=True,
            rank_0_suffices=True,
            tmp=directory_beside(directory),
        )
        form = source.format._replace(switches=("unique",)) if unique else source.format
        writer = PlacementWriter(
            net, directory, chosen, source.records, form, overwrite=overwrite, sync=sync, inputs=[input]
        )
        amount = f"{source.records:,} records ({format_size(source.records * form.layout.record_size)})"
        console.say(f"Placing {amount} in {os.fspath(directory)}, with {host.ranks_on_hosts()}, {writer}.")
        placed = source.placement if isinstance(source, PlacedDataset) else None
        writer.fill(console, source.read, (source.segments.starts, source.segments.counts), read_once=not placed)
        source.check_unchanged()
        writer.commit(placed.checksums if placed else None)
        console.say(f"Done in {time.perf_counter() - began:.2f} s.")
