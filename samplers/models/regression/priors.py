"""The prior of a regression: Gaussian on the coefficients, and a law for the family's scale.

Unless the user gives an sd, the prior is scaled to the data. The family says what level and what
spread of the linear predictor the response suggests, and the coefficients may then move the
predictor by a few such spreads. It needs only `DataMoments`, which shards can pool without rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.gaussian import Gaussian
from samplers.models.regression.span import Span
from samplers.potentials import Potential
from samplers.potentials.base.moments import DataMoments

_WIDTH = 2.5  # of the default prior, in spreads of the linear predictor, as in rstanarm and Bambi
# A response bounds its predictor's spread, unless it is binary: well-separated classes, such as two
# species of iris, have a log odds with an sd of over 10.
_BINARY_WIDENING = 4
_MOST_SHOWN = 12  # coefficients in the prior's description, so that it stays readable
_ROUNDING = 1e-9  # a prior mean within this many of its sds of zero is described as zero
_SD_RANGE = (1e-150, 1e150)  # of a user's sd, whose square and inverse square must be finite
_LARGEST_EXPONENT = 300  # the density is nil long before this, and exp() stays finite


@dataclass(frozen=True, eq=False)
class RegressionPrior:
    """A prior on the coefficients and then the scales, or a power of one for a shard.

    Attributes:
        mean: (p,), of the coefficients.
        standardiser: (p, p). standardiser (coefficients - mean) is standard normal.
        typical_scale: the spread of the linear predictor that the response suggests. A positive
            scale is exponential with this mean.
        description: the prior in words.
        scale_sd: if it is not 0, the scale may have either sign, and is N(0, scale_sd^2).
        share: the power to which the whole prior is raised. `standardiser` already includes it.
        aliased: how many of the standardiser's last rows are for aliased columns.
        first_default: beside a default prior, the default of version 0.1, under which that
            version's checkpoints and trials resume.
    """

    mean: Array
    standardiser: Array
    typical_scale: float
    description: str
    scale_sd: float = 0.0
    share: float = 1.0
    aliased: int = 0
    first_default: "RegressionPrior | None" = None

    @property
    def scale_rate(self) -> float:
        """Of the exponential law on a positive scale, after the power `share`."""
        return self.share / self.typical_scale

    @property
    def typical_free_scale(self) -> float:
        """Where a scale starts, in its unbounded coordinate: the log, if it is positive."""
        return 0.0 if self.scale_sd else float(np.log(self.typical_scale))

    @property
    def of_coefficients(self) -> Gaussian:
        """The Gaussian whose precision is standardiser' standardiser."""
        about_zero = Gaussian.least_squares(self.standardiser, np.zeros_like(self.mean))
        return Gaussian(self.mean, about_zero.root)

    def log_constant(self, scales: int) -> float:
        """What the log density leaves out of the normalised prior to the power `share`."""
        if not self.share:
            return 0.0
        of_coefficients = np.linalg.slogdet(self.standardiser / np.sqrt(2 * np.pi * self.share))
        scale_width = np.sqrt(2 * np.pi) * self.scale_sd if self.scale_sd else self.typical_scale
        return self.share * float(of_coefficients.logabsdet - scales * np.log(scale_width))

    def at_free_scale(self, free: Any) -> Any:
        """The whole prior's log density of a scale's unbounded coordinate, Jacobian included."""
        if self.scale_sd:
            return -((free / self.scale_sd) ** 2 + np.log(2 * np.pi * self.scale_sd**2)) / 2
        log_ratio = free - np.log(self.typical_scale)
        return log_ratio - np.exp(np.minimum(log_ratio, _LARGEST_EXPONENT))

    def power(self, share: float) -> "RegressionPrior":
        """This density to a power, such as 1 / m for each of m shards."""
        return replace(
            self,
            standardiser=np.sqrt(share) * self.standardiser,
            share=share * self.share,
        )

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        """At (n, p + scales) points on their own scale, less `log_constant`."""
        p = len(self.mean)
        gradient = np.empty_like(points)
        standard = (points[:, :p] - self.mean) @ self.standardiser.T
        gradient[:, :p] = -standard @ self.standardiser

        scales = points[:, p:]
        if self.scale_sd:
            slopes = -self.share * scales / self.scale_sd**2
            of_scales = (slopes * scales).sum(axis=1) / 2
            gradient[:, p:] = slopes
        else:
            of_scales = (-self.scale_rate * scales).sum(axis=1)
            gradient[:, p:] = -self.scale_rate
        return of_scales - np.square(standard).sum(axis=1) / 2, gradient


class _OnCoefficients(NamedTuple):
    """The Gaussian part of a `RegressionPrior`."""

    mean: Array
    standardiser: Array
    description: str


def regression_prior(
    potential: Potential,
    data: DataMoments,
    names: Sequence[str],
    sd: float | None,
) -> RegressionPrior:
    """N(0, sd^2) on every coefficient or, without `sd`, a weak prior scaled to the data."""
    if sd is not None:
        require_usable_sd(sd)
    level, spread = potential.predictor_scale(data)
    if potential.scale_is_positive:
        scale_sd = 0.0
        scale_law = f"exponential with mean {spread:.3g}"
    else:
        scale_sd = float(sd or _WIDTH)
        scale_law = f"N(0, {scale_sd:.4g}^2)"
    on_scales = "".join(f"; {name} {scale_law}" for name in potential.scale_names)

    def with_scales(part: _OnCoefficients) -> RegressionPrior:
        description = part.description + on_scales
        return RegressionPrior(part.mean, part.standardiser, spread, description, scale_sd)

    if sd is not None:
        return with_scales(_independent(len(names), sd))

    span = Span.of(data)
    if potential.has_two_outcomes:
        default = _on_the_span(data, span, names, level, spread * _BINARY_WIDENING)
        first_default = _column_by_column(data, names, level=0.0, spread=spread)
    else:
        default = _on_the_span(data, span, names, level, spread)
        first_default = _column_by_column(data, names, level, spread)
    return replace(
        with_scales(default),
        aliased=len(span.aliases),
        first_default=with_scales(first_default),
    )


def require_usable_sd(sd: Any) -> None:
    """Refuse a user's `prior_sd` that no prior could have."""
    least, greatest = _SD_RANGE
    if not (isinstance(sd, int | float | np.number) and least < sd < greatest):
        raise InputError(f"The prior sd must be a positive, finite number, not {sd!r}.")


def _independent(p: int, sd: float) -> _OnCoefficients:
    return _OnCoefficients(np.zeros(p), np.eye(p) / sd, f"N(0, {sd:.4g}^2) on every coefficient")


def _on_the_span(
    data: DataMoments, span: Span, names: Sequence[str], level: float, spread: float
) -> _OnCoefficients:
    """Zellner's g-prior, N(m, (2.5 spread)^2 (X'X / rows)^-1), where X m is the constant `level`.

    It is a statement about the linear predictor, not about the columns that make it: along each
    orthogonal direction of the design, the predictor may move by about 2.5 spreads. So no change
    of units, origin or factor coding alters what it predicts, with powers and interactions too.
    """
    target = np.zeros(len(names))  # the predictor's mean, along each direction of the span
    if span.constant is None:  # the coefficients must then account for the level as well
        width = _WIDTH * np.hypot(level, spread)
    else:
        width = _WIDTH * spread
        target[: len(span.constant)] = level * span.constant

    # X'X says nothing of an aliased column, so that gets a prior of its own, by its size.
    on_aliases = np.diag(_sizes(data))[list(span.aliases)]
    matrix = np.vstack([span.loadings, on_aliases])
    inverse = np.linalg.inv(matrix)
    mean = inverse @ target
    sds = width * np.linalg.norm(inverse, axis=1)
    description = (
        "weakly informative, scaled to the data: for the design X, the coefficients are Gaussian "
        f"with covariance {width:.3g}^2 (X'X / rows)^-1, which gives {_marginals(names, mean, sds)}"
    )
    return _OnCoefficients(mean, matrix / width, description)


def _marginals(names: Sequence[str], means: Array, sds: Array) -> str:
    shown_means = np.where(np.abs(means) > _ROUNDING * sds, means, 0)
    parts = [
        f"{name} N({mean:.3g}, {sd:.3g}^2)"
        for name, mean, sd in zip(names, shown_means, sds, strict=True)
    ]
    if len(parts) > _MOST_SHOWN:
        parts[_MOST_SHOWN:] = [f"and {len(parts) - _MOST_SHOWN:,} more"]
    return ", ".join(parts)


def _column_by_column(
    data: DataMoments, names: Sequence[str], level: float, spread: float
) -> _OnCoefficients:
    """The default of version 0.1, under which its checkpoints and trials resume.

    Each coefficient is independent, and scaled by its own column. That shrinks columns that are
    nearly collinear, such as a year and its square. Trials are recognised by this very wording.
    """
    means = data.means[:-1]  # the last is the response's
    intercepts = np.flatnonzero((data.sds[:-1] == 0) & (means == 1))
    reach = spread if len(intercepts) else np.hypot(level, spread)
    sds = _WIDTH * reach / _sizes(data)
    mean = np.zeros(len(names))
    standardiser = np.diag(1 / sds)
    parts = [f"{name} N(0, {sd:.3g}^2)" for name, sd in zip(names, sds, strict=True)]
    if len(intercepts):
        j = intercepts[0]
        mean[j] = level
        standardiser[j] = means / sds[j]
        parts[j] = f"{names[j]} at the predictors' means N({level:.3g}, {sds[j]:.3g}^2)"
    description = f"weakly informative, scaled to the data: {'; '.join(parts)}"
    return _OnCoefficients(mean, standardiser, description)


def _sizes(data: DataMoments) -> Array:
    """Each column's sd; or for a constant column its size, and 1 if that is zero."""
    sizes = np.where(data.sds > 0, data.sds, np.abs(data.means))[:-1]
    return np.where(sizes > 0, sizes, 1)
