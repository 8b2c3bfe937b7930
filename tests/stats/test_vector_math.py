import mpmath
import numba
import numpy as np
import pytest

from dask_score.stats.kernels import vector_math as vm

mpmath.mp.dps = 60
RNG = np.random.default_rng(0)
WIDE = 10.0 ** RNG.uniform(-12, 12, 200)


def stirling(x):
    return mpmath.loggamma(x) - (x - 0.5) * mpmath.log(x) + x - mpmath.log(2 * mpmath.pi) / 2


def with_derivatives(function):
    return lambda x: [mpmath.diff(function, x, order, h=x * mpmath.mpf(10) ** -15) for order in range(3)]


CASES = {
    "exp_and_expm1": (
        np.r_[RNG.uniform(-600, 700, 200), WIDE[WIDE < 1]],
        lambda x: [mpmath.exp(x), mpmath.expm1(x)],
        1e-15,
    ),
    "log": (np.r_[10.0 ** RNG.uniform(-300, 300, 200), 1 + RNG.normal(size=50) * 1e-3], mpmath.log, 1e-15),
    "log1p": (np.r_[WIDE, RNG.uniform(-0.9, 2, 100)], mpmath.log1p, 1e-15),
    "logistic": (
        RNG.normal(size=300) * RNG.choice([0.1, 2, 100], 300),
        lambda x: [1 / (1 + mpmath.exp(-x)), 1 / (1 + mpmath.exp(x)), mpmath.log1p(mpmath.exp(-abs(x)))],
        2e-15,
    ),
    "log1p_ratio": (np.r_[WIDE, 0.0199, 0.0201], with_derivatives(lambda u: mpmath.log1p(u) / u), 1e-11),
    "gamma_excess": (
        np.r_[WIDE, RNG.uniform(0, 12, 50)],
        lambda x: [stirling(x), x * (mpmath.log(x) - mpmath.psi(0, x)), x * x * mpmath.psi(1, x) - x],
        1e-12,
    ),
    "stirling_remainder": (10.0 ** RNG.uniform(-3, 4, 60), with_derivatives(lambda t: stirling(1 / t)), 1e-9),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_arbitrary_precision(name):
    points, exact, tolerance = CASES[name]
    function = getattr(vm, name)
    compiled = numba.njit(lambda x: function(x), error_model="numpy")
    want = [np.array(exact(mpmath.mpf(x)), dtype=float) for x in points]
    np.testing.assert_allclose([compiled(x) for x in points], want, rtol=tolerance)


def test_exp_is_safe_at_the_ends_of_its_range():
    exp = numba.njit(lambda x: vm.exp(x))
    assert exp(-1e300) == exp(-np.inf) == 0
    assert exp(1e300) > 1e307
    assert np.isnan(exp(np.nan))
