"""Sizes, rates and times as people write and read them."""

import random

import pytest

from fastcdc import UsageError
from fastcdc._tables import format_seconds, format_table
from fastcdc._units import format_size, parse_rate, parse_records, parse_size

NONSENSE = ["", " ", "G", "-1", "-1G", "1e9", "1,5G", "1.2.3G", "12X", "12 G B", "0x10", "nan", "١٢G", "9" * 5000]


@pytest.mark.parametrize(
    ("text", "size"),
    [
        *((text, 12 * 10**9) for text in ("12G", "12GB", "12g", "12gb", " 12 GB ", "12.G", "12_000M")),
        ("12GiB", 12 * 2**30),
        ("1.5G", 1_500_000_000),
        (".5k", 500),
        ("4.35G", 4_350_000_000),  # a float would give one less
        ("1.0009k", 1000),
        ("3T", 3 * 10**12),
        ("1PiB", 2**50),
        ("100B", 100),
        ("0", 0),
        (4096, 4096),
    ],
)
def test_size(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize(
    ("text", "record_size", "records"),
    [
        ("12G", 100, 120_000_000),
        ("1KiB", 100, 10),
        ("199B", 100, 1),
        ("1k", 8, 125),
        ("1000", 100, 1000),
        (1000, 8, 1000),
    ],
)
def test_a_unit_means_bytes_and_none_means_records(text, record_size, records):
    assert parse_records(text, record_size) == records


def test_a_fraction_of_a_record_is_refused():
    with pytest.raises(UsageError, match=r"add a unit, as in 1\.5G"):
        parse_records("1.5")


@pytest.mark.parametrize("text", ["100mbit", "100Mbit/s", "100 Mbps", "100Mb/s", "12.5MB/s", "0.1gbit", "100M", 1e8])
def test_rate(text):
    assert parse_rate(text) == 1e8


@pytest.mark.parametrize("rate", ["100MB", "100mb", "100", "0mbit", 0, -1e9, float("nan"), float("inf")])
def test_an_ambiguous_or_useless_rate_is_refused(rate):
    with pytest.raises(UsageError, match="like 100mbit"):
        parse_rate(rate)


@pytest.mark.parametrize("parse", [parse_size, parse_records, parse_rate])
@pytest.mark.parametrize("text", NONSENSE, ids=lambda text: ascii(text[:10]))
def test_nonsense_is_refused_with_an_example(parse, text):
    with pytest.raises(UsageError, match="write it like"):
        parse(text)


@pytest.mark.parametrize(
    ("size", "text"),
    [(0, "0 bytes"), (999, "999 bytes"), (1000, "1 kB"), (999_600, "1 MB"), (1_250_000, "1.25 MB"), (12e9, "12 GB")],
)
def test_format_size(size, text):
    assert format_size(size) == text


def test_a_printed_size_reads_back_to_three_digits():
    generator = random.Random(1)
    for _ in range(1000):
        size = int(10 ** generator.uniform(3, 17.9))
        assert parse_size(format_size(size)) == pytest.approx(size, rel=0.005)


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.0123, "0.012"), (0.9999, "1.00"), (9.999, "10.0"), (99.99, "100"), (1140.44, "1,140")]
)
def test_format_seconds(seconds, text):
    assert format_seconds(seconds) == text


def test_table_aligns_labels_left_and_figures_right():
    assert format_table([["job", "s"], ["a", "12.5"]]) == "job     s\na    12.5"
