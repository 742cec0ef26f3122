"""Diagnostics of importance weights and of chains, on top of arviz-stats."""

from typing import Any

import numpy as np

from combine.arrays import Array
from combine.errors import InputError

PARETO_LIMIT = 0.7
LEAST_ESS = 100
SPLIT_RHAT_LIMIT = 1.1
DIVERGENCE_LIMIT = 1e-3  # for each draw
# Pareto k ignores scale, so it can call a ripple on nearly equal weights a heavy tail.
FLAT_WEIGHT = 5.0
_BATCHES = 50


def array_stats() -> Any:
    from arviz_stats.base import array_stats  # takes a second to import

    return array_stats


def normalise(log_weights: Array) -> Array:
    """Weights that sum to one."""
    if not np.all(log_weights < np.inf):
        raise InputError(
            f"Log weight {int(np.argmax(~(log_weights < np.inf)))} is NaN or +inf. "
            "Check the log densities at that draw."
        )
    if log_weights.max() == -np.inf:
        raise InputError(
            "The posterior density is zero (log density -inf) at every proposed point. Check that "
            "the subsets' supports overlap and that each log density is on the scale of its draws. "
            "If they overlap only narrowly, use fewer subsets."
        )
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def weight_ess(weights: Array) -> float:
    """Kish's effective sample size of normalised weights on independent draws."""
    return float(1 / np.square(weights).sum())


def pareto_smooth(weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights and the tail index k (Vehtari et al., 2024).

    k is -inf when the weights are too even to have a tail, and +inf when too few draws carry
    weight for one to be fitted. In both cases the weights come back unchanged.
    """
    largest = weights.max() * len(weights)
    if largest < 1 + 1e-9:
        return weights, -np.inf
    with np.errstate(all="ignore"):
        try:
            smoothed, k = array_stats().psislw(-np.log(weights))  # psislw negates its input
        except ValueError:  # the tail is constant, or shorter than five draws
            smoothed, k = weights, np.inf
    if not k <= PARETO_LIMIT and largest < FLAT_WEIGHT and len(weights) >= LEAST_ESS:
        return weights, -np.inf
    if not (np.isfinite(k) and np.all(smoothed < np.inf)):
        return weights, np.inf
    return normalise(smoothed), float(k)


def weight_failures(ess: float, pareto_k: float, remedy: str, least: int = LEAST_ESS) -> list[str]:
    """Reasons, if any, not to trust an estimate with these diagnostics."""
    failures = []
    if pareto_k > PARETO_LIMIT:
        failures.append(
            f"Pareto k is {pareto_k:.2f}, above {PARETO_LIMIT}: a few draws dominate the weights, "
            f"and the standard errors are too small. {remedy}"
        )
    if ess < least:
        failures.append(f"The effective sample size is {ess:.0f}, below {least}. {remedy}")
    return failures


def split_rhat(pieces: Array) -> Array:
    """The classic R-hat of each column of (pieces, draws, d). It screens every subset, so it is
    kept to two passes; the samplers use arviz-stats' rank-normalised one."""
    n, means = pieces.shape[1], pieces.mean(axis=1)
    centred = pieces - means[:, None]
    within = np.einsum("pnd,pnd->d", centred, centred) / (len(pieces) * (n - 1))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sqrt(1 - 1 / n + means.var(axis=0, ddof=1) / within), nan=1.0)


def autocorrelation_time(series: Array) -> Array:
    """Draws per independent draw, at least 1, for each column of an (n, d) series.

    Geyer's estimate stops at the first uncorrelated lag, so it misses the dependence among
    interleaved chains. Batch means see it, and take over when they find clearly more.
    """
    n, d = series.shape
    if n < 8:
        return np.ones(d)
    spread = series.std(axis=0)
    scaled = (series - series.mean(axis=0)) / np.where(spread > 0, spread, 1)
    time = n / array_stats().ess(scaled.T[:, None, :], method="mean")
    if (size := n // _BATCHES) >= 4:
        means = scaled[: size * _BATCHES].reshape(_BATCHES, size, d).mean(axis=1)
        batched = size * means.var(axis=0, ddof=1)
        if (more := batched > 2.5 * time).any():
            batch_ess = array_stats().ess(means.T[more, None, :], method="mean")
            time[more] = batched[more] * np.maximum(_BATCHES / batch_ess, 1)
    return np.maximum(np.nan_to_num(time, nan=1.0), 1)
