"""The probit likelihood, log Phi(x) with x = eta where y = 1 and x = -eta where y = 0.

Write Phi(-a) = exp(-a^2 / 2) R(a) for a >= 0. R is smooth and falls like 1 / a, so one polynomial
in 1 / (a + 4) covers the whole half-line, and neither tail needs a branch or can underflow.
"""

import math

import numpy as np
from scipy.special import erfcx

from combine.arrays import Array
from samplers.potentials.base import BinaryPotential
from samplers.potentials.elementary import exp, horner, kernel, log1p, polynomial_for, scalar, split

_SHIFT = 4.0
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


def _scaled_tail(u: Array) -> Array:
    """(a + 4) R(a) as a function of u = (4 - a) / (4 + a)."""
    shifted = 2 * _SHIFT / (1 + u)
    return shifted * erfcx((shifted - _SHIFT) / math.sqrt(2)) / 2


_TAIL = polynomial_for(_scaled_tail, -1, 1, 18)


@scalar
def _log_cdf_and_slope(x: float) -> tuple[float, float]:
    reciprocal = 1 / (abs(x) + _SHIFT)
    tail = reciprocal * horner(_TAIL, 2 * _SHIFT * reciprocal - 1)
    exponent = -0.5 * x * x
    bell = exp(exponent)
    fraction, whole = split(tail)
    left = x < 0
    log_cdf = log1p(fraction if left else -bell * tail) + (whole + exponent if left else 0.0)
    return log_cdf, _DENSITY_AT_ZERO * (1.0 if left else bell) / (tail if left else 1 - bell * tail)


@kernel
def _total(eta: Array, y: Array) -> Array:
    totals = np.empty(len(eta))
    for i in range(len(eta)):
        total = 0.0
        for j in range(len(y)):
            total += _log_cdf_and_slope((2 * y[j] - 1) * eta[i, j])[0]
        totals[i] = total
    return totals


@kernel
def _total_and_slopes(eta: Array, y: Array) -> Array:
    totals = np.empty(len(eta))
    for i in range(len(eta)):
        total, row = 0.0, eta[i]
        for j in range(len(y)):
            sign = 2 * y[j] - 1
            value, slope = _log_cdf_and_slope(sign * row[j])
            total += value
            row[j] = sign * slope
        totals[i] = total
    return totals


class Probit(BinaryPotential):
    name = "probit"

    def total(self, eta: Array, y: Array, scales: Array) -> Array:
        return _total(eta, y)

    def total_and_slopes(self, eta: Array, y: Array, scales: Array) -> tuple[Array, float]:
        return _total_and_slopes(eta, y), 0.0

    def curvature(self, eta: Array, y: Array, scales: Array) -> Array:
        slopes = eta[None].copy()
        _total_and_slopes(slopes, y)
        return np.clip(slopes[0] * (slopes[0] + eta), 0, 1)
