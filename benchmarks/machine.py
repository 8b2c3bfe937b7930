"""The hardware and the versions."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from dask_score.clusters.resources import granted_cores, granted_memory


def describe(_: Path) -> Iterator[str]:
    info = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", info)
    vectors = "AVX-512" if "avx512f" in info else "AVX2" if "avx2" in info else platform.machine()
    make = model[1] if model else "unknown make"
    yield f"{granted_cores()} cores of {make} ({vectors}), {granted_memory() / 2**30:.0f} GiB."
    packages = ("dask", "numba", "numpy", "scipy", "zarr", "pyarrow", "scikit-learn", "statsmodels")
    yield f"Python {platform.python_version()}, {', '.join(f'{name} {version(name)}' for name in packages)}."
