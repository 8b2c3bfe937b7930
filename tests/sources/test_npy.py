"""A .npy file as the features of a job."""

import numpy as np
import pandas as pd
import pytest
from opening import column, names_of, open_job, read_block

from dask_score.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(9, 6))


@pytest.fixture
def folder(tmp_path):
    pd.DataFrame({"who": list("ihgfedcba"), "y": np.arange(9.0)}).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "ids.txt").write_text("\n".join("abcdefghi"))
    (tmp_path / "names.txt").write_text("\n".join("pqrstu"))
    return tmp_path


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("transpose", [False, True])
def test_a_job_reads_any_block_of_the_chosen_features(folder, order, transpose):
    np.save(folder / "x.npy", np.array(VALUES.T if transpose else VALUES, order=order))
    features = {"path": "x.npy", "transpose": transpose, "names": "names.txt", "id": "ids.txt", "exclude": ["p", "s"]}
    inputs = open_job(folder, features, {"path": "y.csv", "id": "who"})
    assert names_of(inputs.features) == list("qrtu")
    assert column(inputs.samples, "y") == list(range(8, -1, -1))
    np.testing.assert_array_equal(read_block(inputs.features), VALUES[:, [1, 2, 4, 5]])
    np.testing.assert_array_equal(read_block(inputs.features, range(2, 7), range(1, 3)), VALUES[2:7, [2, 4]])


def test_the_fingerprint_follows_the_values_and_the_names(folder):
    def fingerprint():
        return open_job(folder, {"path": "x.npy", "names": "names.txt"}, "y.csv").fingerprint

    np.save(folder / "x.npy", VALUES)
    seen = {fingerprint(), fingerprint()}
    np.save(folder / "x.npy", -VALUES)
    seen.add(fingerprint())
    (folder / "names.txt").write_text("\n".join("utsrqp"))
    assert len(seen | {fingerprint()}) == 3


@pytest.mark.parametrize(
    ("features", "samples", "message"),
    [
        ("x.npy", None, "holds no responses"),
        (["x.npy", "y.csv"], "y.csv", "cannot be one of a list"),
        ({"path": "x.npy", "array": "X"}, "y.csv", "features.array .* a NumPy file"),
        ({"path": "x.npy", "names": "ids.txt"}, "y.csv", "features.names: .* 9 entries, but .* 6 features"),
    ],
)
def test_mistakes_are_named(folder, features, samples, message):
    np.save(folder / "x.npy", VALUES)
    with pytest.raises(InputError, match=message):
        open_job(folder, features, samples)
