"""The Gaussian likelihood with an unknown noise sd, sigma."""

import numpy as np

from combine.arrays import Array
from combine.errors import InputError
from samplers.potentials.base import Potential
from samplers.potentials.elementary import kernel


@kernel
def _sums_of_squares(eta: Array, y: Array) -> Array:
    totals = np.empty(len(eta))
    for i in range(len(eta)):
        total = 0.0
        for j in range(len(y)):
            total += (y[j] - eta[i, j]) ** 2
        totals[i] = total
    return totals


class Normal(Potential):
    name = "gaussian"
    support = "a finite number"
    scale_names = ("sigma",)

    def admits(self, y: Array) -> np.ndarray:
        return np.isfinite(y)

    def total(self, eta: Array, y: Array, scales: Array) -> Array:
        sigma = scales[:, 0]
        return -len(y) * np.log(sigma) - _sums_of_squares(eta, y) / (2 * sigma**2)

    def total_and_slopes(self, eta: Array, y: Array, scales: Array) -> tuple[Array, Array]:
        totals = self.total(eta, y, scales)
        by_sigma = (_sums_of_squares(eta, y)[:, None] / scales**2 - len(y)) / scales
        eta -= y
        eta *= -1 / scales**2
        return totals, by_sigma

    def curvature(self, eta: Array, y: Array, scales: Array) -> Array:
        return np.full(len(y), scales[0] ** -2)

    def rough_predictor(self, y: Array) -> Array:
        return y

    def predictor_scale(self, y: Array, offset: Array) -> tuple[float, float]:
        return float(np.mean(y - offset)), float(np.std(y - offset)) or 1.0

    def estimate_scales(self, eta: Array, y: Array, rank: int) -> tuple[Array, Array] | None:
        freedom = len(y) - rank
        if freedom < 1:
            return None
        sigma = np.sqrt(np.square(y - eta).sum() / freedom)
        if sigma <= 1e-13 * np.abs(y).max():
            raise InputError(
                "the predictors fit the response exactly, so the posterior of sigma is improper. "
                "Remove any predictor that is computed from the response, or use larger shards."
            )
        return np.array([sigma]), np.array([(2 * freedom) ** -0.5])
