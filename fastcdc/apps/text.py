"""Reading the words of any stretch of a text file, however it was saved."""

import codecs
import contextlib
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from fastcdc._errors import FastcdcError, UsageError
from fastcdc._types import PathLike
from fastcdc.storage.listing import InputFile, refresh

_BLOCK = 1 << 20
_PEEK = 4096
# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_WIDE = tuple(name for name in _MARKED if name != "utf-8")
# In these the meaning of a byte depends on the bytes before it, so a file has no place to cut.
_STATEFUL = re.compile(r"iso2022.*|utf-7|hz|idna|punycode|.*escape")
# ISO 2022 has only ASCII's bytes, so just its escapes tell it from UTF-8.
_SHIFTS = {b"\x1b$B": "iso2022_jp", b"\x1b$@": "iso2022_jp", b"\x1b$)C": "iso2022_kr"}
_ISO_2022 = re.compile(b"|".join(map(re.escape, _SHIFTS)))
_BLANKS = " \t\n\r"
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]")
# The alphabets, but for the two whose characters have a line feed as one of their bytes in UTF-16.
_ALPHABETIC = re.compile(r"[\x00-\u09ff\u0b00-\u1fff]")
_NOT_PLAIN = re.compile(r"[\x01-\x08\x0e-\x1f\ufffd]")
_KANA = re.compile(r"[\u3041-\u30ff]")
_PRIVATE = re.compile(r"[\ue000-\uf7ff]")


def check_encoding(encoding: str | None) -> str | None:
    """Python's name for it."""
    if encoding is None:
        return None
    try:
        " ".encode(encoding)
    except (LookupError, ValueError):
        raise UsageError(f"--encoding {encoding!r} is no text encoding; try cp1252, latin-1 or shift_jis") from None
    name = codecs.lookup(encoding).name
    return "utf-8" if name == "utf-8-sig" else name


def _decoded(head: bytes, encoding: str) -> str:
    """Without a last character that is cut short. Empty if `head` has another encoding."""
    try:
        return codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        return ""


def _reads_as(head: bytes, encoding: str) -> bool:
    """With the wrong width or byte order, text has neither blanks nor other ASCII, or it has NULs."""
    text = _decoded(head, encoding)
    return bool(text) and not _CONTROLS.search(text) and (text.isascii() or any(blank in text for blank in _BLANKS))


def _is_surely_wide(head: bytes, encoding: str) -> bool:
    """Plain text with a stray NUL also decodes as UTF-16: its pairs of letters become Chinese characters."""
    text = _decoded(head, encoding)
    if len(_ALPHABETIC.findall(text)) >= 0.75 * len(text):
        return True
    # Real Chinese and Korean have many bytes that no plain text has. Japanese has fewer, but it has its syllables.
    odd_bytes = len(_NOT_PLAIN.findall(head.decode(errors="replace")))
    is_japanese = odd_bytes > 0 and len(_KANA.findall(text)) >= len(text) / 4
    return (is_japanese or odd_bytes >= len(head) / 8) and not _PRIVATE.search(text)


def _detect(head: bytes, wanted: str | None) -> tuple[str, int]:
    """The encoding, and the length of the byte-order mark, which overrules `wanted`."""
    for encoding in _MARKED:
        if head.startswith(mark := "\ufeff".encode(encoding)):
            return encoding, len(mark)
    if b"\0" in head and wanted in (None, "utf-16", "utf-32"):
        fitting = [name for name in _WIDE if name.startswith(wanted or "") and _reads_as(head, name)]
        if len(fitting) == 1 and (wanted or _is_surely_wide(head, fitting[0])):
            return fitting[0], 0
    return (f"{wanted}-le" if wanted in ("utf-16", "utf-32") else wanted or "utf-8"), 0


@dataclass(frozen=True)
class TextFile:
    path: str
    encoding: str
    #: The text is bytes `start` to `end`.
    start: int
    end: int
    #: Not in the repr, which ranks compare: each host may have its own copy.
    source: InputFile = field(repr=False)

    @classmethod
    def inspect(cls, path: PathLike, encoding: str | None) -> "TextFile":
        path = os.fspath(path)
        refresh(path)
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise FastcdcError(f"{path} is a directory; name its files, as in {os.path.join(path, '*.txt')}")
        head = b""
        if stat.S_ISREG(status.st_mode):
            source = InputFile.at(path)
            with open(path, "rb") as file:
                head = file.read(_PEEK)
        if not stat.S_ISREG(status.st_mode) or (head and not status.st_size):
            raise FastcdcError(f"{path} is a pipe or a device, and ranks read parts of a file; save it to one first")
        if encoding is None and head.isascii() and b"\0" not in head and (shift := _ISO_2022.search(head)):
            raise FastcdcError(f"{path} isn't UTF-8 text; name its encoding, as in --encoding {_SHIFTS[shift[0]]}")
        return cls(path, *_detect(head, encoding), source.size, source)

    def is_misread_utf8(self) -> bool:
        """Judged by the first block. Other encodings' accents and scripts are hardly ever valid UTF-8."""
        if self.encoding in _MARKED:
            return False
        with open(self.path, "rb") as file:
            return not _decoded(file.read(_BLOCK), "utf-8").isascii()

    def _cut(self, file: BinaryIO, part: int, parts: int) -> int:
        """Where a part starts: at the first blank from its even share on. No character has a blank inside."""
        if part == 0:
            return self.start
        if part == parts or _STATEFUL.fullmatch(self.encoding):
            return self.end
        blanks = [blank.encode(self.encoding) for blank in _BLANKS]
        width, pattern = len(blanks[0]), re.compile(b"(?=%s)" % b"|".join(map(re.escape, blanks)))
        at = file.seek(self.start + (self.end - self.start) // width * part // parts * width)
        while block := file.read(min(_PEEK, self.end - at)):
            for match in pattern.finditer(block):
                if match.start() % width == 0:
                    return at + match.start()
            at += len(block)
        return self.end

    def words(self, part: int = 0, parts: int = 1) -> Iterator[list[str]]:
        """The words of one of `parts` stretches, a list at a time. A word is a run of anything but white space."""
        unfinished: list[str] = []
        for text in self._decode(part, parts):
            words = text.split()
            if words and not text[0].isspace():
                unfinished.append(words.pop(0))
            if unfinished and (words or text[-1].isspace()):
                yield ["".join(unfinished)]
                unfinished = []
            if words and not text[-1].isspace():
                unfinished = [words.pop()]
            yield words
        if unfinished:
            yield ["".join(unfinished)]

    def _decode(self, part: int, parts: int) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with open(self.path, "rb") as file:
            at, end = self._cut(file, part, parts), self._cut(file, part + 1, parts)
            file.seek(at)
            while at < end:
                block = file.read(min(_BLOCK, end - at))
                if not block:
                    raise self.source.changed("shrank")
                at += len(block)
                try:
                    text = decoder.decode(block, at == end)
                except UnicodeError:
                    raise self._unreadable() from None
                if "\0" in text:
                    raise self._unreadable()
                if at == self.end:
                    text = text.removesuffix("\x1a")  # the end-of-file mark of DOS, which `copy` still appends
                # Files that were joined have byte-order marks inside.
                if text := text.replace("\ufeff", ""):
                    yield text

    def _unreadable(self) -> FastcdcError:
        """Names the file's first fault, whichever part this rank was reading."""
        where, is_binary = "", False
        with contextlib.suppress(UnicodeError), open(self.path, encoding=self.encoding, errors=_MARK_FAULT) as file:
            line = 1
            while not where and (text := file.read(_BLOCK)):
                if fault := re.search("[\0\udc00-\udcff]", text):
                    line += text.count("\n", 0, fault.start())
                    where, is_binary = f" (byte 0x{ord(fault[0]) & 0xFF:02x} in line {line:,})", "\0" in text
                line += text.count("\n")
        remedy = "name its encoding, as in --encoding cp1252 or --encoding shift_jis, or save it as UTF-8"
        if is_binary:
            remedy = (
                "if it is compressed, a document or has stray NULs, save it as plain text; "
                "if it is UTF-16, add --encoding utf-16-le or utf-16-be"
            )
        return FastcdcError(f"{self.path} isn't {self.encoding.upper()} text{where}; {remedy}")


def _mark_fault(error: UnicodeError) -> tuple[str, int]:
    """Like surrogateescape, which fails on the ASCII bytes of broken UTF-16."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return chr(0xDC00 + error.object[error.start]), error.end


_MARK_FAULT = "fastcdc.mark-fault"
codecs.register_error(_MARK_FAULT, _mark_fault)
