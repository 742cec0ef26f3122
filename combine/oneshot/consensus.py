"""Consensus Monte Carlo (Scott et al., 2013).

If x_k ~ N(mu_k, S_k) independently, then sum_k W_k x_k with W_k = (sum_j S_j^-1)^-1 S_k^-1 is a
draw from the product of those Gaussians.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from combine.arrays import Array
from combine.gaussian import Gaussian
from combine.posterior import Posterior
from combine.subsets import Subsets


def consensus(subsets: Subsets, *, diagonal: bool = False) -> Posterior:
    """Average the i-th draws of all subsets, weighted by precision.

    Args:
        diagonal: weight each parameter by its own variances alone, ignoring correlations.
    """
    paired = subsets.of_equal_length()
    gaussians = paired.gaussians
    if diagonal:
        gaussians = tuple(Gaussian(part.mean, np.diag(part.sd)) for part in gaussians)
    posterior = Posterior.from_draws(consensus_points(paired.draws, gaussians))
    errors = Posterior.from_draws(_influence(paired.draws, gaussians, diagonal))
    return replace(posterior, error_floor=tuple(errors.mcse / posterior.sd)).noting(
        failures=_dependence(posterior, paired, gaussians), cautions=pairing_cautions(subsets)
    )


def consensus_weights(gaussians: Sequence[Gaussian]) -> list[Array]:
    """The (d, d) matrices W_k, which sum to the identity."""
    root = Gaussian.product(gaussians).root
    return [root @ (part.inverse_root @ root).T @ part.inverse_root for part in gaussians]


def consensus_points(draws: Sequence[Array], gaussians: Sequence[Gaussian]) -> Array:
    """sum_k W_k x_k for each row of the equally long `draws`."""
    points = np.tile(Gaussian.product(gaussians).mean, (len(draws[0]), 1))
    for part, gaussian, weight in zip(draws, gaussians, consensus_weights(gaussians), strict=True):
        points += (part - gaussian.mean) @ weight.T
    return points


def with_subset_noise(posterior: Posterior, subsets: Subsets) -> Posterior:
    """Fresh draws from a fit to the subsets are no more precise than consensus on those subsets."""
    limit = consensus(subsets)
    return replace(posterior, ess=min(posterior.ess, limit.ess), error_floor=limit.error_floor)


def pairing_cautions(subsets: Subsets) -> list[str]:
    lengths = [len(draws) for draws in subsets.sampled]
    if min(lengths) == max(lengths):
        return []
    return [
        f"The subsets have {min(lengths):,} to {max(lengths):,} draws. This method pairs draws "
        "up, so the longer ones were thinned to match the shortest."
    ]


def _influence(draws: Sequence[Array], gaussians: Sequence[Gaussian], diagonal: bool) -> Array:
    """Each row's effect on the consensus mean, directly and through the estimated weights.

    The second part is usually the larger: it grows with the distances between the subsets.
    """
    centre = Gaussian.product(gaussians).mean
    influence = np.zeros_like(draws[0])
    for part, gaussian, weight in zip(draws, gaussians, consensus_weights(gaussians), strict=True):
        centred = part - gaussian.mean
        pull = gaussian.whiten(centre) @ gaussian.inverse_root
        leverage = centred * pull if diagonal else (centred @ pull)[:, None]
        influence += (centred @ weight.T) * (1 + leverage)
    return influence


def _dependence(posterior: Posterior, subsets: Subsets, gaussians: Sequence[Gaussian]) -> list[str]:
    """Subsets that share a seed move together, and their average is then too wide."""
    weights = consensus_weights(gaussians)
    expected = sum(
        np.square(weight @ part.root).sum(axis=1)
        for weight, part in zip(weights, subsets.gaussians, strict=True)
    )
    ratio = posterior.sd**2 / expected
    j = int(np.abs(np.log(ratio)).argmax())
    if abs(np.log(ratio[j])) < max(0.2, 6 * np.sqrt(2 / posterior.ess)):
        return []
    return [
        f"The subsets' draws are correlated with one another: the variance of {subsets.names[j]!r} "
        f"is {ratio[j]:.2g} times what independent subsets give. Sample each with its own seed."
    ]
