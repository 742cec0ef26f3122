"""Increasing curves, one for each coordinate, that let a Gaussian follow skew and heavy tails.

A curve passes through the origin. Its slope is given at evenly spaced knots, is linear between
them and constant beyond, so the curve is a quadratic spline with an inverse in closed form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from combine.arrays import Array

KNOTS = np.linspace(-4.5, 4.5, 19)
_GAP = float(KNOTS[1] - KNOTS[0])

# Heights at the knots = slopes @ _INTEGRAL: the trapezoid rule, outward from the middle knot.
_PIECES = _GAP / 2 * (np.eye(len(KNOTS)) + np.eye(len(KNOTS), k=1))
_INTEGRAL = np.cumsum(_PIECES, axis=1)
_INTEGRAL = _INTEGRAL - _INTEGRAL[:, [len(KNOTS) // 2]]


@dataclass(frozen=True, eq=False)
class Bend:
    """z_j = T_j(u_j), where T_j has these (d, knots) positive `slopes`."""

    slopes: Array

    @cached_property
    def _heights(self) -> Array:
        return self.slopes @ _INTEGRAL

    def log_density(self, u: Array) -> Array:
        """The log density of (n, d) points u when T(u) is standard normal, less d log(2 pi) / 2."""
        z, slope = self.apply(u)
        return (np.log(slope) - z * z / 2).sum(axis=1)

    def apply(self, u: Array) -> tuple[Array, Array]:
        """T(u) and its slope."""
        return self._evaluate(*self._locate(u))[:2]

    def invert(self, z: Array) -> Array:
        inside = np.clip(z, self._heights[:, 0], self._heights[:, -1])
        piece = np.column_stack(
            [np.searchsorted(h[1:-1], column) for h, column in zip(self._heights, z.T, strict=True)]
        )
        cell = piece + len(KNOTS) * np.arange(len(self.slopes))
        left, right = self.slopes.take(cell), self.slopes.take(cell + 1)
        rise = inside - self._heights.take(cell)
        slope = np.sqrt(np.maximum(left**2 + 2 * (right - left) * rise / _GAP, 0))
        return KNOTS[piece] + 2 * rise / (left + slope) + (z - inside) / slope

    def gradients(self, u: Array, weights: Array) -> tuple[Array, Array]:
        """The gradients of `weights @ log_density(u)` in u and in the slopes."""
        cell, along, beyond = self._locate(u)
        z, slope, change = self._evaluate(cell, along, beyond)
        by_z, by_slope = -weights[:, None] * z, weights[:, None] / slope
        by_u = by_z * slope + by_slope * change * (beyond == 0) / _GAP

        def gather(values: Array) -> Array:
            totals = np.bincount(cell.ravel(), values.ravel(), self.slopes.size)
            return totals.reshape(self.slopes.shape)

        by_left = by_z * (_GAP * along + beyond) + by_slope
        by_change = gather(along * (by_z * (_GAP / 2 * along + beyond) + by_slope))
        by_slopes = gather(by_z) @ _INTEGRAL.T + gather(by_left) - by_change
        by_slopes[:, 1:] += by_change[:, :-1]
        return by_u, by_slopes

    def _locate(self, u: Array) -> tuple[np.ndarray, Array, Array]:
        """The flat index of the knot to the left, the way along to the next, and any overhang."""
        inside = np.clip(u, KNOTS[0], KNOTS[-1])
        position = (inside - KNOTS[0]) / _GAP
        piece = np.minimum(position.astype(np.intp), len(KNOTS) - 2)
        return piece + len(KNOTS) * np.arange(len(self.slopes)), position - piece, u - inside

    def _evaluate(
        self, cell: np.ndarray, along: Array, beyond: Array
    ) -> tuple[Array, Array, Array]:
        left = self.slopes.take(cell)
        change = self.slopes.take(cell + 1) - left
        slope = left + change * along
        z = self._heights.take(cell) + _GAP / 2 * along * (left + slope) + beyond * slope
        return z, slope, change
