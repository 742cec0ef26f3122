"""The parametric product (Neiswanger, Wang and Xing, 2014)."""

from combine.oneshot.consensus import with_subset_noise
from combine.posterior import Posterior
from combine.subsets import Subsets


def gaussian(subsets: Subsets) -> Posterior:
    """Multiply Gaussians fitted to the subsets. The draws have the product's moments exactly."""
    n = min(map(len, subsets.draws))
    return with_subset_noise(Posterior.from_gaussian(subsets.product, n, subsets.rng), subsets)
