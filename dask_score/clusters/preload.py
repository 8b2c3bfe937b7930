"""Importing this loads what a worker will need. It starts no thread, since the fork server imports it."""

import distributed.http.worker  # noqa: F401
import numcodecs  # noqa: F401
import numpy as np
import pandas  # noqa: F401

import dask_score.engine.screening
import dask_score.sources.inputs  # noqa: F401
from dask_score.stats.kernels.elimination import direction

direction(np.ones((1, 1, 1)), np.ones((1, 1)))  # Numba sets itself up at its first kernel
