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
from samplers.models.mixed.covariance import BlockDiagonal, BlockPrior
from samplers.sites.post.letters import Json, Letter
from samplers.sites.sketch import Polynomials, Sketch, matrix_power

# Of a group's rows on its whitened effects, whose prior sd is about one. Less says nothing.
_LEAST_PRECISION = 1e-3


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
        precisions: Array,
        slopes: Polynomials,
    ) -> "Between":
        """From the log likelihood's `slopes` in Sigma's coordinates, at the point `free`.

        Args:
            precisions: (groups, q, q), of each group's likelihood.
        """
        groups, q, _ = precisions.shape
        root = covariance.roots_at(free[None])[0]
        sigma = root @ root.T
        # V gives a group the mean precision of the real ones, once Sigma_0 is added.
        noises = np.linalg.inv(precisions + _LEAST_PRECISION * np.eye(q))
        in_blocks = covariance.joined([np.ones((size, size)) for size in covariance.sizes])
        total = np.linalg.inv(np.linalg.inv(sigma + in_blocks * noises).mean(axis=0))

        # With T = Sigma_0 + V, the slope in Sigma is G = (T^-1 S T^-1 - n T^-1) / 2.
        half_changes = covariance.root_slopes(free[None])[:, 0] @ root.T
        changes = (half_changes + half_changes.mT).reshape(len(free), q * q)
        to_squares = 2 * np.kron(total, total) @ np.linalg.pinv(changes)
        constant, linear, quadratic = (np.tensordot(to_squares, each, axes=1) for each in slopes)
        squares = Polynomials(constant + groups * total.ravel(), linear, quadratic)
        return cls(groups, basis, sigma, total - sigma, squares)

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

    def log_density(self, sketch: Sketch, shared: Array, factors: Array) -> Array:
        """The sketched log likelihood, with those factors' Sigma in place of Sigma_0.

        The sketch holds the term in Sigma_0, so that is taken off. What remains comes from within
        the groups. Far out it could curve upward, and S be no sum of squares, so neither may.
        """
        z = sketch.frame.whiten(shared)
        squares = self.squares.at(z)
        straight = self.squares.constant + z @ self.squares.linear.T
        own = self.own_precision.ravel() / 2
        fall = np.maximum(sketch.fall(z) - (squares - straight) @ own, 0)
        within = sketch.height + z @ sketch.slope + straight @ own - fall

        precisions, log_determinants = self.precisions(factors)
        squares = matrix_power(squares.reshape(precisions.shape), 1.0, least=0.0)
        loss = np.sum(precisions * squares, axis=(1, 2))
        return within + (self.groups * log_determinants - loss) / 2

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
