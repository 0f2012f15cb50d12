"""Where the key lies in a fixed-width record, and what type it has.

The kernels turn a key of any type into its *normalised key*: `key_size` bytes that compare, as unsigned bytes from
the left, the way the key should. They do so on the fly and never change a record. A key of raw bytes is its own.
"""

import dataclasses
import functools
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from fastcdc._errors import UsageError
from fastcdc._units import whole_number

MAX_RECORD_SIZE = 1 << 20
MAX_KEY_SIZE = 4096
#: Larger, because an array's key is the whole row unless the user names fields. csrc/keys.h has the same number.
MAX_TYPED_KEY_SIZE = 32768

#: "datetime" is an int64 whose lowest value means "not a time", as in NumPy's datetime64 and timedelta64.
Kind = Literal["bytes", "uint", "int", "float", "datetime"]
NUMBER_SIZES: dict[Kind, tuple[int, ...]] = {
    "int": (1, 2, 4, 8),
    "uint": (1, 2, 4, 8),
    "float": (2, 4, 8),
    "datetime": (8,),
}
# As key_kind and key_term are declared in csrc/keys.h.
_KERNEL_KINDS = ("uint", "int", "float", "datetime")
_TERM_LENGTH = 6


class KeyField(NamedTuple):
    offset: int
    kind: Kind
    size: int
    big_endian: bool = False
    descending: bool = False

    def __str__(self) -> str:
        """As --key takes it."""
        name = f"bytes{self.size}" if self.kind == "bytes" else f"{self.kind}{8 * self.size}"
        return f"{self.offset}:{name}{'be' * self.big_endian}{':desc' * self.descending}"

    def numbers(self) -> Iterator["KeyField"]:
        """The field itself or, for bytes, the big-endian unsigned numbers that compare as they do."""
        if self.kind != "bytes":
            yield self
            return
        offset, end = self.offset, self.offset + self.size
        for size in (8, 4, 2, 1):
            while end - offset >= size:
                yield KeyField(offset, "uint", size, True, self.descending)
                offset += size


@dataclass(frozen=True)
class Layout:
    """Records whose key is one stretch of raw bytes."""

    record_size: int = 100
    key_size: int = 10
    key_offset: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, whole_number(f"--{name.replace('_', '-')}", value))
        _check_record_size(self.record_size)
        if not 1 <= self.key_size <= MAX_KEY_SIZE:
            raise UsageError(f"--key-size must be 1 to {MAX_KEY_SIZE:,} bytes, not {self.key_size}")
        if self.key_offset < 0:
            raise UsageError(f"--key-offset must be 0 or more, not {self.key_offset}")
        if self.key_offset + self.key_size > self.record_size:
            raise UsageError(
                f"a key of {self.key_size} bytes at offset {self.key_offset} doesn't fit in a record of "
                f"{self.record_size} bytes; change --key-size, --key-offset or --record-size"
            )

    @property
    def fields(self) -> tuple[KeyField, ...]:
        """The key's fields, most significant first."""
        return (KeyField(self.key_offset, "bytes", self.key_size),)

    @property
    def row_size(self) -> int:
        """The bytes of the user's data that a record stands for."""
        return self.record_size

    @property
    def key_span(self) -> tuple[int, int]:
        """The offset and the length of the shortest stretch of a record that holds all of its key."""
        start = min(field.offset for field in self.fields)
        return start, max(field.offset + field.size for field in self.fields) - start


@dataclass(frozen=True)
class TypedLayout(Layout):
    """Records with any other key. Make one with `layout_of`. `key_offset` is the first field's."""

    typed_fields: tuple[KeyField, ...] = ()

    def __post_init__(self) -> None:
        _check_record_size(self.record_size)
        for field in self.fields:
            if field.size < 1 or (field.kind != "bytes" and field.size not in NUMBER_SIZES[field.kind]):
                raise UsageError(f"the key {field} has no such size")
            if not 0 <= field.offset <= self.record_size - field.size:
                raise UsageError(
                    f"the key {field} takes bytes {field.offset} to {field.offset + field.size - 1}, but a record "
                    f"has bytes 0 to {self.record_size - 1}; change --key or --record-size"
                )
        if not 1 <= self.key_size <= MAX_TYPED_KEY_SIZE or self.key_size != sum(field.size for field in self.fields):
            raise UsageError(f"the keys must take 1 to {MAX_TYPED_KEY_SIZE:,} bytes in all, not {self.key_size:,}")

    @property
    def fields(self) -> tuple[KeyField, ...]:
        return self.typed_fields

    @functools.cached_property
    def terms(self) -> "tuple[array[int], array[int]]":
        """For the kernels: the key's terms and each word's first term, as csrc/keys.h describes them."""
        terms, first_terms, start = array("q"), array("q"), 0
        for number in (number for field in self.fields for number in field.numbers()):
            for word in range(start // 8, (start + number.size - 1) // 8 + 1):
                if word == len(first_terms):
                    first_terms.append(len(terms) // _TERM_LENGTH)
                kind, place = _KERNEL_KINDS.index(number.kind), start - 8 * word
                terms.extend((number.offset, number.size, kind, number.big_endian, number.descending, place))
            start += number.size
        first_terms.append(len(terms) // _TERM_LENGTH)
        return terms, first_terms


@dataclass(frozen=True, eq=False)
class RowNumberLayout(TypedLayout):
    """Records that are the numbers of an array's rows, as int64, and whose keys lie in those rows."""

    rows: np.ndarray[Any, Any] = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        """`of` starts from a layout that has been checked."""

    @property
    def row_size(self) -> int:
        return int(self.rows[:1].nbytes)

    @classmethod
    def of(cls, rows: np.ndarray[Any, Any], layout: Layout) -> "RowNumberLayout":
        """`layout` describes a row as if its elements lay end to end. In `rows` they may have any strides."""
        if not len(rows) or layout.record_size != rows[:1].nbytes:
            raise ValueError("the layout doesn't describe these rows")
        fields = []
        for field in layout.fields:
            element, offset = divmod(field.offset, rows.itemsize)
            if offset + field.size > rows.itemsize:
                raise ValueError("a key's field spans elements")
            for length, stride in zip(rows.shape[:0:-1], rows.strides[:0:-1], strict=True):
                element, index = divmod(element, length)
                offset += index * stride
            fields.append(field._replace(offset=offset))
        return cls(8, layout.key_size, 0, tuple(fields), rows=rows)


def layout_of(record_size: int, fields: Sequence[KeyField]) -> Layout:
    """A plain Layout if the key is raw bytes, so that equal keys give equal layouts and take the fastest path."""
    key_size, first = sum(field.size for field in fields), fields[0]
    typed = TypedLayout(whole_number("--record-size", record_size), key_size, first.offset, tuple(fields))
    if len(fields) == 1 and first.kind == "bytes" and not first.descending and key_size <= MAX_KEY_SIZE:
        return Layout(record_size, key_size, first.offset)
    return typed


def _check_record_size(size: int) -> None:
    if not 1 <= size <= MAX_RECORD_SIZE:
        raise UsageError(f"--record-size must be 1 to {MAX_RECORD_SIZE:,} bytes, not {size}")
