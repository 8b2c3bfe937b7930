import numpy as np
import pyarrow as pa
import pytest

from dask_score import scratch
from dask_score.scratch import Scratch, Shelves, Sorter


@pytest.mark.parametrize("seed", range(12))
def test_sorting_through_a_file_is_stable_and_holds_few_rows(seed, monkeypatch, tmp_path):
    monkeypatch.setattr(scratch, "_RUN_ROWS", 100)
    monkeypatch.setattr(scratch, "_SLICE_ROWS", 8)
    rng = np.random.default_rng(seed)
    keys = [rng.random(700), rng.choice([0, 1, np.inf], 700), np.arange(700.0)][seed % 3]
    table = pa.table({"key": keys, "name": [f"row {row}" for row in range(700)]})
    sorter = Sorter("key", Scratch(str(tmp_path), held_bytes=500), descending=seed % 2 == 1, stable=True)
    for rows in np.split(np.arange(700), np.sort(rng.integers(0, 700, 40))):
        sorter.add(table.take(rows))
    pieces = list(sorter.sorted())
    assert pa.concat_tables(pieces) == table.take(np.argsort(-keys if seed % 2 else keys, kind="stable"))
    assert max(map(len, pieces)) < 200


def test_dealt_rows_come_back_in_order_between_further_puts():
    shelves = Shelves(Scratch(held_bytes=20))
    for first in (0, 10, 20):
        values = first + np.arange(10)
        shelves.deal(values % 3 * 200, pa.table({"value": values}))
        assert pa.concat_tables(shelves.tables(200))["value"].to_pylist() == list(range(1, first + 10, 3))
    assert not list(shelves.tables(1))
