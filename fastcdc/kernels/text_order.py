"""How text is divided into rows and fields, and how its rows compare.

A row is a line with its ending or, in CSV, several lines if a quoted field holds line breaks.
"""

from dataclasses import dataclass
from typing import NamedTuple

#: Without the line ending.
MAX_ROW_BYTES = 16 << 20
MAX_KEYS = 32
LF, CR = b"\n\r"


class Dialect(NamedTuple):
    #: The byte between fields, or None for runs of spaces and tabs.
    separator: int | None = None
    #: Whether fields may be quoted, as in CSV.
    quoting: bool = False
    #: The last byte of every row. A CR before an LF belongs to the line ending.
    ending: int = LF


class TextKey(NamedTuple):
    #: From 0, or None for the whole row.
    field: int | None = None
    is_number: bool = False
    descending: bool = False


@dataclass(frozen=True)
class TextOrder:
    dialect: Dialect
    keys: tuple[TextKey, ...] = (TextKey(),)

    @property
    def copied_keys(self) -> tuple[TextKey, ...]:
        """The keys that must be made of a row's fields: none where a line, as it stands, is its own key."""
        is_whole_line = not self.dialect.quoting and [key[:2] for key in self.keys] == [(None, False)]
        return () if is_whole_line else self.keys

    @property
    def is_descending_line(self) -> bool:
        """Whether greater keys come first. A copied key's bytes always ascend, as they hold their own direction."""
        return not self.copied_keys and self.keys[0].descending


class BadRow(Exception):
    """The row that holds the byte at `position` can't be sorted. Whoever knows the files turns this into a message."""

    def __init__(self, position: int, key: int = 0) -> None:
        super().__init__(position, key)
        self.position, self.key = position, key


class LongRow(BadRow):
    pass


class BadNumber(BadRow):
    """`key` says which of the order's keys."""


class UnfinishedRow(BadRow):
    """The text ends within the row."""
