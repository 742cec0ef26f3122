"""A log likelihood in a few numbers, which stay good far from its own mode.

Real sites differ, so the pooled posterior may lie tens of sds from a site's own. A quadratic
fails there, since the curvature has changed on the way. A cubic knows that, but it has no peak.
So a sketch lets the curvature H change by a factor, as it does in a Poisson regression:

    H(z) = R exp(A) R,    where R R = H(0), and A is linear in z.

Integrating twice along the line from 0 to z gives

    log likelihood = height + slope . z - z' R psi(A) R z / 2,    psi(A) = 2 (e^A - 1 - A) / A^2.

That has the Taylor series of the truth to third order, and psi is always positive.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian

LEAST_CURVATURE = 0.01  # below it, the site's rows say less than a hundredth of what the prior does
_MOST_EXPONENT = 30.0  # the density is nil long before its curvature has grown by this
_NEAR_ZERO = 1e-4  # here psi's formula has lost half of its digits, and its series has eight
_TILE = 2**20  # numbers held at once, so that memory does not grow with the points


class Polynomials(NamedTuple):
    """k functions of z, each constant + linear . z + z' quadratic z.

    Their shapes are (k,), (k, d) and (k, d, d).
    """

    constant: Array
    linear: Array
    quadratic: Array

    def part(self, functions: slice) -> "Polynomials":
        return Polynomials(*(each[functions] for each in self))

    def at(self, z: Array) -> Array:
        """(n, k) values at (n, d) points."""
        squares = [np.sum(z @ matrix * z, axis=1) for matrix in self.quadratic]
        return self.constant + z @ self.linear.T + np.transpose(squares)


@dataclass(frozen=True, eq=False)
class Sketch:
    """The formula above, in the whitened coordinates z of a frame.

    Attributes:
        frame: a Gaussian approximation of the site's own posterior.
        anchor: the z about which it is expanded. That is nearly always zero.
        height, slope, curvature: there.
        change: (d, d, d), the derivative of the curvature in each z. None if it is left out.
        ceiling: a height that the log likelihood is known never to pass.
    """

    frame: Gaussian
    anchor: Array
    height: float
    slope: Array
    curvature: Array
    change: Array | None = None
    ceiling: float = np.inf

    @cached_property
    def _root(self) -> Array:
        """R. A direction that curves the wrong way is taken to be flat."""
        return matrix_power(self.curvature, 0.5, least=0.0)

    @cached_property
    def rates(self) -> Array:
        """(d, d, d): A is the sum over j of z_j times the j-th matrix."""
        inverse_root = matrix_power(self.curvature, -0.5, LEAST_CURVATURE)
        return inverse_root @ self.change @ inverse_root

    def log_density(self, points: Array) -> Array:
        """(n,) values at (n, d) points, in the coordinates that the sites share."""
        z = self.steps_to(points)
        return np.minimum(self.height + z @ self.slope - self.fall(z), self.ceiling)

    def steps_to(self, points: Array) -> Array:
        """From the anchor, in the frame's units."""
        return self.frame.whiten(points) - self.anchor

    def fall(self, z: Array) -> Array:
        """z' R psi(A) R z / 2, for (n, d) steps from the anchor."""
        length = max(_TILE // z.shape[1] ** 2, 1)
        return np.concatenate([self._fall(z[i : i + length]) for i in range(0, len(z), length)])

    def _fall(self, z: Array) -> Array:
        """Along the eigenvectors of A, psi is a function of numbers."""
        scaled = z @ self._root
        if self.change is None:
            return np.square(scaled).sum(axis=1) / 2
        exponents, axes = np.linalg.eigh(np.tensordot(z, self.rates, axes=1))
        along = np.einsum("nij,ni->nj", axes, scaled)
        return (_psi(exponents) * along**2).sum(axis=1) / 2

    @property
    def data_shares(self) -> Array:
        """For each coordinate, the share of its precision that is the rows' and not the prior's."""
        directions = self.frame.root / self.frame.sd[:, None]
        return np.sum(directions @ self.curvature * directions, axis=1)

    def along_lines(self, points: Array) -> Array:
        """`log_density` with A as one number for each point's own line, which is far quicker.

        The two agree to third order, so this serves where the curvature changes little.
        """
        z = self.steps_to(points)
        falls = np.sum(z @ self.curvature * z, axis=1) / 2
        if self.change is not None:
            d = len(self.anchor)
            changes = (z @ self.change.reshape(d, d * d)).reshape(-1, d, d)
            cubes = np.einsum("ni,ni->n", np.einsum("nij,nj->ni", changes, z), z)
            falls *= _psi(np.divide(cubes, 2 * falls, out=np.zeros(len(z)), where=falls > 0))
        return self.height + z @ self.slope - falls

    @property
    def gaussian(self) -> Gaussian:
        """The Gaussian with its curvature, and with its mean to first order in the skew.

        A cubic term -T(z, z, z) / 6 moves the mean by -H^-1 T(H^-1) / 2.
        """
        covariance = matrix_power(self.curvature, -1.0, LEAST_CURVATURE)
        slope = self.slope
        if self.change is not None:
            slope = slope - np.tensordot(self.change, covariance) / 2
        in_frame = Gaussian(self.anchor + covariance @ slope, np.linalg.cholesky(covariance))
        return self.frame.coloured(in_frame)


def matrix_power(matrices: Array, power: float, least: float) -> Array:
    """Of one symmetric matrix or a stack, whose eigenvalues are first raised to `least`."""
    values, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(values, least)[..., None, :] ** power @ axes.mT


def _psi(exponents: Array) -> Array:
    is_tiny = np.abs(exponents) < _NEAR_ZERO
    a = np.where(is_tiny, 1.0, np.minimum(exponents, _MOST_EXPONENT))
    return np.where(is_tiny, 1 + exponents / 3, 2 * (np.expm1(a) - a) / a**2)
