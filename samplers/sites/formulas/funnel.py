"""Coordinates that take the funnel out of a mixed model with few groups.

The larger Sigma is, the less such groups say of the coefficients that their effects resemble. So
each point is scaled by the coefficients' covariance given Sigma, as the sketches predict it:

    coefficients = centre + precision(Sigma)^(-1/2) z.

`mixed-corrected` does the same from each group's own stand-in, which never leaves a site. It is
only a change of variables: a poor prediction costs rounds, not accuracy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian, qr_root
from samplers.approximate.climbing import (
    Expansion,
    central_differences,
    either_side,
    newton,
)
from samplers.approximate.sketches.sketch import Sketch, matrix_power
from samplers.sites.formulas.between import Between

_SPAN = 0.1  # of the differences that find the centre, in sds
_NEAR_PEAK = 0.05  # in sds. The centre need only be well inside the posterior.
_MOST_STEPS = 30  # each gains about a digit


@dataclass(frozen=True, eq=False)
class Funnel:
    """The map above, for the coefficients and any scale.

    Attributes:
        frame: its mean is the centre. The precisions are in its whitened coordinates.
        within: what the prior and the rows within groups give, whatever Sigma is.
        between: each site's, with (q^2, d, d) second derivatives of its sums of squares.
    """

    frame: Gaussian
    within: Array
    between: Sequence[tuple[Between, Array]]

    @classmethod
    def of(cls, sites: Sequence[tuple[Sketch, Between]], prior_root: Array) -> "Funnel":
        """`prior_root` is (p, p), with the prior precision R'R of the coefficients."""
        frame = Gaussian.product([sketch.frame for sketch, _ in sites])
        of_prior = prior_root @ frame.root[: len(prior_root)]
        within = of_prior.T @ of_prior
        parts = []
        for sketch, between in sites:
            to_own = sketch.frame.inverse_root @ frame.root
            squares = to_own.T @ between.squares.quadratic @ to_own
            curvature = to_own.T @ (sketch.curvature - between.own_curvature) @ to_own
            within += matrix_power(curvature, 1.0, least=0.0)
            parts.append((between, squares))
        return cls(frame, within, parts)

    def centred(self, log_density: Callable[[Array], Array], factor: Array) -> "Funnel":
        """At the peak of a log density of the coefficients, given the Sigma with that factor."""
        root = self.frame.root @ self._roots(factor[None])[0]

        def expand(fit: Gaussian) -> Expansion:
            around = fit.mean + either_side(_SPAN * root.T)
            slope = np.nan_to_num(central_differences(log_density(around), _SPAN))
            return Expansion(fit, root @ slope, is_final=bool(np.linalg.norm(slope) < _NEAR_PEAK))

        def height(point: Array) -> float:
            return float(log_density(point[None])[0])

        peak = newton(expand, self.frame, height, most_steps=_MOST_STEPS).peak
        return replace(self, frame=peak)

    def _roots(self, factors: Array) -> Array:
        """(n, d, d) symmetric roots of the covariances, given Sigma's (n, q, q) factors."""
        precision = np.tile(self.within, (len(factors), 1, 1))
        for between, squares in self.between:
            weights, _ = between.precisions(factors)
            precision += np.tensordot(weights.reshape(len(factors), -1), squares, axes=1)
        return matrix_power(precision, -0.5, least=np.linalg.eigvalsh(self.within)[0])

    def widened(self, z: Array, factors: Array) -> tuple[Array, Array]:
        """The coefficients, and the log Jacobian up to a constant."""
        roots = self._roots(factors)
        return self.frame.colour(np.einsum("nij,nj->ni", roots, z)), np.linalg.slogdet(roots)[1]

    def narrowed(self, gaussian: Gaussian, factor: Array) -> Gaussian:
        """A Gaussian of the coefficients as one of z, given the Sigma with that factor."""
        whitened = self.frame.whitened(gaussian)
        inverse = np.linalg.inv(self._roots(factor[None])[0])
        return Gaussian(inverse @ whitened.mean, qr_root((inverse @ whitened.root).T))
