"""Finding the rows in each file of a text input: what follows its byte order mark and its header."""

import codecs
import os
import re

from fastcdc._console import Console
from fastcdc._errors import FastcdcError
from fastcdc.kernels.text_order import CR, LF, MAX_ROW_BYTES, Dialect
from fastcdc.net.network import Network
from fastcdc.storage.listing import InputFile
from fastcdc.storage.streams import SUFFIXES, SpooledFile, spool_blocks
from fastcdc.storage.text.columns import list_columns
from fastcdc.storage.text.encodings import as_utf8, wide_encoding
from fastcdc.storage.text.options import TextOptions
from fastcdc.storage.text.reader import Stretch
from fastcdc.storage.text.style import Style, column_names, detect_style, first_rows, mark_size, missing_ending

_OUTPUT_PART = re.compile(r"part-r-[0-9]{5,}")
_FIRST_PART = re.compile(r"part-r-0+")
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)
_HEAD_BYTES = 64 << 10


def open_parts(
    net: Network,
    files: dict[int, InputFile],
    options: TextOptions,
    tmp: str | None,
    console: Console,
    like: Style | None,
) -> tuple[Style, dict[int, Stretch]]:
    """Collective. `files` are those that this rank holds, by numbers that ascend over all of the input.

    `like` is for reading a sort's output: the style of its input.
    """
    # The first file sets the style, unless an editor has saved it empty but for a byte order mark.
    ranked = [(_is_bare_mark(file), number) for number, file in files.items()]
    _, first = min(filter(None, net.allgather(min(ranked, default=None))), default=(False, None))
    if first is None:
        dialect = Dialect(options.separator_byte() or (ord(",") if options.csv else None), options.csv)
        return Style(dialect, b"\n", b"", options.header_rows, None, None), {}
    own = None
    opened: dict[int, InputFile] = {}
    if first in files:
        encoding = like.encoding if like else wide_encoding(files[first])
        opened[first] = _as_bytes(net, files[first], encoding, tmp)
        own = files[first].path, _like(opened[first], like) if like else detect_style(opened[first], encoding, options)
    first_path, style = next(filter(None, net.allgather(own)))
    if style.dialect.ending == CR and not like:
        console.say(f"{first_path} has no LF: taking each CR for a line's end.")

    # The parts of a sort's own output are one text, of which only the first has the header and shows the encoding.
    is_output = all(_OUTPUT_PART.fullmatch(file.name) for file in files.values())
    later = [number for number in files if number != first]
    for number in later:
        if not is_output:
            _check_encoding(files[number], first_path, style)
        opened[number] = _as_bytes(net, files[number], style.encoding, tmp)
    if style.dialect.ending == LF and not like:
        suspects = net.gather(next((file.path for file in opened.values() if _is_one_line_with_crs(file)), None))
        if path := next(filter(None, suspects), None):
            console.warn(
                f"{path} counts as one line, since it ends in an LF. If the CRs within it end lines, remove that LF."
            )
    headers = {number: _header(file, style) for number, file in opened.items()}
    differing = [number for number in later if not _has_columns(headers[number], style)]
    # Several hosts may each bring such an output, with a first part of its own.
    continuing = {number for number in later if not _FIRST_PART.fullmatch(files[number].name)}
    offsets = {number: mark_size(file) + sum(map(len, headers[number])) for number, file in opened.items()}
    if any(net.allgather(is_output and bool(like or continuing.intersection(differing)))):
        offsets |= dict.fromkeys(continuing, 0) | ({first: len(style.top)} if first in opened else {})
        later, differing = ([number for number in some if number not in continuing] for some in (later, differing))
    elif later and first in opened and len(headers[first]) < style.header_rows:
        raise FastcdcError(f"{first_path} has fewer than the header's {style.header_rows} rows; complete or remove it")
    if differing and (options.csv or not all(re.match("[0-9]+(:|$)", key) for key in options.keys)):
        found = column_names(headers[differing[0]][-1], style.dialect)
        raise FastcdcError(
            f"the parts' headers differ: {first_path} has the columns {list_columns(style.columns or ())}, and "
            f"{opened[differing[0]].path} has {list_columns(found)}. Give all parts the same header or, if they "
            "have none, give --header 0"
        )
    for number in later:
        _check_ending(opened[number], first_path, style)
    return style, {number: _rows(file, style, offsets[number]) for number, file in opened.items()}


def _is_bare_mark(file: InputFile) -> bool:
    return file.size <= 4 and file.read(0, 4) in _MARKS and not _OUTPUT_PART.fullmatch(file.name)


def _is_one_line_with_crs(file: InputFile) -> bool:
    """As when an editor has added an LF to a file whose lines end in CR."""
    if file.size > MAX_ROW_BYTES + 2 or LF in file.read(0, _HEAD_BYTES).rstrip(b"\r\n"):
        return False
    text = file.read(0, file.size)
    line = text.rstrip(b"\r\n")
    return LF in text and LF not in line and CR in line


def refuse_false_archives(files: list[InputFile]) -> None:
    """A file that is named like an archive, but wasn't read as one, is damaged unless it holds plain text."""
    for file in files:
        kind = SUFFIXES.get(os.path.splitext(file.path)[1].lower())
        if kind and not isinstance(file, SpooledFile):
            head = file.read(0, _HEAD_BYTES)
            if not head or (re.search(rb"[\x00-\x08]", head) and not wide_encoding(file)):
                raise FastcdcError(
                    f"{file.path} is {'damaged' if head else 'empty'}: it doesn't start as {kind} data does; "
                    "get a sound copy or, if it isn't compressed, rename it"
                )


def _as_bytes(net: Network, file: InputFile, encoding: str | None, tmp: str | None) -> InputFile:
    if not encoding:
        return file
    copy = spool_blocks(as_utf8(file, encoding), file.path, tmp, net.progress)
    net.cleanup.callback(copy.close)
    return copy


def _like(file: InputFile, style: Style) -> Style:
    mark = file.read(0, mark_size(file)) * style.top.startswith(file.read(0, mark_size(file)))
    return style._replace(top=mark + b"".join(_header(file, style)))


def _header(file: InputFile, style: Style) -> list[bytes]:
    return first_rows(file, style.dialect, style.line_ending, style.header_rows)


def _has_columns(header: list[bytes], style: Style) -> bool:
    return not header or style.columns in (None, column_names(header[-1], style.dialect))


def _rows(file: InputFile, style: Style, offset: int) -> Stretch:
    """What follows the file's first `offset` bytes."""
    size = max(file.size - offset, 0)
    return Stretch(file, offset, size, missing_ending(file, style.dialect, style.line_ending) if size else b"")


def _check_encoding(file: InputFile, first_path: str, style: Style) -> None:
    if (encoding := wide_encoding(file)) != style.encoding:
        names = [(name or "utf-8").upper() for name in (style.encoding, encoding)]
        raise FastcdcError(f"{first_path} is in {names[0]}, but {file.path} is in {names[1]}; save all parts alike")


def _check_ending(file: InputFile, first_path: str, style: Style) -> None:
    head = file.read(0, _HEAD_BYTES)
    if style.dialect.ending not in head and CR + LF - style.dialect.ending in head.rstrip(b"\r"):
        raise FastcdcError(
            f"the lines of {first_path} and {file.path} end differently, in one with a CR alone; save all parts alike"
        )
