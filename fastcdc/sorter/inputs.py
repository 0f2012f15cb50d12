"""From a path and the user's flags to a source and its record format."""

from dataclasses import replace
from typing import Any, NamedTuple

from fastcdc._errors import UsageError
from fastcdc._types import PathLike
from fastcdc.engine.context import Context
from fastcdc.sorter.file_source import FileSource
from fastcdc.sorter.fixed_width import FixedWidth
from fastcdc.sorter.record_format import RecordFormat
from fastcdc.sorter.record_options import RecordOptions
from fastcdc.sorter.source import Source
from fastcdc.storage.dataset import open_dataset
from fastcdc.storage.placed import PlacedDataset


class Input(NamedTuple):
    source: Source
    format: RecordFormat[Any]
    #: The user's, with what a placement remembers.
    options: RecordOptions


def open_input(
    context: Context,
    path: PathLike,
    options: RecordOptions,
    *,
    any_ranks: bool = False,
    tmp: str | None = None,
    like: Input | None = None,
    verify: bool = False,
) -> Input:
    """Collective. A stream or an archive is first copied into `tmp`.

    With `any_ranks`, each rank need only be able to read the source's `share`. `like` is the input that `path` was
    sorted from, which is then read the same way. With `verify`, every copy of the input is checked first.
    """
    if options.separator is not None or options.header is not None:
        raise UsageError("--separator and --header are for text; add --lines or --csv")
    if options.is_text:
        raise NotImplementedError
    if like and like.source.placement and not like.source.placement.format.array:
        layout = like.format.typical
        options = replace(options, record_size=layout.record_size)
        if not options.keys:
            options = replace(options, key_size=layout.key_size, key_offset=layout.key_offset)
    dataset = open_dataset(
        context.net,
        path,
        context.console,
        record_size=options.record_size,
        key_size=options.key_size,
        key_offset=options.key_offset,
        keys=options.keys,
        reverse=options.reverse,
        local=options.local,
        any_ranks=any_ranks,
        verify=verify,
        tmp=tmp,
    )
    source = FileSource(dataset)
    if isinstance(dataset, PlacedDataset):
        source.placement, source.bad_copies = dataset.placement, tuple(dataset.bad_copies)
        options = options.completed(dataset.placement.format.remembered())
    return Input(source, FixedWidth(dataset.layout), options)
