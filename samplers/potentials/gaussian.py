"""The Gaussian potential, with sd sigma."""

import math
from dataclasses import dataclass

import numpy as np

from combine.arrays import Array
from samplers.potentials.base import Pointer, ScalePeak
from samplers.potentials.elementary import kernel
from samplers.potentials.noise import Noise


@kernel
def _sums_of_squares(eta: Array, y: Array) -> Array:
    totals = np.empty(len(eta))
    for i in range(len(eta)):
        total = 0.0
        for j in range(len(y)):
            total += (y[j] - eta[i, j]) ** 2
        totals[i] = total
    return totals


@dataclass(frozen=True)
class Normal(Noise):
    sigma: float | None = None
    name = "gaussian"
    scale_field = "sigma"
    log_height = -math.log(2 * math.pi) / 2
    suits_newton = True

    @staticmethod
    def density(eta: float, row: Pointer, slopes: Pointer) -> float:
        slopes[0] = (row[0] - eta) / row[1] ** 2
        return -slopes[0] * (row[0] - eta) / 2

    @staticmethod
    def closed_form(power: float, row: Pointer, moments: Pointer) -> float:
        gap, variance, noise = row[0] - moments[0], moments[1], row[1] ** 2 / power
        moments[0] += gap * variance / (variance + noise)
        moments[1] *= noise / (variance + noise)
        return -(math.log1p(variance / noise) + gap**2 / (variance + noise)) / 2

    def total(self, eta: Array, y: Array, scales: Array) -> Array:
        sigma = self.sigma or scales[:, 0]
        return -len(y) * np.log(sigma) - _sums_of_squares(eta, y) / (2 * sigma**2)

    def total_and_slopes(self, eta: Array, y: Array, scales: Array) -> tuple[Array, Array]:
        totals = self.total(eta, y, scales)
        by_sigma = (_sums_of_squares(eta, y)[:, None] / scales**2 - len(y)) / scales
        eta -= y
        eta *= -1 / (self.sigma or scales) ** 2
        return totals, by_sigma

    def curvature(self, eta: Array, y: Array, scales: Array) -> Array:
        return np.full(len(y), (self.sigma or scales[0]) ** -2.0)

    def log_constant(self, y: Array) -> float:
        return len(y) * self.log_height

    def scale_peaks(self, design: Array, y: Array, rate: float) -> list[ScalePeak]:
        """The coefficients integrate out exactly, which leaves a search along log sigma.

        A prior far from the data gives two peaks: either the coefficients defy the prior, or
        they obey it and sigma absorbs the difference.
        """
        from scipy.optimize import minimize_scalar

        axes, spreads, _ = np.linalg.svd(design, full_matrices=False)
        used = spreads > 1e-13 * spreads.max()
        along, variances = y @ axes[:, used], spreads[used] ** 2
        freedom, rest = len(y) - used.sum(), np.square(y - axes[:, used] @ along).sum()
        if freedom > 0 and rest <= 1e-26 * (y @ y):
            return []
        rest = rest if freedom else 0.0

        def depth(log_sigma: float) -> float:
            noise = np.exp(2 * log_sigma)
            explained = np.sum(np.log(noise + variances) + along**2 / (noise + variances))
            return (explained + rest / noise) / 2 + (freedom - 1) * log_sigma + rate * noise**0.5

        top = np.log(np.linalg.norm(y) + 1 / rate) + 2
        grid = np.arange(top - 50, top, 0.1)
        depths, peaks = np.array([depth(point) for point in grid]), []
        for i in 1 + np.flatnonzero((depths[1:-1] < depths[:-2]) & (depths[1:-1] <= depths[2:])):
            best = minimize_scalar(depth, bounds=grid[[i - 1, i + 1]], options={"xatol": 1e-7})
            curvature = (depth(best.x - 0.01) - 2 * best.fun + depth(best.x + 0.01)) / 0.01**2
            sd = max(curvature, 0.25) ** -0.5
            peaks.append(ScalePeak(np.exp([best.x]), np.array([sd]), np.log(sd) - best.fun))
        return peaks
