"""exp, log and the gamma functions in branch-free arithmetic, to full float64 accuracy.

A call to the C library would stop a loop from vectorising, which makes it about six times slower.
"""

from __future__ import annotations

import math

from dask_score.stats.kernels.compiled import bits_of, float_of, inline

_LN2_HIGH = 0.693147180369123816490  # its low bits are zero, so k times it is exact
_LN2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer and leaves that in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))
_ATANH_SERIES = tuple(2 / power for power in range(3, 23, 2))
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)
_STIRLING_SLOPE = tuple(c * (2 * k + 1) for k, c in enumerate(_STIRLING))
_STIRLING_BEND = (*(c * (2 * k + 1) * 2 * k for k, c in enumerate(_STIRLING) if k), 0.0)
_RATIO_SLOPE = tuple((-1.0) ** k * k / (k + 1) for k in range(1, 11))
_RATIO_BEND = tuple((-1.0) ** k * k * (k - 1) / (k + 1) for k in range(2, 12))
_SHIFT = 10  # from here on, the Stirling series above is exact in float64


@inline
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Σ c[k] xᵏ for an even number of coefficients, as two chains that run side by side."""
    square = x * x
    even, odd = coefficients[-2], coefficients[-1]
    for pair in range(len(coefficients) // 2 - 2, -1, -1):
        even = even * square + coefficients[2 * pair]
        odd = odd * square + coefficients[2 * pair + 1]
    return even + x * odd


@inline
def exp_and_expm1(x: float) -> tuple[float, float]:
    """eˣ and eˣ − 1. Below −650, eˣ is 0, which keeps slow subnormal numbers away; it saturates above 709."""
    bounded = 709.0 if x > 709.0 else x
    bounded = -650.0 if bounded < -650.0 else bounded
    rounded = bounded * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (bounded - k * _LN2_HIGH) - k * _LN2_LOW
    excess = r + r * r * _polynomial(r, _EXP_SERIES)
    power = 0.0 if x < -650.0 else float_of((bits_of(rounded) + 1023) << 52)
    return power * excess + power, power * excess + (power - 1.0)


@inline
def exp(x: float) -> float:
    return exp_and_expm1(x)[0]


@inline
def _split(x: float) -> tuple[float, float]:
    """k and f with x = 2ᵏ(1 + f) and 1 + f between √½ and √2."""
    k = (bits_of(x) - _SQRT_HALF_BITS) >> 52
    return float_of(bits_of(_ROUNDER) + k) - _ROUNDER, float_of(bits_of(x) - (k << 52)) - 1.0


@inline
def _join(k: float, s: float) -> float:
    """k log 2 + 2 atanh s."""
    return k * _LN2_HIGH + (2.0 * s + (s * (s * s) * _polynomial(s * s, _ATANH_SERIES) + k * _LN2_LOW))


@inline
def log(x: float) -> float:
    """For positive, finite x."""
    k, f = _split(x)
    return _join(k, f / (2.0 + f))


@inline
def log1p(x: float) -> float:
    k, f = _split(1.0 + x)
    f = x if k == 0.0 else f
    return _join(k, f / (2.0 + f))


@inline
def logistic(eta: float) -> tuple[float, float, float]:
    """p = 1/(1 + e^−η), 1 − p and log(1 + e^−|η|), each accurate in both tails, for the price of one division."""
    e = exp(-abs(eta))
    halve = e > math.sqrt(2) - 1
    numerator, denominator = (e - 1.0, e + 3.0) if halve else (e, e + 2.0)
    inverse = 1.0 / ((1.0 + e) * denominator)
    large = denominator * inverse
    small = e * large
    tail = _join(1.0 if halve else 0.0, numerator * (1.0 + e) * inverse)
    return (large, small, tail) if eta > 0.0 else (small, large, tail)


@inline
def log1p_ratio(u: float) -> tuple[float, float, float]:
    """log(1 + u)/u and its first two derivatives, for u ≥ 0."""
    inverse, damped = 1.0 / u, 1.0 / (1.0 + u)
    ratio = log1p(u) * inverse if u > 1e-100 else 1.0
    slope = (damped - ratio) * inverse
    bend = -(damped * damped + 2.0 * slope) * inverse
    near = min(u, 0.02)
    slope_series, bend_series = _polynomial(near, _RATIO_SLOPE), _polynomial(near, _RATIO_BEND)
    return (ratio, slope_series, bend_series) if u < 0.02 else (ratio, slope, bend)


@inline
def _stirling_series(t: float) -> tuple[float, float, float]:
    square = t * t
    return (
        t * _polynomial(square, _STIRLING),
        _polynomial(square, _STIRLING_SLOPE),
        t * _polynomial(square, _STIRLING_BEND),
    )


@inline
def _excess_by_series(t: float, series: tuple[float, float, float]) -> tuple[float, float, float]:
    """`gamma_excess` of 1/t, from `_stirling_series` of t."""
    remainder, slope, bend = series
    return remainder, 0.5 + t * slope, 0.5 + t * (2.0 * slope + t * bend)


@inline
def _shifted_back(x: float, t: float, excess: tuple[float, float, float]) -> tuple[float, float, float]:
    """`gamma_excess` of x, from that of z = x + 10 = 1/t.

    Γ(z) = Γ(x) x (x + 1) ... (x + 9); the product's derivatives give the sums that shift ψ and ψ′.
    """
    remainder, first, second = excess
    product, product_slope, product_bend = 1.0, 0.0, 0.0
    for step in range(1, _SHIFT):
        factor = x + step
        product_bend = product_bend * factor + 2.0 * product_slope
        product_slope = product_slope * factor + product
        product *= factor
    inverse = 1.0 / product
    reciprocals = product_slope * inverse
    log_share = log(x * t)
    cube = t * t * t
    return (
        remainder - (x + 0.5) * log_share - log(product * (cube * cube * cube)) - _SHIFT,
        1.0 + x * (log_share + first * t + reciprocals),
        1.0 - x + x * x * (t + second * t * t + reciprocals * reciprocals - product_bend * inverse),
    )


@inline
def gamma_excess(x: float) -> tuple[float, float, float]:
    """What is left of log Γ, ψ and ψ′ once their leading terms, which would cancel in a likelihood, are taken out.

    R = log Γ(x) − (x − ½) log x + x − ½ log 2π,   A = x (log x − ψ(x)),   B = x² ψ′(x) − x.
    """
    small = x < _SHIFT
    t = 1.0 / (x + _SHIFT if small else x)
    excess = _excess_by_series(t, _stirling_series(t))
    shifted = _shifted_back(min(x, float(_SHIFT)), t, excess)
    return shifted if small else excess


@inline
def stirling_remainder(t: float) -> tuple[float, float, float]:
    """R(1/t) of `gamma_excess` and its first two derivatives in t, which stay finite at t = 0."""
    is_in_reach = t <= 1.0 / _SHIFT  # of the series itself
    x = 1.0 / max(t, 1.0 / _SHIFT)
    shifted_t = 1.0 / (x + _SHIFT)
    series = _stirling_series(t if is_in_reach else shifted_t)
    remainder, first, second = _shifted_back(x, shifted_t, _excess_by_series(shifted_t, series))
    return series if is_in_reach else (remainder, (first - 0.5) * x, (second - 2.0 * first + 0.5) * x * x)
