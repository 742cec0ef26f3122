"""Pictures of posteriors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from combine import Posterior
from combine.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# One colour and marker for a method in every picture; Okabe and Ito's colour-blind-safe palette.
_STYLES = {
    "consensus": ("#E69F00", "s"),
    "method1": ("#CC79A7", "^"),
    "method2": ("#009E73", "D"),
    "refine": ("#0072B2", "o"),
}


def comparison_figure(
    posteriors: Mapping[str, Posterior], reference: Posterior, subsets: Sequence[Array], title: str
) -> "Figure":
    """Each shard's mean, and each method's mean and 95% interval, in sds of the reference."""
    from matplotlib.figure import Figure

    def standard(values: Array) -> Array:
        return (values - reference.mean) / reference.sd

    rows = np.arange(len(reference.names))
    figure = Figure(figsize=(10, 2 + 0.55 * len(rows)), layout="constrained")
    before, after = figure.subplots(1, 2, sharey=True, width_ratios=[2, 3])
    for draws in subsets:
        before.plot(standard(draws.mean(axis=0)), rows, "o", color="0.3", alpha=0.55, ms=5)
    before.set_title(f"The means of the {len(subsets)} shards")
    after.set_title("Combined: means and 95% intervals")
    for axes in (before, after):
        band = axes.barh(
            rows, np.ptp(ends := standard(reference.quantile([0.025, 0.975])), axis=0), 0.9,
            ends[0], color="0.88", zorder=0,
        )  # fmt: skip
        axes.axvline(0, color="0.5", lw=0.8, zorder=1)
        axes.set_xlabel("distance from the full-data mean, in its sds")
        axes.use_sticky_edges = False
        axes.spines[["top", "right"]].set_visible(False)
    band.set_label("full data, 95%")
    shifts = np.linspace(-0.3, 0.3, len(posteriors))
    for shift, (label, posterior) in zip(shifts, posteriors.items(), strict=True):
        colour, marker = _STYLES.get(posterior.method, ("0.2", "o"))
        after.hlines(rows + shift, *standard(posterior.quantile([0.025, 0.975])), color=colour)
        after.plot(
            standard(posterior.mean), rows + shift, marker, color=colour, ms=5,
            mfc=colour if posterior.reliable else "white",
            label=label if posterior.reliable else f"{label} (flagged unreliable)",
        )  # fmt: skip
    before.set_yticks(rows, reference.names, parse_math=False)
    before.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=len(posteriors) + 1, frameon=False)
    figure.suptitle(title, parse_math=False)
    return figure
