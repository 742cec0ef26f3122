"""Priors for regressions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from combine.arrays import Array
from combine.errors import InputError
from combine.gaussian import Gaussian
from samplers.potentials import Potential
from samplers.potentials.moments import DataMoments

_WIDTH = 2.5


@dataclass(frozen=True, eq=False)
class RegressionPrior:
    """standardiser (coefficients - mean) is standard normal; each scale is exponential.

    A scale that is not positive has a `scale_sd` instead, and is Gaussian about zero.
    """

    mean: Array
    standardiser: Array
    typical_scale: float
    description: str
    scale_sd: float = 0.0
    share: float = 1.0

    @property
    def scale_rate(self) -> float:
        return self.share / self.typical_scale

    @property
    def typical_free_scale(self) -> float:
        return 0.0 if self.scale_sd else float(np.log(self.typical_scale))

    @property
    def of_coefficients(self) -> Gaussian:
        return Gaussian(self.mean, Gaussian.least_squares(self.standardiser, 0 * self.mean).root)

    def log_constant(self, scales: int) -> float:
        """What the log density leaves out of the normalised prior to the power `share`."""
        if not self.share:
            return 0.0
        whole = self.standardiser / np.sqrt(2 * np.pi * self.share)
        width = np.sqrt(2 * np.pi) * self.scale_sd or self.typical_scale
        return self.share * float(np.linalg.slogdet(whole)[1] - scales * np.log(width))

    def at_free_scale(self, free: Any) -> Any:
        """The whole prior's log density of a scale, on the unbounded scale."""
        if self.scale_sd:
            return -((free / self.scale_sd) ** 2 + np.log(2 * np.pi * self.scale_sd**2)) / 2
        excess = free - np.log(self.typical_scale)
        return excess - np.exp(np.minimum(excess, 300))

    def power(self, share: float) -> "RegressionPrior":
        return replace(
            self,
            standardiser=np.sqrt(share) * self.standardiser,
            share=share * self.share,
        )

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        p = len(self.mean)
        standard = (points[:, :p] - self.mean) @ self.standardiser.T
        scales = points[:, p:]
        slopes = -self.share * scales / self.scale_sd**2 if self.scale_sd else -self.scale_rate
        gradient = np.empty_like(points)
        gradient[:, :p], gradient[:, p:] = -standard @ self.standardiser, slopes
        by_scales = (slopes * scales).sum(axis=1) / (2 if self.scale_sd else 1)
        return by_scales - np.square(standard).sum(axis=1) / 2, gradient


def regression_prior(
    potential: Potential,
    data: DataMoments,
    names: Sequence[str],
    sd: float | None,
) -> RegressionPrior:
    """N(0, sd^2) on every coefficient or, without `sd`, a weak prior scaled to the data.

    Under the weak prior, one sd of a predictor moves the linear predictor by about 2.5 of its own
    spread, and so does the intercept's uncertainty at the predictors' means. Neither the units
    nor the origin of a column changes what it says.
    """
    level, spread = potential.predictor_scale(data)
    p = len(names)
    if sd is not None and not (isinstance(sd, int | float | np.number) and 1e-150 < sd < 1e150):
        raise InputError(f"The prior sd must be a positive, finite number, not {sd!r}.")
    scale_sd = 0.0 if potential.scale_is_positive else float(sd or _WIDTH)
    law = f"N(0, {scale_sd:.4g}^2)" if scale_sd else f"exponential with mean {spread:.3g}"
    scales = "".join(f"; {name} {law}" for name in potential.scale_names)
    if sd is not None:
        text = f"N(0, {sd:.4g}^2) on every coefficient{scales}"
        return RegressionPrior(np.zeros(p), np.eye(p) / sd, spread, text, scale_sd)

    means, varies = data.means[:p], data.sds[:p] > 0
    sizes = np.where(varies, data.sds[:p], np.abs(means))
    intercept = next(iter(np.flatnonzero(~varies & (means == 1)).tolist()), None)
    if intercept is None:  # the coefficients must then account for the level as well
        sds = _WIDTH * np.hypot(level, spread) / np.where(sizes > 0, sizes, 1)
    else:
        sds = _WIDTH * spread / np.where(sizes > 0, sizes, 1)
    mean, standardiser = np.zeros(p), np.diag(1 / sds)
    parts = [f"{name} N(0, {width:.3g}^2)" for name, width in zip(names, sds, strict=True)]
    if intercept is not None:
        mean[intercept], standardiser[intercept] = level, means / sds[intercept]
        parts[intercept] = (
            f"{names[intercept]} at the predictors' means N({level:.3g}, {sds[intercept]:.3g}^2)"
        )
    text = f"weakly informative, scaled to the data: {'; '.join(parts)}{scales}"
    return RegressionPrior(mean, standardiser, spread, text, scale_sd)
