"""The parametric product (Neiswanger, Wang and Xing, 2014)."""

from combine.gaussian import Gaussian
from combine.oneshot.consensus import with_subset_noise
from combine.posterior import Posterior
from combine.subsets import Subsets


def gaussian(subsets: Subsets) -> Posterior:
    """Multiply Gaussians fitted to the subsets. The draws have the product's moments exactly."""
    product = subsets.product
    noise = subsets.rng.standard_normal((min(map(len, subsets.draws)), subsets.dimension))
    points = product.colour(Gaussian.fit(noise).whiten(noise))
    return with_subset_noise(Posterior.from_draws(points), subsets)
