"""The intrinsics that reach past Numba's documented interface."""

import numba
import numpy as np

from dask_score.stats.kernels.compiled import ahead, at, inline, interleaved, item_bytes, use_widest_vectors


@inline
def double(i, row):
    row[i] *= 2


def test_pointers_follow_the_strides_and_the_hints_reach_llvm():
    @numba.njit
    def double_the_end_of_a_row(matrix, row):
        use_widest_vectors()
        interleaved(double, matrix.shape[1] - 1, (ahead(at(matrix, row), 1),))
        return item_bytes(matrix)

    whole = np.ones((3, 100), np.float32)
    assert double_the_end_of_a_row(whole[:, :70], 1) == 4
    assert np.argwhere(whole == 2).tolist() == [[1, column] for column in range(1, 70)]
    (code,) = double_the_end_of_a_row.inspect_llvm().values()
    assert '"prefer-vector-width"="512"' in code and "llvm.loop.isvectorized" in code
