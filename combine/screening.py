"""What the subsets' draws alone can reveal about whether combining them will work."""

import numpy as np

from combine.diagnostics import array_stats, autocorrelation_time
from combine.gaussian import Gaussian
from combine.subsets import Subsets

_REMEDY = "A draws-only result may be far off; the refine method does not rely on this."
_MOST_DRAWS = 2000  # enough to see any departure large enough to matter


def drift(subsets: Subsets) -> list[str]:
    """Split R-hat of each subset's draws, taken as one chain in four parts."""
    worst, where = 1.1, None
    for draws, label in zip(subsets.draws, subsets.labels, strict=True):
        draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
        if (length := len(draws) // 4) < 25:
            continue
        parts = draws[: 4 * length].T.reshape(-1, 4, length)
        with np.errstate(all="ignore"):
            rhat = np.nan_to_num(array_stats().rhat(parts, method="identity"), nan=1.0)
        if rhat.max() > worst:
            worst, where = rhat.max(), f"{subsets.names[rhat.argmax()]!r} in {label}"
    if where is None:
        return []
    return [
        f"The draws of {where} have not mixed (split R-hat {worst:.3g}). "
        "Drop the warm-up and run that sampler for longer."
    ]


def disagreement(subsets: Subsets) -> list[str]:
    """Cochran's Q: subsets of one population scatter about their product as a chi-squared."""
    from scipy.special import chdtri

    centre = Gaussian.product(subsets.gaussians).mean
    distances = np.array([np.square(part.whiten(centre)).sum() for part in subsets.gaussians])
    freedom = (len(subsets) - 1) * subsets.dimension
    if freedom == 0 or distances.sum() < max(chdtri(freedom, 1e-3), 1.5 * freedom):
        return []
    return [
        f"The subsets disagree: their means scatter {np.sqrt(distances.sum() / freedom):.1f} times "
        f"as widely as chance allows, {subsets.labels[distances.argmax()]} most. {_REMEDY}"
    ]


def non_gaussianity(subsets: Subsets) -> list[str]:
    """The most skewed or oddly tailed marginal, if it is both sizeable and beyond noise."""
    candidates = []
    for draws, gaussian, label in zip(
        subsets.draws, subsets.gaussians, subsets.labels, strict=True
    ):
        standard = (draws[:: -(-len(draws) // _MOST_DRAWS)] - gaussian.mean) / gaussian.sd
        square = standard * standard
        skew, kurtosis = (square * standard).mean(axis=0), (square * square).mean(axis=0) - 3
        size = np.maximum(np.abs(skew) / 0.4, np.abs(kurtosis) / 0.8)
        j = int(size.argmax())
        candidates.append((size[j], label, j, skew[j], kurtosis[j], standard[:, [j]].copy()))
    for size, label, j, skew, kurtosis, column in sorted(candidates, key=lambda c: -c[0]):
        if size < 1:
            break
        ess = len(column) / autocorrelation_time(column)[0]
        if size * 0.4 > 5 * np.sqrt(6 / ess):
            return [
                f"The subsets look non-Gaussian: {subsets.names[j]!r} in {label} has skewness "
                f"{skew:.1f} and excess kurtosis {kurtosis:.1f}. {_REMEDY}"
            ]
    return []
