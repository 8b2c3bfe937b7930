"""The loops of the one pass against NumPy, on tiles that are wider than the stretches in which they read a row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dask_score.stats.kernels import group_sums, moment_sums
from dask_score.stats.kernels.group_sums import Grouping
from dask_score.stats.kernels.products import new_panel
from dask_score.stats.kernels.risk_sums import count_up_to, efron_sums, relative_risks

ROWS = 21
WIDTHS = [1, 31, 33, 128, 129, 300, 513, 2100]


def tile(width, order):
    """Whole numbers, so that every order of summing is exact, with gaps in some columns; and d = x − shift."""
    rng = np.random.default_rng(width)
    values, shift = rng.integers(-9, 9, (ROWS, width)).astype(float, order=order), rng.integers(-2, 2, width) * 1.0
    values[rng.integers(0, ROWS, width)[::7], np.arange(width)[::7]] = np.nan
    return values, shift, np.nan_to_num(values - shift)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("width", WIDTHS)
def test_sums_within_groups(width, order):
    values, shift, d = tile(width, order)
    groups, multiplier, out = np.arange(ROWS) % 4, 1.0 + np.arange(ROWS), np.zeros((4, width))
    has_gap = Grouping(groups, 4).add_tile(out, values, shift, np.nan, multiplier)
    assert_array_equal(out, (np.eye(4)[groups].T * multiplier) @ d)
    assert_array_equal(has_gap, np.isnan(values).any(axis=0))


@pytest.mark.parametrize("run", [2, 3, 4, 5, 9, ROWS])
@pytest.mark.parametrize("width", [1, 33, 513])
def test_neighbours_of_one_group_with_samples_left_out_between_them(width, run):
    values, shift, d = tile(width, "C")
    groups, multiplier = np.arange(ROWS) // run, 1.0 + np.arange(ROWS)
    multiplier[[6, 13, 14]] = 0.0
    values[6] = np.inf
    out = np.zeros((ROWS, width))
    has_gap = Grouping(groups, ROWS).add_tile(out, values, shift, np.nan, multiplier)
    assert_array_equal(out, (np.eye(ROWS)[groups].T * multiplier) @ d)
    assert_array_equal(has_gap, np.isnan(values[multiplier > 0]).any(axis=0))


@pytest.mark.parametrize("dtype", ["f8", "f4", "i1"])
@pytest.mark.parametrize(("rows", "count", "width"), [(ROWS, 2**16, 33), (ROWS, 2**12, 513), (4400, 2100, 513)])
def test_sums_that_outgrow_the_cache_and_are_taken_in_pieces(rows, count, width, dtype):
    rng = np.random.default_rng(rows)
    values, shift = rng.integers(-9, 9, (rows, width)).astype(dtype), rng.integers(-2, 2, width) * 1.0
    values[rng.integers(0, rows, width)[::8], np.arange(width)[::8]] = 99
    groups, multiplier = count - 1 - rng.integers(0, rows // 4, rows), rng.integers(0, 9, rows) * 1.0
    out, expected = np.zeros((2, count, width))
    assert out.size > group_sums._CACHED_SUMS
    has_gap = Grouping(groups, count).add_tile(out, values, shift, 99.0, multiplier)
    np.add.at(expected, groups, multiplier[:, None] * np.where(values == 99, 0.0, values - shift))
    assert_array_equal(out, expected)
    assert_array_equal(has_gap, (values[multiplier > 0] == 99).any(axis=0))


@pytest.mark.parametrize("scale", [1e-250, 1e-3, 1.0, 1e150, 1e290])
def test_the_logarithms_of_efrons_denominators_at_any_scale(scale):
    rng = np.random.default_rng(0)
    risk, events = scale * rng.uniform(0.5, 2, 300), rng.integers(0, 5, 300)
    groups = zip(np.cumsum(risk), risk, events, strict=True)
    expected = sum(np.log(at_risk - k / tied * own) for at_risk, own, tied in groups for k in range(tied))
    assert_allclose(efron_sums(risk, events * 1.0, np.empty((5, 300))), expected, rtol=1e-13)


def test_relative_risks_overflow_as_numpys_do_and_leave_samples_out():
    eta = np.append(np.linspace(-600, 700, 41), [0.0, 720.0, np.nan, np.inf])
    used = np.arange(len(eta)) % 4 > 0
    with np.errstate(over="ignore"):
        assert_allclose(relative_risks(eta, used), np.where(used, np.exp(eta), 0.0), rtol=1e-15)


@pytest.mark.parametrize("size", [0, 1, 2, 3, 7, 8, 9, 100])
def test_the_search_among_event_times(size):
    ascending = np.arange(size) * 2.0
    values = np.append(np.random.default_rng(size).integers(-2, 2 * size + 2, 700), [-np.inf, np.inf])
    found = np.empty(len(values), np.intp)
    count_up_to(ascending, values, found)
    assert_array_equal(found, np.searchsorted(ascending, values, "right"))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("width", WIDTHS)
def test_sums_against_three_multipliers(width, order):
    values, shift, d = tile(width, order)
    multipliers = np.array([np.arange(ROWS) % 5 > 0, np.arange(ROWS) - 7, np.arange(ROWS) % 3], dtype=float)
    sums, by_rows = np.zeros((moment_sums.SUM_ROWS, width)), order == "C"
    panel = new_panel(ROWS, width) if by_rows else new_panel(width, ROWS)
    kernel = moment_sums.sum_by_rows if by_rows else moment_sums.sum_by_columns
    kernel(values if by_rows else values.T, shift, np.nan, multipliers, multipliers[2:], sums, None, None, panel)
    assert_array_equal(sums[moment_sums.LINEAR], multipliers @ d)
    assert_array_equal(sums[moment_sums.SQUARED], multipliers[:2] @ d**2)
    assert_array_equal(sums[moment_sums.HAS_GAP] > 0, np.isnan(values).any(axis=0))
    assert_array_equal((panel if by_rows else panel.T)[:ROWS, :width], d)


@pytest.mark.parametrize("width", [1, 31, 33, 129, 256])
def test_sums_over_a_narrow_strip_of_long_rows(width):
    values, shift, d = tile(600, "C")
    own, multipliers = slice(7, 7 + width), np.array([np.arange(ROWS) % 5 > 0, np.arange(ROWS) - 7], dtype=float)
    sums = np.zeros((moment_sums.SUM_ROWS, width))
    moment_sums.sum_by_rows(values[:, own], shift[own], np.nan, multipliers, None, sums, None, None, None)
    assert_array_equal(sums[moment_sums.LINEAR[:2]], multipliers @ d[:, own])
    assert_array_equal(sums[moment_sums.SQUARED[0]], multipliers[0] @ d[:, own] ** 2)
