"""Whether a subset's log density can be the one that its draws came from.

At near-Gaussian draws, the log density must vary as that of the Gaussian fitted to them does. A
wrong sign, a mean over the rows or another base of the logarithm shows at once. Draws of other
shapes prove nothing this way: a flat or U-shaped density may be right.
"""

import numpy as np

from combine.arrays import Array
from combine.gaussian import Gaussian

PROBES = 64


def probes(draws: Array) -> Array:
    return draws[np.arange(PROBES) * len(draws) // PROBES]


def mismatch(draws: Array, log_density: Array, label: str) -> tuple[list[str], list[str]]:
    """Failures and cautions, from the log density at `probes(draws)`."""
    fit = Gaussian.fit(draws)
    spread = fit.log_density(draws[:: -(-len(draws) // 2000)]).var() / (draws.shape[1] / 2)
    if not (0.7 < spread < 2 and np.isfinite(log_density).all()):
        return [], []
    expected = fit.log_density(probes(draws))
    ratio = log_density.std() / expected.std()
    remedy = "Return the natural log of the density that was sampled, summed over the rows."
    if ratio < 0.05:
        return [f"The log density of {label} hardly varies across its own draws. {remedy}"], []
    correlation = np.corrcoef(log_density, expected)[0, 1]
    if correlation < -0.6:
        return [
            f"The log density of {label} is lowest amid its own draws: its sign is wrong. {remedy}"
        ], []
    if correlation > 0.9 and not 0.55 < ratio < 1.8:
        varies = f"The log density of {label} varies {ratio:.2g} times as much as its draws imply"
        return [], [f"{varies}, so one of them is wrong. {remedy}"]
    return [], []
