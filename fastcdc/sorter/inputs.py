"""From a path and the user's flags to a source and its record format."""

from dataclasses import asdict, dataclass
from typing import Any

from fastcdc._types import PathLike
from fastcdc.engine.context import Context
from fastcdc.sorter.file_source import FileSource
from fastcdc.sorter.fixed_width import FixedWidth
from fastcdc.sorter.record_format import RecordFormat
from fastcdc.sorter.source import Source
from fastcdc.storage.dataset import open_dataset


@dataclass(frozen=True)
class RecordOptions:
    """What the user says about the records and their keys. None leaves it to the data."""

    record_size: int | None = None
    key_size: int | None = None
    key_offset: int | None = None


def open_input(context: Context, path: PathLike, options: RecordOptions) -> tuple[Source, RecordFormat[Any]]:
    """Collective."""
    dataset = open_dataset(context.net, path, context.console, **asdict(options))
    return FileSource(dataset), FixedWidth(dataset.layout)
