"""The two files that describe data held in several hosts' directories. docs/data.md gives their fields."""

import json
import re
from dataclasses import asdict, dataclass
from typing import Any

from fastcdc._errors import FastcdcError
from fastcdc.coding.choice import can_run
from fastcdc.coding.schemes import SCHEMES, Scheme
from fastcdc.kernels.layout import Layout
from fastcdc.storage.detection import Format

PLACEMENT = "_placement.json"
PART_LIST = "_parts.json"
VERSION = 1

# Sizes stay within int64, and a damaged rank count can't start an endless computation.
_MAX_BYTES = 1 << 62
_MAX_RANKS = 1 << 16


@dataclass(frozen=True)
class Placement:
    """One directory of a placement."""

    #: The same in all directories of one placement.
    id: str
    scheme: Scheme
    records: int
    format: Format
    #: The scheme's files that each piece in this directory holds, end to end.
    pieces: dict[str, list[int]]

    def encode(self) -> bytes:
        return _encode(
            "placement",
            id=self.id,
            scheme=self.scheme.name,
            ranks=self.scheme.ranks,
            replication=self.scheme.replication,
            records=self.records,
            **asdict(self.format.layout),
            line_ending=self.format.line_ending,
            pieces=self.pieces,
        )

    @classmethod
    def decode(cls, data: bytes, path: str) -> "Placement":
        fields = _Fields(data, path, "placement")
        sizes = [fields.number(name, 0, _MAX_BYTES) for name in ("record_size", "key_size", "key_offset")]
        try:
            layout = Layout(*sizes)
        except ValueError:
            raise fields.damaged("its record and key sizes don't fit") from None
        ending = None if fields.values.get("line_ending", 0) is None else fields.number("line_ending", 0, 255)
        scheme = _scheme(fields)
        pieces = fields.table("pieces", r"piece-[0-9]+")
        if not all(isinstance(files, list) for files in pieces.values()):
            raise fields.damaged("a piece has no list of files")
        held, file_count = [file for files in pieces.values() for file in files], scheme.file_count
        if not all(_is_number(file, 0, file_count - 1) for file in held) or len(set(held)) < len(held):
            raise fields.damaged("its pieces list a file twice, or one that the scheme lacks")
        records = fields.number("records", 0, _MAX_BYTES // layout.record_size)
        return cls(fields.text("id"), scheme, records, Format(layout, ending), pieces)


@dataclass(frozen=True)
class PartList:
    """All parts of an output that is spread over directories. Each directory has the same list."""

    id: str
    sizes: dict[str, int]

    def encode(self) -> bytes:
        return _encode("parts", id=self.id, parts=self.sizes)

    @classmethod
    def decode(cls, data: bytes, path: str) -> "PartList":
        fields = _Fields(data, path, "parts")
        sizes = fields.table("parts", r"part-[-a-z0-9]+")
        if not all(_is_number(size, 0, _MAX_BYTES) for size in sizes.values()) or sum(sizes.values()) > _MAX_BYTES:
            raise fields.damaged("a part's size is wrong")
        return cls(fields.text("id"), sizes)


def _encode(kind: str, **fields: object) -> bytes:
    lines = (
        f' "{name}": {json.dumps(value)}'
        for name, value in {"format": f"fastcdc-{kind}", "version": VERSION, **fields}.items()
    )
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _is_number(value: object, low: int, high: int) -> bool:
    return type(value) is int and low <= value <= high


class _Fields:
    def __init__(self, data: bytes, path: str, kind: str) -> None:
        self._path = path
        try:
            self.values = json.loads(data)
        except (ValueError, RecursionError):
            raise self.damaged("it isn't JSON") from None
        if not isinstance(self.values, dict) or self.values.get("format") != f"fastcdc-{kind}":
            raise self.damaged(f"its format isn't fastcdc-{kind}")
        if (version := self.number("version", 0, _MAX_BYTES)) != VERSION:
            raise FastcdcError(
                f"{path} has format version {version}, and this fastcdc reads version {VERSION}; "
                "use the fastcdc that wrote it, or make the data again"
            )

    def damaged(self, why: str) -> FastcdcError:
        return FastcdcError(f"{self._path} is damaged: {why}. Make the data again")

    def number(self, name: str, low: int, high: int) -> int:
        if not _is_number(self.values.get(name), low, high):
            raise self.damaged(f'"{name}" is missing or out of range')
        return int(self.values[name])

    def text(self, name: str) -> str:
        if not isinstance(value := self.values.get(name), str):
            raise self.damaged(f'"{name}" is missing or isn\'t text')
        return value

    def table(self, name: str, key_pattern: str) -> dict[str, Any]:
        """Its keys name files, so they must not lead out of the directory."""
        table = self.values.get(name)
        if not isinstance(table, dict) or not all(re.fullmatch(key_pattern, key) for key in table):
            raise self.damaged(f'"{name}" is missing or holds a wrong name')
        return table


def _scheme(fields: _Fields) -> Scheme:
    kind = SCHEMES.get(fields.text("scheme"))
    ranks = fields.number("ranks", 1, _MAX_RANKS)
    replication = fields.number("replication", 1, ranks)
    if kind is None or replication not in kind.replications(ranks) or not can_run(kind(ranks, replication)):
        raise fields.damaged("its scheme, ranks and replication don't fit together")
    return kind(ranks, replication)
