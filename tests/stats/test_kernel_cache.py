"""A cached kernel is compiled again after a change to any source that it inlines."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dask_score

OUTER = """
import numpy as np
from dask_score.{compiled} import kernel
from dask_score.middle import scaled

@kernel("out")
def fill(out):
    out[0] = scaled(3.0)

out = np.zeros(1)
fill(out)
print(out[0])
"""
MIDDLE = """
from dask_score.{compiled} import inline
from dask_score.inner import FACTOR

@inline
def scaled(value):
    return FACTOR * value
"""


@pytest.mark.cluster
def test_a_constant_two_imports_away_is_part_of_the_key(tmp_path):
    package = tmp_path / "dask_score"
    shutil.copytree(Path(dask_score.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    compiled = ".".join(next(package.rglob("compiled.py")).relative_to(package).with_suffix("").parts)
    (package / "outer.py").write_text(OUTER.format(compiled=compiled))
    (package / "middle.py").write_text(MIDDLE.format(compiled=compiled))

    def result(factor):
        (package / "inner.py").write_text(f"FACTOR = {factor}\n")
        command = [sys.executable, "-B", "-c", "import dask_score.outer"]
        return float(subprocess.run(command, cwd=tmp_path, check=True, capture_output=True).stdout)

    assert result(2.0) == 6.0 and list(package.glob("__pycache__/outer.fill*"))
    assert result(5.0) == 15.0
