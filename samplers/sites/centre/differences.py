"""How the sites' own estimates differ, and which site is out of line.

Real sites differ by more than their standard errors, so those alone would accuse every site. A
site's gap is measured against the scatter among the others too, as in a meta-analysis with random
effects:

    gap = (own estimate - the others' mean) / sqrt(own variance + tau^2 + that mean's variance),

where tau^2 is what the others' scatter has beyond their own variances. With few sites one
parameter's tau is barely known. So all variances are first multiplied by the factor by which the
others typically differ, over all the parameters.

That is cautious, and would miss the commonest slip among sites that differ anyway: a column whose
codes are the wrong way round. So an effect whose sign is clearly reversed needs a smaller gap.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from combine.core.arrays import Array
from combine.core.names import listed
from combine.result.reports import BySite, Local
from combine.result.summary import to_scale
from combine.weighted.refine.proposal import sobol_points
from samplers.sites.task import Pooled

_DRAWS = 1024  # that carry a site's Gaussian to the model's own scale
_LEAST_DATA_SHARE = 0.5  # of an estimate's precision. With less, it is mostly the prior.
# With so many others, the farthest is left out of their scatter, lest two slips hide each other.
_ENOUGH_TO_TRIM = 6
_MEDIAN_SQUARE = 0.455  # of a standard normal

_FAR = 5.0  # standard errors, which chance gives about once in a million estimates
_FAR_IF_REVERSED = 2.5  # as a gap, for an estimate that is also _FAR by the plain standard errors
_CLEAR_SIGN = 3.0  # standard errors from zero

_ADVICE = (
    "That is often a slip in coding or in units, so check that first. If the difference is real, "
    "the pooled estimate averages over it."
)


def compared(
    pooled: Pooled, rows: Mapping[str, int], reported: Sequence[str]
) -> tuple[BySite, list[str]]:
    """Each site's own estimates, and a caution for each site that disagrees.

    Args:
        rows: by site.
        reported: the result's parameters. Others are not shown.
    """
    from scipy.special import ndtri

    sites = tuple(rows)
    sketches = [pooled.sketches[site][0] for site in sites]
    d = len(sketches[0].slope)
    names = pooled.names[:d]
    is_known = np.array([each.data_shares > _LEAST_DATA_SHARE for each in sketches])
    means = np.where(is_known, [each.frame.mean for each in sketches], np.nan)
    variances = np.square([each.frame.sd for each in sketches])

    noise = ndtri(sobol_points(_DRAWS, d, rng=0))
    draws = np.stack([pooled.on_own_scale(each.frame.colour(noise)) for each in sketches], axis=1)
    own = Local.of_draws(sites, names, np.where(is_known, draws, np.nan))

    gap = gaps(means, variances)
    disagrees = (np.abs(gap) > _FAR) | (
        _reversed(means, variances) & (np.abs(gap) > _FAR_IF_REVERSED)
    )
    shown = [j for j, name in enumerate(names) if name in reported]
    by_site = BySite(
        sites=sites,
        rows=tuple(rows.values()),
        names=tuple(names[j] for j in shown),
        mean=own.mean[:, shown],
        sd=own.sd[:, shown],
        low=own.low[:, shown],
        high=own.high[:, shown],
        gap=gap[:, shown],
        disagrees=disagrees[:, shown],
    )
    return by_site, _disagreements(by_site)


def gaps(means: Array, variances: Array) -> Array:
    """(sites, d), from as many estimates and their variances. A NaN estimate is a lacking one."""
    found = np.full(means.shape, np.nan)
    for k in range(len(means)):
        others = np.arange(len(means)) != k
        inflation = _inflation(means[others], variances[others])
        for j in np.flatnonzero(~np.isnan(means[k])):
            known = others & ~np.isnan(means[:, j])
            if known.any():
                centre, scatter = _prediction(means[known, j], inflation * variances[known, j])
                found[k, j] = (means[k, j] - centre) / np.sqrt(
                    inflation * variances[k, j] + scatter
                )
    return found


def _reversed(means: Array, variances: Array) -> np.ndarray:
    """Where an estimate clearly has one sign, and every other site's has the other."""
    found = np.zeros(means.shape, bool)
    for k, j in np.argwhere(np.abs(means) > _CLEAR_SIGN * np.sqrt(variances)):
        known = (np.arange(len(means)) != k) & ~np.isnan(means[:, j])
        if known.any() and np.all(means[known, j] * means[k, j] < 0):
            weights = 1 / variances[known, j]
            distance = abs(means[k, j] - np.average(means[known, j], weights=weights))
            found[k, j] = distance > _FAR * np.sqrt(variances[k, j] + 1 / weights.sum())
    return found


def _inflation(means: Array, variances: Array) -> float:
    """By how much these sites' differences typically exceed their errors, in the square."""
    first, second = np.triu_indices(len(means), 1)
    squares = (means[first] - means[second]) ** 2 / (variances[first] + variances[second])
    squares = squares[~np.isnan(squares)]
    return max(float(np.median(squares)) / _MEDIAN_SQUARE, 1.0) if len(squares) else 1.0


def _prediction(means: Array, variances: Array) -> tuple[float, float]:
    """Where a further site's true value should lie, and its variance about that place.

    tau^2 is by DerSimonian and Laird's (1986) method of moments.
    """
    if len(means) >= _ENOUGH_TO_TRIM:
        farthest = np.argmax(np.square(means - np.median(means)) / variances)
        means = np.delete(means, farthest)
        variances = np.delete(variances, farthest)
    weights = 1 / variances
    tau_squared = 0.0
    if len(means) > 1:
        scatter = weights @ np.square(means - np.average(means, weights=weights))
        scale = weights.sum() - weights @ weights / weights.sum()
        tau_squared = max((scatter - (len(means) - 1)) / scale, 0.0)
    weights = 1 / (variances + tau_squared)
    return float(np.average(means, weights=weights)), tau_squared + 1 / weights.sum()


def _disagreements(by_site: BySite) -> list[str]:
    sizes = np.nan_to_num(np.abs(by_site.gap))
    cautions = []
    for k in np.flatnonzero(by_site.disagrees.any(axis=1)):
        worst, *rest = [j for j in np.argsort(-sizes[k]) if by_site.disagrees[k, j]]
        sd = by_site.sd[k, worst]
        elsewhere = np.nanmedian(np.delete(by_site.mean[:, worst], k))
        found = (
            f"{by_site.names[worst]!r} is {to_scale(by_site.mean[k, worst], sd)} (sd "
            f"{to_scale(sd, sd)}) there, and about {to_scale(elsewhere, sd)}"
        )
        also = f" So it is with {listed(by_site.names[j] for j in rest)}." if rest else ""
        site = by_site.sites[k]
        if len(by_site.sites) == 2:  # then neither is the odd one out
            other = by_site.sites[1 - k]
            return [
                f"The data of {site} disagree with {other}'s: {found} at {other}.{also} {_ADVICE}"
            ]
        cautions.append(
            f"The data of {site} disagree with the other sites': {found} elsewhere.{also} {_ADVICE}"
        )
    return cautions
