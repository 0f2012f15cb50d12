"""Keys and values of `map_reduce_by_key` as bytes: MessagePack, with extensions for the types that it lacks.

Equal values of equal types give equal bytes on every rank. Pickle doesn't promise that: its bytes depend on which
objects happen to be shared.
"""

from typing import Any, TypeAlias

import msgpack
import numpy as np

from fastcdc.mapreduce.serialization import BadValueError, lost_as_plain_array, pack_value, unpack_value

Key: TypeAlias = str | bytes | int | tuple["Key", ...]

# Extension codes. An array without axes needs its own, or it would come back as a scalar.
_TUPLE, _NUMERIC, _WITHOUT_AXES = 0, 1, 2
# A file's name may hold lone surrogates.
_TEXT_ERRORS = "surrogatepass"
# MessagePack's own tuples would come back as lists. Ours are lists that start with this mark.
_TUPLE_MARK = msgpack.ExtType(_TUPLE, b"")
_STARTS_TUPLE = object()
#: Keys of these types need no checking or converting.
PLAIN_KEYS = frozenset({str, bytes, int})


def plain_key(key: object) -> Key:
    """Keys that are equal in Python must have the same bytes, or their values would go to different ranks."""
    if isinstance(key, tuple):
        return tuple([part if type(part) in PLAIN_KEYS else plain_key(part) for part in key])
    if isinstance(key, str):
        return str.__str__(key)
    if isinstance(key, bytes):
        return bytes(key)
    if isinstance(key, int | np.integer) and not isinstance(key, bool | np.timedelta64):
        return int(key)
    remedy = "use a tuple" if isinstance(key, list) else "convert it"
    raise BadValueError(f"keys must be strings, bytes, integers or tuples of them, not {type(key).__name__}; {remedy}")


def key_order(key: Key) -> tuple[int, Any]:
    """For sorting keys of mixed types: integers, then strings, bytes and tuples."""
    if isinstance(key, tuple):
        return 3, tuple(map(key_order, key))
    return (int, str, bytes).index(type(key)), key


def _extend(value: object) -> object:
    """What MessagePack packs in place of a value that it has no exact type for."""
    if type(value) is tuple:
        return [_TUPLE_MARK, *value]
    if isinstance(value, np.str_ | np.bytes_):
        return value.item()
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        loss = f"a {type(value).__name__} would come back as a plain array, so call numpy.asarray on it"
        raise BadValueError(lost_as_plain_array(value) or loss)
    if isinstance(value, np.ndarray | np.generic) or type(value) is int:
        code = _WITHOUT_AXES if isinstance(value, np.ndarray) and not value.ndim else _NUMERIC
        return msgpack.ExtType(code, pack_value(value))
    remedy = "convert it"
    if isinstance(value, set | frozenset):
        remedy = "its order differs from rank to rank, so call sorted() on it"
    elif base := next((base for base in (dict, list, tuple, int, float) if isinstance(value, base)), None):
        remedy = f"it would come back as a plain {base.__name__}, so call {base.__name__}() on it"
    raise BadValueError(
        "values must be strings, bytes, integers, floats, None, tuples, lists, dicts or NumPy arrays, "
        f"not {type(value).__name__}; {remedy}"
    )


def _restore(code: int, data: bytes) -> object:
    if code == _TUPLE:
        return _STARTS_TUPLE
    return np.array(unpack_value(data)) if code == _WITHOUT_AXES else unpack_value(data)


def _list_or_tuple(items: list[Any]) -> object:
    return tuple(items[1:]) if items and items[0] is _STARTS_TUPLE else items


def new_packer() -> Any:
    """Its `pack` returns one value's bytes. Each thread needs its own."""
    return msgpack.Packer(default=_extend, strict_types=True, unicode_errors=_TEXT_ERRORS, buf_size=1024)


def unpack(packed: bytes) -> Any:
    return msgpack.unpackb(
        packed, ext_hook=_restore, list_hook=_list_or_tuple, strict_map_key=False, unicode_errors=_TEXT_ERRORS
    )


def list_header(items: int) -> bytes:
    """MessagePack's bytes for the start of a list. The packed items follow it."""
    return bytes([0x90 + items]) if items < 16 else b"\xdd" + items.to_bytes(4, "big")
