"""Word counts as CSV or JSON."""

import json
import os
import re
from collections.abc import Mapping

from fastcdc._errors import UsageError
from fastcdc._types import PathLike

FORMATS = ("csv", "json")
_CSV_HEADER = "file,word,count\n"
# What makes a spreadsheet evaluate a cell, and the apostrophe that stops it, so that it can be told from a word's own.
_FORMULA_START = re.compile("[=+\\-@＝＋－＠']")
_BEFORE_FORMULA = re.compile(f" (?={_FORMULA_START.pattern})")


def choose_format(format: str | None, output: PathLike | None) -> str:
    if format is None:
        return "json" if os.fspath(output or "").lower().endswith(".json") else "csv"
    if format not in FORMATS:
        raise UsageError(f"--format must be {' or '.join(FORMATS)}, not {format!r}")
    return format


def may_hold_counts(path: PathLike) -> bool:
    """Whether an existing file could be an earlier output, which is all that --overwrite replaces."""
    if os.fspath(path).lower().endswith((".csv", ".json")):
        return True
    with open(path, "rb") as file:
        head = file.read(len(_CSV_HEADER))
    return not head or head.startswith((_CSV_HEADER.encode(), b'{\n "', b"{}\n"))


def _csv_rows(file: str, counts: Mapping[str, int]) -> str:
    """Text is always quoted: a spreadsheet that splits at semicolons would otherwise find a formula in `a;=b`."""
    name = ("'" * bool(_FORMULA_START.match(file) or file[:1].isspace()) + file).replace('"', '""')
    # No word has a space, so all are escaped at once. That is several times as fast as the csv module.
    words = _BEFORE_FORMULA.sub(" '", " ".join(["", *counts])).replace('"', '""').split(" ")[1:]
    return "".join([f'"{name}","{word}",{count}\n' for word, count in zip(words, counts.values(), strict=True)])


def format_counts(counts: Mapping[str, Mapping[str, int]], format: str) -> bytes:
    if format == "json":
        text = json.dumps(counts, ensure_ascii=False, indent=1) + "\n"
    else:
        text = "".join([_CSV_HEADER, *(_csv_rows(file, words) for file, words in counts.items())])
    # A file's name may not be Unicode. Its escapes are valid JSON too.
    return text.encode(errors="backslashreplace")
