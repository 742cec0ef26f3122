"""Binary likelihoods, log F(x) with x = eta where y = 1 and x = -eta where y = 0.

A link supplies log F and its slope. Sums over many rows go twice as fast through a table of cubic
pieces made from those, good to 1e-11 a row. The link itself is used for a point with a row beyond
the table, and for one whose sum is so near zero that its relative accuracy would suffer.
"""

from abc import abstractmethod
from functools import cache

import numpy as np
from numba import njit

from combine.arrays import Array
from samplers.potentials.base import Potential

_REACH = 40
_PER_UNIT = 64
_PIECES = 2 * _REACH * _PER_UNIT


@njit(fastmath={"contract"}, error_model="numpy", nogil=True, cache=True)
def _interpolate(eta: Array, y: Array, table: Array, with_slopes: bool) -> Array:
    """Each point's total; or NaN, with its eta untouched, where the table will not do."""
    totals = np.empty(len(eta))
    starts, alongs = np.empty(len(y), np.uint32), np.empty(len(y))
    cubic, quadratic, linear, constant = table[0:], table[1:], table[2:], table[3:]
    for i in range(len(eta)):
        row, outside = eta[i], False
        for j in range(len(y)):  # apart from the look-ups, so that it vectorises
            place = ((2 * y[j] - 1) * row[j] + _REACH) * _PER_UNIT
            outside |= not place > 0
            place = min(place, _PIECES - 1.0) if place > 0 else 0.0
            piece = np.int32(place)
            starts[j], alongs[j] = 4 * piece, place - piece
        total = 0.0
        for j in range(len(y)):
            k, t = starts[j], alongs[j]
            total += ((cubic[k] * t + quadratic[k]) * t + linear[k]) * t + constant[k]
        if outside or total > -1:
            totals[i] = np.nan
            continue
        totals[i] = total
        if with_slopes:
            for j in range(len(y)):
                k, t = starts[j], alongs[j]
                row[j] = (3 * cubic[k] * t + 2 * quadratic[k]) * t + linear[k]
            for j in range(len(y)):
                row[j] *= (2 * y[j] - 1) * _PER_UNIT
    return totals


class BinaryPotential(Potential):
    support = "0 or 1"
    binary = True

    @staticmethod
    @abstractmethod
    def link(x: Array) -> tuple[Array, Array]:
        """log F and its slope at each element of a vector, accurate in both tails."""

    def admits(self, y: Array) -> np.ndarray:
        return (y == 0) | (y == 1)

    def expected(self, eta: Array) -> Array:
        return np.exp(self.link(eta.ravel())[0]).reshape(eta.shape)

    def total(self, eta: Array, y: Array, scales: Array) -> Array:
        return self._sum(eta, y, with_slopes=False)

    def total_and_slopes(self, eta: Array, y: Array, scales: Array) -> tuple[Array, float]:
        return self._sum(eta, y, with_slopes=True), 0.0

    def _sum(self, eta: Array, y: Array, with_slopes: bool) -> Array:
        totals = _interpolate(eta, y, self._table(), with_slopes)
        if (rest := np.isnan(totals)).any():
            signs = 2 * y - 1
            values, slopes = self.link((signs * eta[rest]).ravel())
            totals[rest] = values.reshape(-1, len(y)).sum(axis=1)
            if with_slopes:
                eta[rest] = signs * slopes.reshape(-1, len(y))
        return totals

    @classmethod
    @cache
    def _table(cls) -> Array:
        """Four coefficients for each piece, from interpolation at its Chebyshev points."""
        nodes = (1 + np.polynomial.chebyshev.chebpts1(4)) / 2
        x = (np.arange(_PIECES) + nodes[:, None]) / _PER_UNIT - _REACH
        values = cls.link(x.ravel())[0].reshape(x.shape)
        return np.linalg.solve(np.vander(nodes), values).T.ravel()
