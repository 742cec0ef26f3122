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
    kept to two passes."""
    n, means = pieces.shape[1], pieces.mean(axis=1)
    centred = pieces - means[:, None]
    within = np.einsum("pnd,pnd->d", centred, centred) / (len(pieces) * (n - 1))
    with np.errstate(all="ignore"):
        rhat = np.sqrt(1 - 1 / n + means.var(axis=0, ddof=1) / within)
    return np.where(np.isnan(rhat), 1.0, rhat)


def rank_diagnostics(chains: Array) -> tuple[Array, Array]:
    """Rank-normalised R-hat and bulk ESS (Vehtari et al., 2021), for (chains, draws, d).

    arviz-stats ranks one column at a time, three times over, which can take longer than sampling.
    """
    count, length, d = chains.shape
    half = length // 2
    if half < 2 or np.isnan(chains).any():
        return np.full(d, np.inf), np.zeros(d)
    columns = np.hstack([chains[:, :half], chains[:, -half:]]).reshape(-1, d).T.copy()
    bulk = _normal_scores(columns)
    tails = _normal_scores(np.abs(columns - np.median(columns, axis=1, keepdims=True)))
    rhat = np.maximum(*(split_rhat(z.T.reshape(2 * count, half, d)) for z in (bulk, tails)))
    ess = array_stats().ess(bulk.reshape(d, count, -1), method="mean")
    return np.where(bulk.any(axis=1), rhat, np.inf), ess


def _normal_scores(rows: Array) -> Array:
    """Blom's scores of the ranks within each row. Ties share the mean of their ranks."""
    from scipy.special import ndtri

    n, order = rows.shape[1], rows.argsort(axis=1)
    ascending = np.take_along_axis(rows, order, axis=1)
    is_new = np.ones(rows.shape, dtype=bool)
    is_new[:, 1:] = ascending[:, 1:] != ascending[:, :-1]
    starts = np.flatnonzero(is_new)
    ties = np.diff(starts, append=rows.size)
    by_half_rank = ndtri((np.arange(2, 2 * n + 1) / 2 - 3 / 8) / (n + 1 / 4))
    found = np.repeat(by_half_rank[2 * (starts % n) + ties - 1], ties)
    scores = np.empty(rows.shape)
    np.put_along_axis(scores, order, found.reshape(rows.shape), axis=1)
    return scores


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
