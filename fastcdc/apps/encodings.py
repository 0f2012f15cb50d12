"""Telling from a text's first bytes how it was saved."""

import codecs
import re

from fastcdc._errors import FastcdcError, UsageError

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_WIDE = tuple(name for name in UNICODE if name != "utf-8")
# In these the meaning of a byte depends on the bytes before it, so a file has no place to cut.
STATEFUL = re.compile(r"iso2022.*|utf-7|hz|idna|punycode|.*escape")
# ISO 2022 has only ASCII's bytes, so just its escapes tell it from UTF-8.
_SHIFTS = {b"\x1b$B": "iso2022_jp", b"\x1b$@": "iso2022_jp", b"\x1b$)C": "iso2022_kr"}
_ISO_2022 = re.compile(b"|".join(map(re.escape, _SHIFTS)))
BLANKS = " \t\n\r"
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
    return bool(text) and not _CONTROLS.search(text) and (text.isascii() or any(blank in text for blank in BLANKS))


def _is_surely_wide(head: bytes, encoding: str) -> bool:
    """Plain text with a stray NUL also decodes as UTF-16: its pairs of letters become Chinese characters."""
    text = _decoded(head, encoding)
    if len(_ALPHABETIC.findall(text)) >= 0.75 * len(text):
        return True
    # Real Chinese and Korean have many bytes that no plain text has. Japanese has fewer, but it has its syllables.
    odd_bytes = len(_NOT_PLAIN.findall(head.decode(errors="replace")))
    is_japanese = odd_bytes > 0 and len(_KANA.findall(text)) >= len(text) / 4
    return (is_japanese or odd_bytes >= len(head) / 8) and not _PRIVATE.search(text)


def detect_encoding(head: bytes, wanted: str | None) -> tuple[str, int]:
    """The encoding, and the length of the byte-order mark, which overrules `wanted`."""
    for encoding in UNICODE:
        if head.startswith(mark := "\ufeff".encode(encoding)):
            return encoding, len(mark)
    if b"\0" in head and wanted in (None, "utf-16", "utf-32"):
        fitting = [name for name in _WIDE if name.startswith(wanted or "") and _reads_as(head, name)]
        if len(fitting) == 1 and (wanted or _is_surely_wide(head, fitting[0])):
            return fitting[0], 0
    return (f"{wanted}-le" if wanted in ("utf-16", "utf-32") else wanted or "utf-8"), 0


def check_not_shifted(head: bytes, path: str) -> None:
    """For a text whose encoding the user didn't name."""
    if head.isascii() and b"\0" not in head and (shift := _ISO_2022.search(head)):
        raise FastcdcError(f"{path} isn't UTF-8 text; name its encoding, as in --encoding {_SHIFTS[shift[0]]}")


def looks_like_utf8(head: bytes) -> bool:
    """Other encodings' accents and scripts are hardly ever valid UTF-8."""
    return not _decoded(head, "utf-8").isascii()
