"""Priors for regressions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from combine.arrays import Array
from combine.errors import InputError
from combine.gaussian import Gaussian
from samplers.potentials import Potential
from samplers.potentials.moments import DataMoments

_WIDTH = 2.5


@dataclass(frozen=True, eq=False)
class RegressionPrior:
    """standardiser (coefficients - mean) is standard normal; each scale is exponential."""

    mean: Array
    standardiser: Array
    typical_scale: float
    description: str
    share: float = 1.0

    @property
    def scale_rate(self) -> float:
        return self.share / self.typical_scale

    @property
    def of_coefficients(self) -> Gaussian:
        return Gaussian(self.mean, Gaussian.least_squares(self.standardiser, 0 * self.mean).root)

    def log_constant(self, scales: int) -> float:
        """What the log density leaves out of the normalised prior to the power `share`."""
        if not self.share:
            return 0.0
        whole = self.standardiser / np.sqrt(2 * np.pi * self.share)
        return self.share * float(np.linalg.slogdet(whole)[1] - scales * np.log(self.typical_scale))

    def power(self, share: float) -> "RegressionPrior":
        return replace(
            self,
            standardiser=np.sqrt(share) * self.standardiser,
            share=share * self.share,
        )

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        p = len(self.mean)
        standard = (points[:, :p] - self.mean) @ self.standardiser.T
        gradient = np.full_like(points, -self.scale_rate)
        gradient[:, :p] = -standard @ self.standardiser
        values = -np.square(standard).sum(axis=1) / 2 - self.scale_rate * points[:, p:].sum(axis=1)
        return values, gradient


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
    scales = "".join(
        f"; {name} exponential with mean {spread:.3g}" for name in potential.scale_names
    )
    if sd is not None:
        if not (isinstance(sd, int | float | np.number) and 1e-150 < sd < 1e150):
            raise InputError(f"The prior sd must be a positive, finite number, not {sd!r}.")
        text = f"N(0, {sd:.4g}^2) on every coefficient{scales}"
        return RegressionPrior(np.zeros(p), np.eye(p) / sd, spread, text)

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
    return RegressionPrior(mean, standardiser, spread, text)
