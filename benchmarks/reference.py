"""A reference for near-Gaussian posteriors that shares no code with the combiners."""

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import qmc


def importance_reference(model, rng, log2_pairs=13, scrambles=8):
    """The mean, the sd and the mean's standard error, by plain Gaussian importance sampling.

    A short first pass moves the Laplace approximation from the mode to the mean.
    """
    laplace = model.approximations(rng)[0]

    def moments(centre, log2_pairs):
        half = ndtri(qmc.Sobol(len(centre), rng=rng).random_base2(log2_pairs) + 2.0**-31)
        z = np.vstack([half, -half])
        points = centre + z @ laplace.root.T
        weights = softmax(model.log_density(points) + (z**2).sum(axis=1) / 2)
        mean = weights @ points
        return mean, np.sqrt(weights @ (points - mean) ** 2)

    centre = moments(laplace.mean, 12)[0]
    means, sds = np.array([moments(centre, log2_pairs) for _ in range(scrambles)]).swapaxes(0, 1)
    return means.mean(axis=0), sds.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(scrambles)
