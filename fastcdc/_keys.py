"""Keys as users write them: FIELD[:TYPE][:desc]. What a field and a type mean depends on the input."""

from collections.abc import Container, Iterable
from typing import NamedTuple, SupportsIndex, TypeAlias

from fastcdc._errors import UsageError

#: The `key` keyword: one key, or several with the most significant first. A number is a FIELD.
Keys: TypeAlias = str | SupportsIndex | Iterable[str | SupportsIndex] | None

_DIRECTIONS = {"asc": False, "desc": True}


class Key(NamedTuple):
    field: str
    type: str | None
    descending: bool


def key_texts(keys: Keys) -> tuple[str, ...]:
    """The `key` keyword as the texts that --key would get."""
    if keys is None:
        return ()
    if isinstance(keys, set | frozenset):
        raise UsageError("a set of keys has no order; give a list, with the most significant key first")
    listed = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str | bytes) else [keys]
    for key in listed:
        if isinstance(key, bool) or not isinstance(key, str | SupportsIndex):
            raise UsageError(f"a key must be a field's name or number, not {key!r}")
    return tuple(map(str, listed))


def split_key(text: str, reverse: bool = False, names: Container[str] = ()) -> Key:
    """`reverse` turns the direction. `names` are the input's own fields, which may hold colons themselves."""
    field, kind, descending = text, None, False
    rest, colon, last = field.rpartition(":")
    if colon and field not in names and last.lower() in _DIRECTIONS:
        field, descending = rest, _DIRECTIONS[last.lower()]
        rest, colon, last = field.rpartition(":")
    if colon and field not in names:
        field, kind = rest, last
    if (not field and field not in names) or kind == "":
        raise UsageError(f"can't read --key {text!r}; write it as FIELD, FIELD:TYPE, FIELD:desc or FIELD:TYPE:desc")
    return Key(field, kind, descending != reverse)
