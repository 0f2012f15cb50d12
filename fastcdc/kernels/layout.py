"""Where the key lies in a fixed-width record."""

from dataclasses import dataclass

from fastcdc._errors import UsageError
from fastcdc._units import whole_number

MAX_RECORD_SIZE = 1 << 20
MAX_KEY_SIZE = 4096


@dataclass(frozen=True)
class Layout:
    record_size: int = 100
    key_size: int = 10
    key_offset: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, whole_number(f"--{name.replace('_', '-')}", value))
        if not 1 <= self.record_size <= MAX_RECORD_SIZE:
            raise UsageError(f"--record-size must be 1 to {MAX_RECORD_SIZE:,} bytes, not {self.record_size}")
        if not 1 <= self.key_size <= MAX_KEY_SIZE:
            raise UsageError(f"--key-size must be 1 to {MAX_KEY_SIZE:,} bytes, not {self.key_size}")
        if self.key_offset < 0:
            raise UsageError(f"--key-offset must be 0 or more, not {self.key_offset}")
        if self.key_offset + self.key_size > self.record_size:
            raise UsageError(
                f"a key of {self.key_size} bytes at offset {self.key_offset} doesn't fit in a record of "
                f"{self.record_size} bytes; change --key-size, --key-offset or --record-size"
            )
