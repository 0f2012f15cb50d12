"""Arrays of awkward values of every type that can be a key, and NumPy as the oracle for their order."""

import numpy as np

ONE_BYTE_ORDER = ["?", "i1", "u1", "S1", "S3", "S19"]
TWO_BYTE_ORDERS = ["i2", "i4", "i8", "u2", "u4", "u8", "f2", "f4", "f8", "M8[ns]", "m8[D]", "U1", "U5"]
TYPES = ONE_BYTE_ORDER + [order + name for name in TWO_BYTE_ORDERS for order in "<>"]


def awkward_values(rng, dtype, count, distinct=None):
    """Random bits, small numbers and extremes. With `distinct`, only that many different ones."""
    dtype = np.dtype(dtype)
    native, size = dtype.newbyteorder("="), dtype.itemsize
    if distinct:
        return awkward_values(rng, dtype, distinct)[rng.integers(0, distinct, count)]
    if dtype.kind == "b":
        return rng.integers(0, 2, count).astype(bool)
    if dtype.kind == "S":
        return rng.choice(np.array([0, 0, 0, 1, 97, 127, 128, 255], np.uint8), count * size).view(dtype)
    if dtype.kind == "U":
        letters = np.array([0, 0, 97, 255, 256, 0xFFFF, 0x10000, 0x10FFFF], f"{dtype.str[0]}u4")
        return letters[rng.integers(0, len(letters), count * size // 4)].view(dtype)
    sign, unsigned = 1 << (8 * size - 1), np.dtype(f"u{size}")
    # As floats: zeros, subnormals, the largest numbers, infinities and NaNs, each with both signs.
    magnitudes = [0, 1, 2, sign - 1, sign - 2]
    if dtype.kind == "f":
        infinity, tiny = np.array([np.inf, np.finfo(native).tiny], native).view(unsigned).tolist()
        magnitudes += [infinity - 1, infinity, infinity + 1, tiny - 1, tiny]
    extremes = np.array(magnitudes + [sign + magnitude for magnitude in magnitudes], unsigned)
    small = rng.integers(-300, 300, count).astype(native if dtype.kind == "f" else unsigned).view(unsigned)
    choices = [np.frombuffer(rng.bytes(count * size), unsigned), small, rng.choice(extremes, count)]
    return np.choose(rng.integers(0, 3, count), choices).astype(dtype.str[0].replace("|", "=") + f"u{size}").view(dtype)


def awkward_table(rng, types, count, size=None):
    """Fields f0, f1, ... at odd offsets. Random bytes pad them, so that equal keys can be told apart."""
    offsets = np.cumsum([1] + [np.dtype(name).itemsize + int(rng.integers(0, 3)) for name in types]).tolist()
    names, size = [f"f{i}" for i in range(len(types))], size or offsets[-1] + 4
    dtype = np.dtype({"names": names, "formats": types, "offsets": offsets[:-1], "itemsize": size})
    table = np.frombuffer(bytearray(rng.bytes(count * size)), dtype)
    for name in names:
        table[name] = awkward_values(rng, dtype[name], count, rng.choice([0, 3, 40]) if len(types) > 1 else 0)
    return table


def expected_order(columns, descending=None):
    """By NumPy's lexsort, which can't descend: a descending column is replaced by its negated ranks."""
    keys = []
    for column, turned in zip(columns, descending or [False] * len(columns), strict=True):
        column = column.astype(column.dtype.newbyteorder("="))
        if turned:
            present = column == column
            ranks = np.ones(len(column), np.int64)
            ranks[present] = -np.unique(column[present], return_inverse=True)[1]
            column = ranks
        keys.append(column)
    return np.lexsort(keys[::-1])


def row_bytes(array):
    """Each row's bytes, with the padding that NumPy's own copies leave out."""
    whole = np.ascontiguousarray(np.asarray(array).view(f"V{array.itemsize}"))
    return whole.reshape(-1).view(np.uint8).reshape(len(array), array.itemsize * int(np.prod(array.shape[1:])))
