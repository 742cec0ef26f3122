"""Coordinates in which the posterior under the default prior is nearly Gaussian.

That prior leaves Sigma as uncertain as the data do, which with few groups makes two funnels. The
coefficients are less certain where Sigma is large, and so is the regression of one effect on
another where its residual variance is large. A chart divides each by its conditional sd, as EP's
result predicts it. It is only a change of variables: a poor prediction costs time, not accuracy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.result.effects import lower_triangle
from samplers.approximate.mixed.group_effects import conditional_gaussians
from samplers.approximate.mixed.passes import State
from samplers.approximate.mixed.precision import Conditionals
from samplers.approximate.mixed.stacks import inverse, times
from samplers.models.mixed.cholesky import triangular
from samplers.models.mixed.covariance import BlockDiagonal, BlockPrior
from samplers.models.mixed.model import MixedRegression

# With more groups for each effect, the coefficients' funnel is too slight to be worth its cost.
_FEW_GROUPS = 15
_MOST_COEFFICIENTS = 40  # each point needs the eigenvectors of their precision
_LOG_SD_RANGE = (-40.0, 12.0)  # in the prior's mean sds. Beyond, the density is nil.
_TILE = 2**20  # numbers held at once, so that memory does not grow with the points
_STEP = 1e-4  # of central differences: long enough to swamp the rounding in a change of chart


def has_funnel(groups: int, effects: int, coefficients: int) -> bool:
    """Whether the coefficients are worth scaling by their sds given Sigma."""
    return groups <= _FEW_GROUPS * effects and coefficients <= _MOST_COEFFICIENTS


@dataclass(frozen=True, eq=False)
class _Bartlett:
    """One block of Sigma, along the principal axes of EP's estimate, the longest first.

    The coordinates are those of Bartlett's decomposition, in which an inverse Wishart has
    independent entries: each effect's log residual sd, and its regression on the earlier effects
    in units of that sd. The groups' effects are seen through noise, so as a variance goes to zero,
    that of the noise takes its place in those units.

    Attributes:
        axes: (q, q), in columns.
        variances, noise: along each axis, of the effects and of one group's estimate of them.
    """

    axes: Array
    variances: Array
    noise: Array

    @classmethod
    def of(cls, sigma: Array, precision: Array) -> "_Bartlett":
        """From an estimate of the block, and the precision of a typical group's likelihood."""
        variances, axes = np.linalg.eigh(sigma)
        floor = np.finfo(float).eps * variances[-1]  # rounding can make the least one negative
        variances = np.maximum(variances[::-1], floor)
        axes = axes[:, ::-1]
        # The prior's own variance, which is 1, bounds the noise that matters.
        noise = 1 / (1 + np.diag(axes.T @ precision @ axes))
        return cls(axes, variances, noise)

    @property
    def estimate(self) -> Array:
        """EP's estimate in these coordinates. Along its own axes, no effect predicts another."""
        rows, columns = lower_triangle(len(self.axes))
        return np.where(rows == columns, np.log(self.variances[rows]) / 2, 0.0)

    def roots_at(self, points: Array) -> tuple[Array, Array]:
        """Cholesky factors, and the log Jacobian of the covariance up to a constant."""
        q = len(self.axes)
        rows, columns = lower_triangle(q)
        entries = np.zeros((len(points), q, q))
        entries[:, rows, columns] = points
        log_sds = points[:, rows == columns]
        sds = np.exp(np.clip(log_sds, *_LOG_SD_RANGE))
        noisy_sds = np.sqrt(sds**2 + self.noise)
        expected_sds = np.sqrt(self.variances + self.noise)

        # Row i of the factor is effect i's regression on the earlier rows, plus its own residual.
        factor = np.zeros_like(entries)
        for i in range(q):
            slopes = entries[:, i, :i] * noisy_sds[:, [i]] / expected_sds[:i]
            factor[:, i] = np.einsum("nj,njk->nk", slopes, factor[:, :i])
            factor[:, i, i] = noisy_sds[:, i]
        factor[:, np.arange(q), np.arange(q)] = sds

        lower = triangular(self.axes @ factor)  # turned back from the principal axes
        by_sds = log_sds @ (q + 1 - np.arange(q))
        by_slopes = (q - 1) * np.log(noisy_sds).sum(axis=1)
        return lower, by_sds + by_slopes


@dataclass(frozen=True, eq=False)
class _GivenSigma:
    """The Gaussian that EP's stand-ins give the whitened coefficients, at any Sigma.

    Attributes:
        origin: EP's mean of the coefficients.
        groups: the stand-ins for the groups' likelihoods there, and their coupling to them.
        slope, curvature: of the log posterior there, with the effects held at zero.
    """

    origin: Array
    groups: Conditionals
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, state: State, guides: Conditionals, p: int) -> "_GivenSigma":
        """Undo the elimination of the effects that gave EP's own marginal."""
        shifts = guides.shifts(state.shared.mean[None])[0]
        coupling = guides.coupling[..., :p]
        # Each group's effects, given the shared parameters at their mean: covariance, then mean.
        within = inverse(guides.precision + state.sites.groups.precision)
        effects = times(within, shifts + state.sites.groups.shift)
        marginal = state.shared.inverse_root[:, :p]
        return cls(
            origin=state.shared.mean[:p],
            groups=Conditionals(shifts, guides.precision, coupling),
            slope=np.tensordot(effects, coupling, axes=2),
            curvature=marginal.T @ marginal + (coupling.mT @ within @ coupling).sum(axis=0),
        )

    def at(self, roots: Array) -> tuple[Array, Array]:
        """The means, (n, p), and symmetric square roots of the covariances.

        Integrating out a group's effects, whose Gaussian is N(m, F F') and whose coupling is B,
        takes B'F F'B from the curvature and B'm from the slope.
        """
        shifts, precision, coupling = self.groups
        means, factors = conditional_gaussians(shifts[None], precision, roots)
        explained = (factors.mT @ coupling).reshape(len(roots), -1, len(self.origin))
        curvatures, axes = np.linalg.eigh(self.curvature - explained.mT @ explained)
        curvatures = np.maximum(curvatures, 1)  # the whitened prior alone gives that much
        halves = axes / np.sqrt(curvatures)[:, None] @ axes.mT
        slopes = self.slope - np.tensordot(means, coupling, axes=2)
        newton_step = times(halves, times(halves, slopes))
        return self.origin + newton_step, halves


@dataclass(frozen=True, eq=False)
class Chart:
    """Its points hold the coefficients, any scale, and each block of Sigma, as `free` points do.

    Attributes:
        given_sigma: None if the coefficients are left as they are.
        start: EP's result in these coordinates.
    """

    covariance: BlockDiagonal[BlockPrior]
    blocks: tuple[_Bartlett, ...]
    given_sigma: _GivenSigma | None
    start: Gaussian

    @classmethod
    def of(cls, model: MixedRegression, state: State, guides: Conditionals) -> "Chart":
        """From EP's result, and its stand-ins for the groups' likelihoods."""
        groups, q = guides.shift.shape
        p = len(model.fixed.coefficient_names)
        typical = guides.precision.mean(axis=0)
        blocks = tuple(
            _Bartlett.of(block.mean, typical[span, span])
            for block, span in zip(state.covariance.blocks, model.covariance.spans, strict=True)
        )
        shared = state.shared
        given_sigma = None
        if has_funnel(groups, q, p):
            given_sigma = _GivenSigma.of(state, guides, p)
            # The coefficients are then standard normal, and any scale stays as it was.
            mean = np.concatenate([np.zeros(p), shared.mean[p:]])
            sd = np.concatenate([np.ones(p), shared.sd[p:]])
            shared = Gaussian(mean, np.diag(sd))
        estimate = np.concatenate([block.estimate for block in blocks])
        # Each group is one observation of Sigma, so these sds fall as 1 / sqrt(groups).
        of_sigma = np.eye(len(estimate)) / np.sqrt(groups + 2)
        start = Gaussian(np.concatenate([shared.mean, estimate]), block_diag(shared.root, of_sigma))
        return cls(model.covariance, blocks, given_sigma, start)

    @property
    def _shared_size(self) -> int:
        """The columns before Sigma's."""
        return len(self.start.mean) - self.covariance.free_spans[-1].stop

    def to_free(self, points: Array) -> tuple[Array, Array]:
        """The whitened, unbounded points that the shards take, and the log Jacobian."""
        roots, log_jacobian = self._roots_at(points)
        free = points.copy()
        sigma = self.covariance.finite_free_at(roots)
        free[:, self._shared_size :] = sigma
        log_jacobian -= self.covariance.log_jacobian(sigma)
        if self.given_sigma:
            p = len(self.given_sigma.origin)
            length = max(_TILE // self.given_sigma.groups.coupling.size, 1)
            for first in range(0, len(points), length):
                tile = slice(first, first + length)
                means, halves = self.given_sigma.at(roots[tile])
                free[tile, :p] = means + times(halves, points[tile, :p])
                log_jacobian[tile] += np.linalg.slogdet(halves)[1]
        return free, log_jacobian

    def pulled_back(self, points: Array, gradient: Array) -> Array:
        """The gradient of a log density in these coordinates, from that in the free ones.

        The map is linear in the coefficients, so their part is exact. Sigma's part, which includes
        the Jacobian's gradient, is by central differences of the map.
        """
        result = gradient.copy()
        if self.given_sigma:
            p = len(self.given_sigma.origin)
            roots, _ = self._roots_at(points)
            _, halves = self.given_sigma.at(roots)
            result[:, :p] = times(halves, gradient[:, :p])
        steps = _STEP * np.eye(points.shape[1])
        for j in range(self._shared_size, points.shape[1]):
            ahead, log_jacobian_ahead = self.to_free(points + steps[j])
            behind, log_jacobian_behind = self.to_free(points - steps[j])
            change = np.sum(gradient * (ahead - behind), axis=1)
            result[:, j] = (change + log_jacobian_ahead - log_jacobian_behind) / (2 * _STEP)
        return result

    def _roots_at(self, points: Array) -> tuple[Array, Array]:
        """Cholesky factors of the whole of Sigma, and the log Jacobian of its elements."""
        sigma = points[:, self._shared_size :]
        roots = []
        log_jacobians = []
        for block, span in zip(self.blocks, self.covariance.free_spans, strict=True):
            root, log_jacobian = block.roots_at(sigma[:, span])
            roots.append(root)
            log_jacobians.append(log_jacobian)
        return self.covariance.joined(roots), np.sum(log_jacobians, axis=0)
