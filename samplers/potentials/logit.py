"""The logistic likelihood: F(x) = 1 / (1 + e^-x)."""

import numpy as np

from combine.arrays import Array
from samplers.potentials.binary import BinaryPotential


class Logit(BinaryPotential):
    name = "logit"

    @staticmethod
    def link(x: Array) -> tuple[Array, Array]:
        odds = np.exp(-np.abs(x))
        return np.minimum(x, 0) - np.log1p(odds), np.where(x < 0, 1, odds) / (1 + odds)

    def curvature(self, eta: Array, y: Array, scales: Array) -> Array:
        return self.link(eta)[1] * self.link(-eta)[1]
