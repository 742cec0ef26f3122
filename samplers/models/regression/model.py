"""Generalised linear models: a linear predictor for each row, and a potential for its response.

`regression_likelihood` does the arithmetic, `priors` makes the prior, and `regression_checks` words
what is wrong with the arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.core.transforms import Limits
from samplers.approximate.laplace import regression_laplace
from samplers.models.base import Model, Rowwise
from samplers.models.block import Block
from samplers.models.inflated import Inflated
from samplers.models.regression.checks import RowChecks, coefficient_names, require_matching_shapes
from samplers.models.regression.likelihood import RegressionLikelihood, SweepArguments
from samplers.models.regression.priors import RegressionPrior, regression_prior
from samplers.potentials import Potential, find_potential
from samplers.potentials.base import columns
from samplers.potentials.base.moments import DataMoments
from samplers.potentials.base.weights import weighting, weights_at

# A mode whose log mass is this far below the highest holds 2e-9 as much, and would get no draw.
_NEGLIGIBLE_LOG_MASS = 20
# A singular value below this share of the largest is rounding, and no direction of the design.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Regression(Rowwise):
    """A regression on arrays. Build one with `Regression.of`.

        log p(beta, scale) = sum_i w_i log t(y_i | design_i . beta + offset_i, scale) + log prior

    Its parameters are the coefficients beta, and then the family's scale if that is unknown.

    Attributes:
        potential: t, the family.
        design: (rows, p).
        y: (rows,), or (rows, 2) successes and trials for the binomial family.
        offset: (rows,).
        prior: on all the parameters. In a shard it is a power of the whole model's.
        coefficient_names: one for each column of the design.
        weights: w, (rows,), or None for ones.

    Example:
        >>> design = [[1, -1], [1, 0], [1, 1], [1, 2]]
        >>> model = Regression.of(design, [0, 1, 0, 1], "logit", prior_sd=2, names=["a", "b"])
        >>> half = model.shard(slice(0, 2), prior_share=0.5)
        >>> half.names, half.rows
        (('a', 'b'), 2)
        >>> half.gaussian_prior.cov.diagonal().round(6)  # half the prior: twice the variance
        array([8., 8.])
    """

    rowwise_on_own_scale: ClassVar[bool] = False

    potential: Potential
    design: Array
    y: Array
    offset: Array
    prior: RegressionPrior
    coefficient_names: tuple[str, ...]
    weights: Array | None = None

    @classmethod
    def of(
        cls,
        design: ArrayLike,
        y: ArrayLike,
        family: str | Potential,
        *,
        trials: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        prior_sd: float | None = None,
        names: Sequence[str] | None = None,
        row_labels: Sequence[str] | None = None,
        response_name: str = "y",
    ) -> "Regression":
        """Check the arrays, and give them a prior.

        Args:
            design: (rows, p). For an intercept, include a column of ones.
            y: (rows,) responses.
            family: a name such as "logit" or "student-t(df=3)", or a potential.
            trials: for a binary family, of how many trials each y counts the successes.
            offset: (rows,), added to the linear predictor.
            weights: (rows,), which multiply the rows' log likelihoods. A weight of 3 is three
                copies of its row, and a row of weight 0 counts for nothing.
            prior_sd: N(0, prior_sd^2) on every coefficient. The default prior is weak, and is
                scaled to the data.
            names: of the coefficients.
            row_labels: what errors call each row.
            response_name: what errors call y.

        Returns:
            The whole posterior, which `shard` cuts into parts.

        Raises:
            InputError: if the shapes or names do not match, a value is not finite, a weight is
                negative, or the family is unknown or cannot give a response.
        """
        potential = find_potential(family, has_trials=trials is not None)
        design = np.asarray(design, dtype=float)
        y = np.array(y, dtype=float)
        offset = np.zeros(y.shape) if offset is None else np.asarray(offset, dtype=float)
        require_matching_shapes(design, y, offset)
        names = coefficient_names(names, design.shape[1], potential)

        checks = RowChecks(row_labels)
        for name, column in zip(names, design.T, strict=True):
            checks.require_finite(f"Column {name!r}", column)
        checks.require_finite("The offset", offset)
        if weights is not None:
            weights = checks.checked_weights(weights, len(y))
        if potential.counts_trials:
            y = columns(len(y), y, 1 if trials is None else trials)
        checks.require_possible(response_name, y, potential)

        moments = DataMoments.of(design, y, offset, weights)
        prior = regression_prior(potential, moments, names, prior_sd)
        model = cls(potential, design, y, offset, prior, names, weights)
        vars(model)["moments"] = moments  # as `cached_property` would, to save a pass over the rows
        return model

    @property
    def names(self) -> tuple[str, ...]:
        return self.coefficient_names + self.potential.scale_names

    @property
    def limits(self) -> Limits:
        if not self.potential.scale_is_positive:
            return {}
        return dict.fromkeys(self.potential.scale_names, (0, None))

    @property
    def rows(self) -> int:
        return len(self.y)

    @property
    def compiled(self) -> bool:
        return True

    @property
    def has_gradient(self) -> bool:
        """False if the family has a hard edge. A shard with no rows is judged by a y of 1."""
        y = self.y if self.rows else np.ones(1)
        return not self.potential.has_edge(y)

    @property
    def potentials(self) -> Sequence[Potential]:
        return [self.potential]

    def as_block(self, log_scale: float = 0.0) -> Block:
        """The likelihood as a `Block`, with an unknown scale held at the unbounded `log_scale`."""
        potential = self.potential.at_free_scale(log_scale)
        return Block(potential, self.design, self.y, offset=self.offset, row_weights=self.weights)

    def likelihood_blocks(self) -> Sequence[Block]:
        return [self.as_block()]

    def rowwise_fit(self, **options: Any) -> Any:
        """An unknown scale is integrated out on a grid, with a run of EP at each of its points."""
        from samplers.approximate import scales

        if self.potential.scale_names:
            return scales.under_own_prior(self, **options)
        return scales.given_scale(self, self.prior.of_coefficients, **options)

    @property
    def fixed(self) -> "Regression":
        """Itself. A mixed model's part without the groups' effects has the same name."""
        return self

    def under_first_defaults(self) -> "Regression":
        if self.prior.first_default is None:
            return self
        return replace(self, prior=self.prior.first_default)

    def inflated(self, power: int) -> Model:
        return Inflated(self, power)

    @property
    def prior_description(self) -> str:
        return self.prior.description

    @property
    def cautions(self) -> tuple[str, ...]:
        return self.potential.cautions

    def shard(self, rows: np.ndarray | slice, prior_share: float) -> "Regression":
        return replace(self._take(rows), prior=self.prior.power(prior_share))

    def _take(self, rows: np.ndarray | slice) -> "Regression":
        return replace(
            self,
            design=self.design[rows],
            y=self.y[rows],
            offset=self.offset[rows],
            weights=weights_at(self.weights, rows),
        )

    @property
    def _counted(self) -> "Regression":
        """Without its rows of zero weight. Their density may be zero too, and 0 x -inf is NaN."""
        return self._without_zero_weights or self

    @cached_property
    def _without_zero_weights(self) -> "Regression | None":
        if self.weights is None or self.weights.all():
            return None
        return self._take(np.flatnonzero(self.weights))

    def approximations(self, rng: np.random.Generator) -> list[Gaussian]:
        return self._weighty_modes

    @property
    def rival_modes(self) -> list[Gaussian]:
        """Only a Gaussian's are searched for. Without its scale the log posterior is concave."""
        if not (self._is_searched and self.potential.scale_names):
            return []
        return self._weighty_modes if len(self._modes) > 1 else []

    @property
    def modes_known(self) -> bool:
        if not self.potential.log_concave:
            return False
        return self._is_searched or not self.potential.scale_names

    @property
    def _is_searched(self) -> bool:
        """Whether Newton's method looks for every mode."""
        return self.potential.suits_newton and self.rows > 0

    @cached_property
    def moments(self) -> DataMoments:
        """The summaries of its rows from which a default prior is made."""
        return DataMoments.of(self.design, self.y, self.offset, self.weights)

    @property
    def gaussian_prior(self) -> Gaussian | None:
        return None if self.potential.scale_names else self.prior.of_coefficients

    @cached_property
    def log_constant(self) -> float:
        scales = len(self.potential.scale_names)
        likelihood = self.potential.log_constant(self.y, **weighting(self.weights))
        return likelihood + self.prior.log_constant(scales)

    @property
    def directions(self) -> Array:
        """(d, r): vectors that span the design's rows, and one for any scale."""
        from scipy.linalg import block_diag

        return block_diag(_row_space(self.design), np.eye(len(self.potential.scale_names)))

    @cached_property
    def _modes(self) -> list[tuple[float, Gaussian]]:
        """Each mode's log mass and Gaussian, the highest first."""
        if self.potential.suits_newton:
            rows = self._counted
            return regression_laplace(
                self.potential, rows.design, rows.y, rows.offset, rows.weights, self.prior
            )
        # There is no curvature to trust, so a rough run of EP takes Newton's place.
        from samplers.approximate.scales import rough_gaussian

        return [(0.0, rough_gaussian(self._counted))]

    @property
    def _weighty_modes(self) -> list[Gaussian]:
        highest, _ = self._modes[0]
        return [mode for log_mass, mode in self._modes if log_mass > highest - _NEGLIGIBLE_LOG_MASS]

    @cached_property
    def _arithmetic(self) -> RegressionLikelihood:
        rows = self._counted
        return RegressionLikelihood(self.potential, rows.design, rows.y, rows.offset, rows.weights)

    @property
    def swept(self) -> SweepArguments | None:
        """For a link with a table, the arguments of `binary.sweep` after the coefficients."""
        return self._arithmetic.sweep_arguments

    def log_likelihood(self, points: Array) -> Array:
        """The (n,) sums over the rows at (n, d) points, without the prior and up to a constant."""
        return self._arithmetic.total(points)

    def log_density(self, points: Array) -> Array:
        with np.errstate(over="ignore"):
            log_prior, _ = self.prior.log_density_and_gradient(points)
            return self.log_likelihood(points) + log_prior

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            totals, gradient = self._arithmetic.total_and_gradient(points)
            log_prior, prior_gradient = self.prior.log_density_and_gradient(points)
            totals += log_prior
            gradient += prior_gradient
        gradient[totals == -np.inf] = 0
        return totals, gradient


def _row_space(design: Array) -> Array:
    """(p, rank) vectors that span the rows. The rank is judged with every column of unit length."""
    triangle = np.linalg.qr(design, mode="r")  # at most p rows, with the same span
    lengths = np.linalg.norm(triangle, axis=0)
    scaled = triangle / np.where(lengths > 0, lengths, 1)
    _, spreads, axes = np.linalg.svd(scaled, full_matrices=False)
    rank = max(np.sum(spreads > _ROUNDING * spreads[0]), 1)
    return (axes[:rank] * lengths).T
