"""Word counts as CSV or JSON."""

import csv
import io
import json
import os
from collections.abc import Mapping

from fastcdc._errors import UsageError
from fastcdc._types import PathLike

FORMATS = ("csv", "json")
# What makes a spreadsheet evaluate a cell, and the apostrophe that stops it, so that it can be told from a word's own.
_FORMULA_STARTS = tuple("=+-@＝＋－＠'")


def choose_format(format: str | None, output: PathLike | None) -> str:
    if format is None:
        return "json" if os.fspath(output or "").lower().endswith(".json") else "csv"
    if format not in FORMATS:
        raise UsageError(f"--format must be {' or '.join(FORMATS)}, not {format!r}")
    return format


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) or cell[:1].isspace() else cell


def format_counts(counts: Mapping[str, Mapping[str, int]], format: str) -> bytes:
    text = io.StringIO()
    if format == "json":
        json.dump(counts, text, ensure_ascii=False, indent=1)
        text.write("\n")
    else:
        text.write("file,word,count\n")
        # Always quoted: a spreadsheet that splits at semicolons would otherwise find a formula in `a;=b`.
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for file, words in counts.items():
            name = _as_text(file)
            writer.writerows((name, _as_text(word), count) for word, count in words.items())
    # A file's name may not be Unicode. Its escapes are valid JSON too.
    return text.getvalue().encode(errors="backslashreplace")
