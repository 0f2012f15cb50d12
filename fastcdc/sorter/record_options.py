"""What the user says about an input's records and their keys."""

from dataclasses import dataclass, replace
from typing import Any

from fastcdc._errors import UsageError
from fastcdc._keys import Keys, key_texts
from fastcdc._units import whole_number


@dataclass(frozen=True)
class RecordOptions:
    """None leaves it to the data. What depends on the data is checked when that is opened."""

    record_size: int | None = None
    key_size: int | None = None
    key_offset: int | None = None
    #: As --key takes them, most significant first.
    keys: tuple[str, ...] = ()
    reverse: bool = False
    unique: bool = False
    lines: bool = False
    csv: bool = False
    separator: str | None = None
    header: int | None = None
    #: Whether each host's input is its own share of the data.
    local: bool = False

    @classmethod
    def checked(cls, *, key: Keys = None, header: int | None = None, **others: Any) -> "RecordOptions":
        """From the public functions' keywords."""
        header = None if header is None else whole_number("--header", header)
        options = cls(keys=key_texts(key), header=header, **others)
        has_raw_key = options.key_size is not None or options.key_offset is not None
        if options.keys and has_raw_key:
            raise UsageError("--key contradicts --key-size and --key-offset; write those as --key OFFSET:bytesSIZE")
        if options.is_text and (has_raw_key or options.record_size is not None):
            raise UsageError(
                "--record-size, --key-size and --key-offset are for records of one width; "
                "with --lines or --csv, name a field in --key"
            )
        if header is not None and header < 0:
            raise UsageError(f"--header must be 0 or more, not {header}")
        return options

    @property
    def is_text(self) -> bool:
        return self.lines or self.csv

    @property
    def names_key(self) -> bool:
        return bool(self.keys) or self.key_size is not None or self.key_offset is not None

    def describe(self) -> dict[str, Any]:
        """What a placement remembers."""
        return {name: getattr(self, name) for name in ("keys", "reverse", "unique", "lines", "csv")}

    def completed(self, remembered: dict[str, Any]) -> "RecordOptions":
        """With what a placement remembers in place of what the user left out. A new key starts afresh."""
        switches = ["unique", "lines", "csv"] + ["reverse"] * (not self.names_key)
        options = replace(self, **{name: True for name in switches if remembered.get(name)})  # type: ignore[arg-type]
        return options if self.names_key else replace(options, keys=key_texts(remembered.get("keys")))
