"""A new combiner beside the built-in ones. The report goes to own-combiner/report.html."""

import numpy as np

from combine import Posterior
from subposterior import compare


def median(subsets):
    """Pool the subsets' draws, each shrunk by sqrt(m) and moved to the median of their means."""
    centre = np.median([fit.mean for fit in subsets.gaussians], axis=0)
    gaps = np.vstack([draws - draws.mean(axis=0) for draws in subsets.draws])
    return Posterior.from_draws(centre + gaps / np.sqrt(len(subsets)))


if __name__ == "__main__":
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    table, methods = {"x": x, "y": noise < x}, [median, "consensus", "method2", "refine", "global1"]
    print(compare(table, "y ~ x", family="probit", methods=methods, repeats=4, out="own-combiner"))
