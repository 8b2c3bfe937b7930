"""`convert --transpose` tells the columns that describe features from the samples."""

import numpy as np
import pandas as pd
import pytest
from opening import names_of, open_input, read_block

import dask_score
from dask_score.conversion.store import convert
from dask_score.errors import InputError, ScreeningWarning

pytestmark = pytest.mark.filterwarnings("ignore::dask_score.ScreeningWarning")

RNG = np.random.default_rng(0)
SAMPLES = [f"s{number}" for number in range(12)]
LEVELS = RNG.normal(size=(30, 12)).round(3)
COUNTS = RNG.poisson(5, (30, 12))
GENES = [f"g{number}" for number in range(30)]
PLACES = list(range(1000, 31_000, 1000))
NUMBERS = RNG.permutation(900)[:30].tolist()

TABLES = {
    "usual names": ({"gene": GENES, "#CHROM": ["1"] * 29 + ["X"], "POS": PLACES}, LEVELS, "gene"),
    "a numeric ID": ({"Entrez_Gene_Id": NUMBERS, "chr": [7] * 30}, COUNTS, "Entrez_Gene_Id"),
    "before text": ({"marker": GENES, "weight": [0.5] * 30, "allele": ["A"] * 30}, COUNTS, "marker"),
    "whole among fractions": ({"symbol": GENES, "code": NUMBERS}, LEVELS, "symbol"),
    "ascending among counts": ({"symbol": GENES, "where": PLACES}, COUNTS, "symbol"),
    "nothing": ({"symbol": GENES}, COUNTS, "symbol"),
}


def save(path, leading, values):
    frame = pd.concat([pd.DataFrame(leading), pd.DataFrame(values, columns=SAMPLES)], axis=1)
    frame.to_csv(path, index=False) if path.suffix == ".csv" else frame.to_parquet(path, row_group_size=20)
    return path


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize("kind", TABLES)
def test_annotations_are_kept_and_are_no_samples(tmp_path, name, kind):
    leading, values, label = TABLES[kind]
    convert(save(tmp_path / name, leading, values), tmp_path / "out", transpose=True)
    opened = open_input(tmp_path / "out", exclude=[str(leading[label][3])], absent_chunks="error")
    kept = np.delete(np.arange(30), 3)
    assert opened.ids().to_pylist() == SAMPLES
    assert names_of(opened.features) == [str(leading[label][at]) for at in kept]
    np.testing.assert_array_equal(read_block(opened.features), values.T[:, kept])
    annotations = opened.features.annotations(1, 29)
    expected = {name: [column[at] for at in kept[1:]] for name, column in leading.items() if name != label}
    assert (annotations.to_pydict() if annotations else {}) == expected


def test_a_guess_is_told_and_can_be_overruled(tmp_path):
    source = save(tmp_path / "t.csv", {"symbol": GENES, "s": NUMBERS, "gc": LEVELS[:, 0]}, LEVELS)
    with pytest.warns(ScreeningWarning, match="took 's' to describe the features, and 'gc' for the first sample"):
        convert(source, tmp_path / "guessed", transpose=True)
    convert(source, tmp_path / "told", transpose=True, annotations=["gc"])
    assert open_input(tmp_path / "told").ids().to_pylist() == ["s", *SAMPLES]
    with pytest.raises(InputError, match="Add --transpose"):
        convert(source, tmp_path / "other", annotations=["gc"])


def test_annotations_reach_the_results_through_a_second_conversion(tmp_path):
    leading = {"gene": GENES, "position": PLACES, "status": ["known"] * 30}
    convert(save(tmp_path / "t.csv", leading, LEVELS), tmp_path / "first", transpose=True)
    convert(tmp_path / "first", tmp_path / "second")
    pd.DataFrame({"y": LEVELS[0]}).to_parquet(tmp_path / "y.parquet")
    job = {"features": tmp_path / "second", "samples": tmp_path / "y.parquet", "responses": {"y": "gaussian"}}
    found = dask_score.read_results(dask_score.run({**job, "output": tmp_path / "out", "report": False}))
    assert list(found.position) == PLACES and set(found.status_) == {"known"}


def test_genotypes_keep_their_missing_calls_and_their_places(tmp_path):
    (tmp_path / "g.bed").write_bytes(bytes([0x6C, 0x1B, 0x01, 0b11_10_01_00, 0b00_00_11_11]))
    (tmp_path / "g.bim").write_text("1 rs1 0 100 A G\nX rs2 0 200 C T\n")
    (tmp_path / "g.fam").write_text("".join(f"f {name} 0 0 1 2\n" for name in "abcd"))
    convert(tmp_path / "g.bed", tmp_path / "out")
    opened = open_input(tmp_path / "out")
    np.testing.assert_array_equal(read_block(opened.features).T, [[2, np.nan, 1, 0], [0, 0, 2, 2]])
    assert opened.features.annotations(0, 2)["chromosome"].to_pylist() == ["1", "X"]
    assert opened.ids().to_pylist() == list("abcd")
