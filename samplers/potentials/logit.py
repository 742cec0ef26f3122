"""The logistic likelihood, -log(1 + e^-x) with x = eta where y = 1 and x = -eta where y = 0."""

import numpy as np

from combine.arrays import Array
from samplers.potentials.base import BinaryPotential
from samplers.potentials.elementary import exp, kernel, log1p, scalar


@scalar
def _log_cdf_and_slope(x: float) -> tuple[float, float]:
    odds = exp(-abs(x))
    left = x < 0
    return (x if left else 0.0) - log1p(odds), (1.0 if left else odds) / (1 + odds)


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


class Logit(BinaryPotential):
    name = "logit"

    def total(self, eta: Array, y: Array, scales: Array) -> Array:
        return _total(eta, y)

    def total_and_slopes(self, eta: Array, y: Array, scales: Array) -> tuple[Array, float]:
        return _total_and_slopes(eta, y), 0.0

    def curvature(self, eta: Array, y: Array, scales: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2
