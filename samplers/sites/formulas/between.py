"""How a site's log likelihood changes with Sigma, in sums over its groups.

A Taylor series in log Sigma fails where a site has few groups: alone, it cannot tell how far they
lie from those of the other sites. But suppose that each of its n groups had a Gaussian estimate of
its effects, with the noise covariance V. If S is their sum of squares, Sigma would enter as

    -tr((Sigma + V)^-1 S) / 2 - n log|Sigma + V| / 2.

S depends on the fixed effects, as a quadratic. It is chosen so that this has the slope in Sigma of
the true likelihood, at the site's own estimate Sigma_0. That is exact for a single group, or for
groups of one size, under Gaussian noise.
"""

from dataclasses import dataclass

import numpy as np

from combine.core.arrays import Array
from samplers.approximate.sketches.sketch import LEAST_CURVATURE, Polynomials, Sketch, matrix_power
from samplers.models.mixed.covariance import BlockDiagonal, BlockPrior
from samplers.sites.post.letters import Json, Letter

_LEAST_EXPLAINED = 3e-3  # of an effect's variance by its group's rows. Less is as good as none.
_LEAST_NOISE = 1e-12  # of whitened effects, whose prior sd is about one. Less is rounding.
_MOSTLY_BETWEEN = 0.8  # of a direction's curvature. Where the effects can stand in, it is about 1.


@dataclass(frozen=True, eq=False)
class Between:
    """The formula above, for the site's whitened effects w.

    Attributes:
        basis: (q, q). The formula's effects are basis w.
        sigma, noise: Sigma_0 and V.
        squares: the q^2 entries of S, in the coordinates of the site's sketch.
    """

    groups: int
    basis: Array
    sigma: Array
    noise: Array
    squares: Polynomials

    @classmethod
    def of(
        cls,
        covariance: BlockDiagonal[BlockPrior],
        basis: Array,
        free: Array,
        spreads: Array,
        slopes: Polynomials,
    ) -> "Between":
        """From the log likelihood's `slopes` in Sigma's coordinates, at the point `free`.

        Args:
            spreads: (groups, q, q), each group's posterior covariance of C^-1 w, for Sigma = CC'.
        """
        groups, q, _ = spreads.shape
        root = covariance.roots_at(free[None])[0]
        sigma = root @ root.T
        # With the noise V, rows explain the share C' (Sigma + V)^-1 C of the effects' variance.
        explained = matrix_power(np.eye(q) - spreads.mean(axis=0), 1.0, _LEAST_EXPLAINED)
        total = root @ np.linalg.solve(explained, root.T)

        # With T = Sigma_0 + V, the slope in Sigma is G = (T^-1 S T^-1 - n T^-1) / 2.
        half_changes = covariance.root_slopes(free[None])[:, 0] @ root.T
        changes = (half_changes + half_changes.mT).reshape(len(free), q * q)
        to_squares = 2 * np.kron(total, total) @ np.linalg.pinv(changes)
        constant, linear, quadratic = (np.tensordot(to_squares, each, axes=1) for each in slopes)
        squares = Polynomials(constant + groups * total.ravel(), linear, quadratic)
        return cls(groups, basis, sigma, matrix_power(total - sigma, 1.0, _LEAST_NOISE), squares)

    @property
    def own_precision(self) -> Array:
        """(Sigma_0 + V)^-1."""
        return np.linalg.inv(self.sigma + self.noise)

    def precisions(self, factors: Array) -> tuple[Array, Array]:
        """(Sigma + V)^-1 and its log determinant, at (n, q, q) factors in the formula's units."""
        whitened = np.linalg.solve(self.basis, factors)
        least = np.linalg.eigvalsh(self.noise)[0]  # which rounding could undercut
        precisions = matrix_power(whitened @ whitened.mT + self.noise, -1.0, least)
        return precisions, np.linalg.slogdet(precisions)[1]

    @property
    def own_curvature(self) -> Array:
        """(d, d): the part of a sketch's curvature that comes from the term in Sigma_0."""
        return np.tensordot(self.own_precision.ravel(), self.squares.quadratic, axes=1)

    def _within(self, sketch: Sketch, z: Array) -> Array:
        """The sketch without its term in Sigma_0: what the rows say within their groups.

        That is flat along a coefficient that the effects could stand in for. The sketch's two terms
        would have to cancel there, however far out, so a step is first stripped of such directions.
        """
        root = matrix_power(sketch.curvature, 0.5, LEAST_CURVATURE)
        inverse = np.linalg.inv(root)
        shares, axes = np.linalg.eigh(inverse @ self.own_curvature @ inverse)
        is_flat = shares > _MOSTLY_BETWEEN
        flat = axes[:, is_flat]
        along_flat = z @ root @ flat
        rest = z - along_flat @ flat.T @ inverse

        fall = sketch.fall(rest) - np.sum(rest @ self.own_curvature * rest, axis=1) / 2
        fall = np.maximum(fall, 0) + along_flat**2 @ np.maximum(1 - shares[is_flat], 0) / 2
        own = self.own_precision.ravel() / 2
        rise = z @ (sketch.slope + own @ self.squares.linear)
        return np.minimum(sketch.height + rise - fall, sketch.ceiling)

    def log_density(self, sketch: Sketch, shared: Array, factors: Array) -> Array:
        """The sketched log likelihood, up to a constant, at those factors' Sigma."""
        z = sketch.steps_to(shared)
        precisions, log_determinants = self.precisions(factors)
        # Far from the site's own estimate, the quadratic need not be a sum of squares.
        half = matrix_power(self.own_precision, 0.5, least=0.0)  # in whose units errors are alike
        whitened = half @ self.squares.at(z).reshape(precisions.shape) @ half
        squares = np.linalg.inv(half) @ matrix_power(whitened, 1.0, least=0.0) @ np.linalg.inv(half)
        loss = np.sum(precisions * squares, axis=(1, 2))
        return self._within(sketch, z) + (self.groups * log_determinants - loss) / 2

    def stored(self) -> Json:
        return {
            "groups": self.groups,
            "basis": self.basis.tolist(),
            "sigma": self.sigma.tolist(),
            "noise": self.noise.tolist(),
            "constant": self.squares.constant.tolist(),
            "linear": self.squares.linear.tolist(),
            "quadratic": self.squares.quadratic.tolist(),
        }

    @classmethod
    def read(cls, part: Letter, q: int, d: int) -> "Between":
        """The inverse of `stored`, for q effects and a sketch in d coordinates."""
        return cls(
            groups=part.count("groups"),
            basis=part.numbers("basis", q, q),
            sigma=part.numbers("sigma", q, q),
            noise=part.numbers("noise", q, q),
            squares=Polynomials(
                part.numbers("constant", q * q),
                part.numbers("linear", q * q, d),
                part.numbers("quadratic", q * q, d, d),
            ),
        )
