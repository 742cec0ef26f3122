"""Problems with known answers, and comparisons in Monte Carlo standard errors."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax


@dataclass
class GaussianSubsets:
    draws: list
    log_densities: list
    mean: np.ndarray
    cov: np.ndarray

    @property
    def sd(self):
        return np.sqrt(np.diag(self.cov))


def gaussian_subsets(m=4, d=3, n=4000, seed=0, rho=0.0, spread=1.0):
    """Gaussian subsets that scatter as shards do. Draws are AR(1) chains with correlation rho."""
    rng = np.random.default_rng(seed)
    covs = [
        np.atleast_2d(stats.wishart(d + 15, np.eye(d) / d).rvs(random_state=rng)) for _ in range(m)
    ]
    roots = [np.linalg.cholesky(cov) for cov in covs]
    means = [5 + spread * root @ rng.standard_normal(d) for root in roots]
    cov = np.linalg.inv(sum(map(np.linalg.inv, covs)))
    return GaussianSubsets(
        [mean + ar1(n, d, rho, rng) @ root.T for mean, root in zip(means, roots, strict=True)],
        [
            lambda x, a=a, b=b: np.atleast_1d(stats.multivariate_normal(a, b).logpdf(x))
            for a, b in zip(means, covs, strict=True)
        ],
        cov @ sum(map(np.linalg.solve, covs, means)),
        cov,
    )


def ar1(n, d, rho, rng):
    noise = rng.standard_normal((n, d))
    noise[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=0)


def grid_moments(log_density, *axes):
    """The mean and sd of a density, by quadrature on a product grid."""
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    weights = softmax(log_density(points))
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


def sd_error(post):
    squares = ((post.draws - post.mean) / post.sd) ** 2
    return post.sd * post.layout.estimate(squares, post.weights)[1] / 2


def assert_matches(post, mean, sd, truth_error=0.0):
    """Means and sds within Monte Carlo error. `truth_error` is the truth's own, in sds.

    Errors from eight scrambles have seven degrees of freedom; 8 of those are as rare as 4 normal.
    """
    allowed = 8 if post.layout.kind == "replicates" else 4
    slack = 4 * truth_error * np.asarray(sd)
    np.testing.assert_array_less(np.abs(post.mean - mean), np.hypot(allowed * post.mcse, slack))
    np.testing.assert_array_less(np.abs(post.sd - sd), np.hypot(allowed * sd_error(post), slack))
