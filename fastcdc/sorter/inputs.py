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
) -> Input:
    """Collective. A stream or an archive is first copied into `tmp`.

    With `any_ranks`, each rank need only be able to read the source's `share`. `like` is the input that `path` was
    sorted from, which is then read the same way.
    """
    if options.separator is not None or options.header is not None:
        raise UsageError("--separator and --header are for text; add --lines or --csv")
    if options.keys or options.reverse or options.is_text or options.local:
        raise NotImplementedError
    if like and like.source.scheme:
        layout = like.format.typical
        options = replace(
            options, record_size=layout.record_size, key_size=layout.key_size, key_offset=layout.key_offset
        )
    sizes = options.record_size, options.key_size, options.key_offset
    flags = dict(zip(("record_size", "key_size", "key_offset"), sizes, strict=True))
    dataset = open_dataset(context.net, path, context.console, any_ranks=any_ranks, **flags)
    return Input(FileSource(dataset), FixedWidth(dataset.layout), options)
