"""What the user says about a text input."""

import re
from dataclasses import dataclass

from fastcdc._errors import UsageError

_SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "\\0": "\0"}


@dataclass(frozen=True)
class TextOptions:
    """The flags of the same names. None leaves it to the data, or to the default."""

    csv: bool = False
    separator: str | None = None
    header: int | None = None
    keys: tuple[str, ...] = ()
    reverse: bool = False

    @property
    def header_rows(self) -> int:
        return int(self.csv if self.header is None else self.header)

    @property
    def has_named_key(self) -> bool:
        return not all(re.match("[0-9]+(:|$)", key) for key in self.keys)

    def separator_byte(self) -> int | None:
        if self.separator is None:
            return None
        character = _SEPARATOR_NAMES.get(self.separator, self.separator)
        if not isinstance(character, str) or len(character) != 1 or not character.isascii():
            raise UsageError(f"--separator must be one ASCII character, or \\t for a tab, not {self.separator!r}")
        if character in "\r\n" or (self.csv and character == '"'):
            raise UsageError(f"--separator can't be {character!r}, which has a meaning of its own; choose another")
        return ord(character)
