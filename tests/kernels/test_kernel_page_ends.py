"""Vector code may load bytes beside those that it needs, but never from another page, which may not exist."""

import ctypes
import mmap
from random import Random

import numpy as np
import pytest

from fastcdc.kernels.layout import Layout
from fastcdc.kernels.partitioning import Dealer, Splitters
from fastcdc.kernels.text_order import Dialect, TextOrder
from fastcdc.kernels.text_partitioning import RunBuilder, TextSplitters
from fastcdc.kernels.text_sorting import TextSorter

PAGE = mmap.PAGESIZE


def fenced(data, at_end=True):
    """A copy that ends, or starts, at a page which it is fatal to touch."""
    room = len(data) + -len(data) % PAGE
    pages = np.frombuffer(mmap.mmap(-1, room + 2 * PAGE), np.uint8)
    for fence in (0, PAGE + room):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(pages.ctypes.data + fence), ctypes.c_size_t(PAGE), 0) == 0
    copy = pages[PAGE + (room - len(data)) * at_end :][: len(data)]
    copy[:] = np.frombuffer(data, np.uint8)
    return copy


def ints(*values):
    return np.array(values, np.int64)


@pytest.mark.parametrize("others", [1, 2, 80])
def test_lines_that_end_with_their_page(others):
    order, random = TextOrder(Dialect()), Random(others)
    for size in range(70):
        # Lines that tie with the last one, or nearly, make every comparison run to its end.
        keys = [b"x" * size + random.choice([b"", b"a", b"y" * 40]) for _ in range(others)] + [b"x" * size]
        text, builder = fenced(b"\n".join(keys) + b"\n"), RunBuilder()
        splitters = TextSplitters(order, [b"x" * size + b"z" * 40], ints(0))
        sizes = builder.classify(splitters, [(text, ints(0), ints(len(text)), ints(0), None)])[0]
        run, out = fenced(bytes(sizes.sum())), fenced(bytes(len(text)))
        builder.scatter(np.cumsum(sizes) - sizes, run)
        TextSorter(order).merge(run, run, np.zeros(1, np.uint8), ints(0), sizes[:, None].copy(), False, out)
        assert out.tobytes() == b"\n".join(sorted(keys)) + b"\n"


@pytest.mark.parametrize("at_end", [False, True])
@pytest.mark.parametrize("size", [64, 65, 100, 128, 200])
def test_records_that_start_or_end_with_their_page(size, at_end):
    records = np.random.default_rng(size).integers(0, 256, (60, size), np.uint8)
    dealer = Dealer(Splitters(Layout(size, 1), np.array([[128]], np.uint8), ints(0)), 0, len(records))
    pieces = [fenced(piece.tobytes(), at_end) for piece in np.split(records, range(3, 60, 3))]
    for piece in pieces:
        dealer.count(piece)
    out = fenced(bytes(records.size), at_end)
    dealer.aim(ints(0, dealer.histogram[0] * size), out)
    for piece in pieces:
        dealer.deal(piece)
    assert out.tobytes() == records[np.argsort(records[:, 0] >= 128, kind="stable")].tobytes()
