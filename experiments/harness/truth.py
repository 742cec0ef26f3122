"""What the methods are measured against, and how well that is known itself."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from combine import InputError, Posterior
from combine.arrays import Array
from experiments import metrics

_MMD_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Truth:
    """A posterior's moments.

    Attributes:
        mean_error, square_error: standard errors of E[x] and of E[x^2].
        draws: equally weighted, for the MMD.
    """

    mean: Array
    cov: Array
    mean_error: Array
    square_error: Array
    draws: Array | None = None

    @classmethod
    def exact(cls, mean: ArrayLike, cov: ArrayLike, draws: Array | None = None) -> "Truth":
        centre, spread = np.array(mean, float, ndmin=1), np.array(cov, float, ndmin=2)
        fits = spread.shape == 2 * centre.shape and np.isfinite(spread + centre).all()
        if not (fits and np.linalg.eigvalsh(spread).min() > 0):
            raise InputError("The truth needs a (d,) mean and a positive definite (d, d) cov.")
        return cls(centre, spread, 0 * centre, 0 * centre, draws)

    @classmethod
    def of(cls, reference: Posterior) -> "Truth":
        square_error = reference.layout.estimate(reference.draws**2, reference.weights)[1]
        draws = reference.resample(_MMD_DRAWS, rng=0)
        return cls(reference.mean, reference.cov, reference.mcse, square_error, draws)

    @property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @property
    def floors(self) -> dict[str, float]:
        """What a perfect method would score on average, given the truth's own error."""
        return self._errors(self.mean_error, self.square_error, "{}_floor")

    def _errors(self, of_mean: Array, of_square: Array, name: str = "{}") -> dict[str, float]:
        gaps = {"mse": of_mean, "square_mse": of_square, "scaled_mse": of_mean / self.sd}
        return {name.format(key): float(np.mean(gap**2)) for key, gap in gaps.items()}

    def score(self, post: Posterior, rng: np.random.Generator) -> dict[str, float]:
        """Every measure of `post`'s error. NaN where one has no value."""
        if post.mean.shape != self.mean.shape:
            raise InputError(f"The truth has {len(self.mean)} parameters, not {len(post.mean)}.")
        squares = post.expect(np.square) - self.mean**2 - self.sd**2
        with np.errstate(divide="ignore"):
            by_mean, by_sd = metrics.deviations(post.mean, post.sd, self.mean, self.sd)
        try:
            kl = metrics.gaussian_kl(post.mean, post.cov, self.mean, self.cov)
        except np.linalg.LinAlgError:  # all the weight is on a few draws
            kl = np.inf
        mmd = np.nan
        if self.draws is not None:
            sample = post.resample(_MMD_DRAWS, rng)
            mmd = metrics.squared_mmd(sample / self.sd, self.draws[:_MMD_DRAWS] / self.sd)
        return self._errors(post.mean - self.mean, squares) | {
            "kl": kl, "mean_deviation": by_mean, "sd_deviation": by_sd, "squared_mmd": mmd,
        }  # fmt: skip
