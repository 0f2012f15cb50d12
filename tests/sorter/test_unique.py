"""--unique, against the first record of each key in a plain stable sort."""

import numpy as np
import pytest
from distributions import make_records
from helpers import on_threads, read_output, stable_sort

from fastcdc import sort_dataset


@pytest.mark.parametrize("seed", range(10))
def test_the_first_record_of_each_key_is_kept(seed, tmp_path):
    ranks, coded = [(1, False), (3, False), (4, True)][seed % 3]
    key_size = [10, 1, 2][seed // 2 % 3]
    records = make_records(["equal", "few", "uniform", "hot", "reversed"][seed % 5], [30_000, 3][seed == 7], seed=seed)
    records.tofile(tmp_path / "in")
    options = {"key_size": key_size, "memory": [None, "1M"][seed % 2], "single_file": seed % 4 < 2, "coded": coded}
    report = on_threads(
        ranks, lambda comm: sort_dataset(tmp_path / "in", tmp_path / "out", unique=True, comm=comm, **options)
    )[0]
    firsts = {}
    for row in stable_sort(records, key_size):
        firsts.setdefault(row[:key_size].tobytes(), row.tobytes())
    assert read_output(tmp_path / "out") == b"".join(firsts.values())
    assert (report["records"], sum(report["partition_records"])) == (len(records), len(firsts))


def test_an_empty_input_stays_empty(tmp_path):
    np.empty(0).tofile(tmp_path / "in")
    on_threads(2, lambda comm: sort_dataset(tmp_path / "in", tmp_path / "out", unique=True, comm=comm))
    assert read_output(tmp_path / "out") == b""
