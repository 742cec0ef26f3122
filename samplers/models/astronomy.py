"""The hierarchical mixture of Vehtari et al. (2020), section 6.2, and simulated data for it.

Log ultraviolet radiation follows one of two curves in t = log infrared: with probability pi a
logistic, f = b0 + b1 logit^-1((t - mu1) / sigma1); otherwise the same with a Gaussian dip,
g = b0 + (f - b0) (1 - b2 exp(-((t - mu2) / sigma2)^2 / 2)). The paper prints an average of the two,
but its Figure 10 has pi select between them. Each group has these nine parameters, Gaussian about
shared centres on the scales in `LOCAL_NAMES`. Groups are large, so they are sampled as they are.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import njit
from scipy.special import expit

from combine.arrays import Array, Seed, generator
from combine.errors import require_count
from combine.gaussian import Gaussian
from samplers.models.hierarchical import HierarchicalModel

if TYPE_CHECKING:
    import pandas as pd

LOCAL_NAMES = (
    "beta0", "beta1", "log_mu1", "log_sigma1", "logit_beta2", "log_mu2", "log_sigma2", "logit_pi",
    "log_sigma",
)  # fmt: skip
# The paper gives neither its hyperpriors nor its data. These are ours, shaped after its Figure 9.
CENTRES = np.array([5.5, 3.0, 0.4, -0.5, 0.0, 1.1, -0.7, 0.5, -1.6])
SPREADS = np.array([0.2, 0.2, 0.1, 0.1, 0.3, 0.05, 0.1, 0.3, 0.1])


@njit(cache=True, nogil=True, error_model="numpy")
def _log_density(shared: Array, local: Array, rows: Array) -> tuple[float, Array, Array]:
    """Each row is log ultraviolet and log infrared."""
    b0, b1 = local[0], local[1]
    mu1, sigma1, mu2, sigma2 = (
        np.exp(local[2]),
        np.exp(local[3]),
        np.exp(local[5]),
        np.exp(local[6]),
    )
    b2, pi, sigma = 1 / (1 + np.exp(-local[4])), 1 / (1 + np.exp(-local[7])), np.exp(local[8])
    total, slopes = -len(rows) * (local[8] + np.log1p(np.exp(local[7]))), np.zeros(9)
    for i in range(len(rows)):
        u, v = (rows[i, 1] - mu1) / sigma1, (rows[i, 1] - mu2) / sigma2
        rise, dip = 1 / (1 + np.exp(-u)), b2 * np.exp(-v * v / 2)
        above = (rows[i, 0] - b0 - b1 * rise) / sigma
        below = above + b1 * rise * dip / sigma
        gap = local[7] + (below * below - above * above) / 2
        odds = np.exp(-abs(gap))
        total += max(gap, 0.0) + np.log(1 + odds) - below * below / 2
        share = (1.0 if gap > 0 else odds) / (1 + odds)  # of this row that is on the upper curve
        by_f, by_g = share * above / sigma, (1 - share) * below / sigma
        by_height, by_log_dip = by_f + by_g * (1 - dip), -by_g * b1 * rise * dip
        by_u = by_height * b1 * rise * (1 - rise)
        slopes[0] += by_f + by_g
        slopes[1] += by_height * rise
        slopes[2] -= by_u * mu1 / sigma1
        slopes[3] -= by_u * u
        slopes[4] += by_log_dip * (1 - b2)
        slopes[5] += by_log_dip * v * mu2 / sigma2
        slopes[6] += by_log_dip * v * v
        slopes[7] += share - pi
        slopes[8] += share * above * above + (1 - share) * below * below - 1
    spreads = np.exp(shared[9:])
    z = (local - shared[:9]) / spreads
    total -= (z * z / 2 + shared[9:]).sum()
    return total, np.concatenate((z / spreads, z * z - 1)), slopes - z / spreads


def _centres(shared: Array) -> Array:
    return shared[:9]


def astronomy_mixture(
    log_ultraviolet: str = "log_fuv",
    log_infrared: str = "log_i100",
    group: str = "longitude",
    *,
    prior: Gaussian | None = None,
) -> HierarchicalModel:
    """The default prior has sd 0.5 about the centres and log spreads that `simulate` uses."""
    prior = prior or Gaussian(np.r_[CENTRES, np.log(SPREADS)], 0.5 * np.eye(18))
    names = [f"{kind}[{name}]" for kind in ("centre", "log_tau") for name in LOCAL_NAMES]
    return HierarchicalModel(
        _log_density, prior, names, LOCAL_NAMES, columns=[log_ultraviolet, log_infrared],
        group=group, initial=_centres,
    )  # fmt: skip


def simulate(groups: int = 360, rows: int = 2000, rng: Seed = None) -> "pd.DataFrame":
    """Simulated, not GALEX, data: columns log_fuv, log_i100 and longitude."""
    import pandas as pd

    rng, shape = generator(rng), (require_count("groups", groups), require_count("rows", rows))
    a = rng.normal(CENTRES, SPREADS, (groups, 9)).T[..., None]
    t = rng.uniform(-1, 5, shape)
    height = a[1] * expit((t - np.exp(a[2])) / np.exp(a[3]))
    dip = expit(a[4]) * np.exp(-(((t - np.exp(a[5])) / np.exp(a[6])) ** 2) / 2)
    is_lower = rng.random(shape) > expit(a[7])
    y = rng.normal(a[0] + height * (1 - is_lower * dip), np.exp(a[8]))
    longitude = np.repeat(np.arange(groups), rows)
    return pd.DataFrame({"log_fuv": y.ravel(), "log_i100": t.ravel(), "longitude": longitude})
