"""Pictures of a result: its marginals beside the subsets', its groups' effects, and its sites.

Figures are made without pyplot, so none opens a window or stays in a global list. Names come from
users' files, so they are never parsed as mathematics.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.names import NameIndex, checked_names
from combine.inputs.matching import as_subset_list, match
from combine.result.posterior import Posterior
from combine.result.summary import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4  # of panels, which stay legible across a page
_MOST_PANELS = 24  # shown unasked: six rows, or about a page
_MOST_CURVES = 50  # in a panel; more would merge into a grey band
_MOST_LABELS = 60  # groups named on the axis; each name makes the figure taller
_MOST_GROUPS = 600  # intervals in a panel; more would be thinner than a pixel
_LONGEST_LABEL = 30  # characters, so that one long name cannot squeeze the panels
_MOST_FOREST_PANELS = 12  # shown unasked: three rows, each as tall as the list of sites

_BINS = 256  # about one for each pixel across a panel
_TAIL = 0.001  # the mass left out at each end of a curve, so that outliers do not set the axis
_ROUNDING = 1e-12  # a range narrower than this, relative to its values, cannot be cut into bins
# The normal reference rule is 1.06 sd n^(-1/5), and a Gaussian's interquartile range is 1.35 sd.
_BANDWIDTH_PER_IQR = 0.8

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE = "#0072B2"
_SKY_BLUE = "#56B4E9"
_VERMILION = "#D55E00"


def plot(
    posterior: Posterior, draws: Sequence[Any], *, names: Sequence[str] | None = None
) -> "Figure":
    """Draw each parameter's marginal, in every subset and in the result.

    Args:
        posterior: the result. It is blue, or red if it is unreliable.
        draws: the subsets, as given to `merge`. At most 50 are drawn.
        names: the parameters or variables to show; by default the first 24.

    Returns:
        A matplotlib figure with a panel for each parameter. Save it with `.savefig(path)`.

    Raises:
        InputError: a name is unknown, or the subsets lack the posterior's parameters.

    Example:
        >>> from combine import merge
        >>> rng = np.random.default_rng(0)
        >>> draws = [rng.normal(size=(500, 2)) for subset in range(3)]
        >>> figure = plot(merge(draws, names=["a", "b"]), draws)
        >>> [panel.get_title() for panel in figure.axes]
        ['a', 'b']
    """
    from matplotlib.figure import Figure

    shown = _columns_to_show(posterior.names, names)
    sources = as_subset_list(draws)
    stride = math.ceil(len(sources) / _MOST_CURVES)
    subsets = match(sources[::stride], posterior.names).parts

    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(2.9 * columns, 6), 1.1 + 2 * rows), layout="constrained")
    colour = _BLUE if posterior.reliable else _VERMILION
    for position, j in enumerate(shown, start=1):
        panel = figure.add_subplot(rows, columns, position)
        for subset in subsets:
            n = len(subset.values)
            grid, heights = _density(subset.values[:, j], np.full(n, 1 / n))
            (line,) = panel.plot(grid, heights, color="0.45", lw=0.9, alpha=0.7)
        grid, heights = _density(posterior.draws[:, j], posterior.weights)
        area = panel.fill_between(grid, heights, color=colour, alpha=0.6, lw=1.5, zorder=3)
        panel.set_title(printable(posterior.names[j]), parse_math=False, fontsize=11)
        panel.set(yticks=[], ylim=(0, None))
        panel.locator_params("x", nbins=4)
        panel.spines[["top", "right", "left"]].set_visible(False)

    if len(subsets) == len(sources):
        line_label = f"each of the {len(sources)} subsets"
    else:
        line_label = f"subsets ({len(subsets)} of {len(sources)})"
    labels = [line_label, "combined"]
    figure.legend([line, area], labels, loc="outside lower center", ncols=2, frameon=False)

    title = f"Combined by {posterior.method}: {posterior.summary().status}"
    if len(shown) < len(posterior.names):
        title += f" ({len(shown)} of {len(posterior.names):,} parameters)"
    figure.suptitle(printable(title), parse_math=False)
    return figure


def _columns_to_show(known: Sequence[str], asked: Sequence[str] | None) -> list[int]:
    index = NameIndex(known)
    wanted = checked_names(asked) if asked else known[:_MOST_PANELS]
    return [j for name in wanted for j in index.require(name, "parameter")]


def _density(values: Array, weights: Array) -> tuple[Array, Array]:
    """A grid, and the heights there of a histogram smoothed by a Gaussian kernel."""
    from scipy.ndimage import gaussian_filter1d

    levels = [_TAIL, 0.25, 0.75, 1 - _TAIL]
    quantiles = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    low, first_quartile, third_quartile, high = quantiles
    if not high - low > _ROUNDING * abs(high):  # one draw has all the weight
        low = values.min()
        high = values.max()
    if not high - low > _ROUNDING * abs(high):  # a constant, which is drawn as an upright line
        return np.array([high, high]), np.array([0.0, 1.0])
    heights, edges = np.histogram(values, _BINS, (low, high), weights=weights, density=True)

    inverse_ess = np.square(weights).sum()
    bandwidth = _BANDWIDTH_PER_IQR * (third_quartile - first_quartile) * inverse_ess ** (1 / 5)
    bandwidth_in_bins = max(bandwidth / (edges[1] - edges[0]), 1)
    # Reflection keeps the mass inside the range, and so inside any bound on the parameter.
    smooth = gaussian_filter1d(heights, bandwidth_in_bins, mode="reflect")
    centres = (edges[1:] + edges[:-1]) / 2
    return centres, smooth


def caterpillar(posterior: Posterior) -> "Figure":
    """Draw each group's effects with their 95% intervals, in the order of the first effect.

    Up to 60 groups are named. Of more than 600 it shows 600, evenly spaced in that order.

    Args:
        posterior: from a mixed or a hierarchical model.

    Returns:
        A matplotlib figure with a panel for each effect. Save it with `.savefig(path)`.

    Raises:
        InputError: the result has no groups.
    """
    from matplotlib.figure import Figure

    local = posterior.local
    if local is None or not local.groups:
        raise InputError("This result has no groups. Fit a formula with (... | group).")
    total = len(local.groups)
    ranks = np.linspace(0, total - 1, min(total, _MOST_GROUPS)).round().astype(int)
    shown = np.argsort(local.mean[:, 0])[ranks]

    is_labelled = total <= _MOST_LABELS
    width = 2 + 2.8 * len(local.names)
    height = max(1.5 + 0.16 * total, 3) if is_labelled else 6
    line_width = 1.5 if is_labelled else 0.6
    dot_size = 4 if is_labelled else 1

    figure = Figure(figsize=(width, height), layout="constrained")
    panels = figure.subplots(1, len(local.names), sharey=True, squeeze=False)[0]
    for j, panel in enumerate(panels):
        low = local.low[shown, j]
        high = local.high[shown, j]
        panel.hlines(ranks, low, high, color=_SKY_BLUE, lw=line_width)
        panel.plot(local.mean[shown, j], ranks, "o", color=_BLUE, ms=dot_size)
        panel.axvline(0, color="0.3", lw=0.8)
        panel.set_title(printable(local.names[j]), parse_math=False, fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)

    grouping = printable(posterior.grouping or "group")
    if is_labelled:
        labels = [printable(local.groups[k])[:_LONGEST_LABEL] for k in shown]
        panels[0].set_yticks(ranks, labels, fontsize=8, parse_math=False)
        panels[0].set_ylabel(grouping, parse_math=False)
    else:
        panels[0].set_ylabel(f"{grouping}, by rank", parse_math=False)
    figure.suptitle(f"Effects with 95% intervals: {posterior.summary().status}", fontsize=11)
    return figure


def forest(posterior: Posterior, *, names: Sequence[str] | None = None) -> "Figure":
    """Draw each site's own estimates with their 95% intervals, above those of all sites together.

    An estimate that disagrees with the other sites' is a red square.

    Args:
        posterior: from a fit over sites.
        names: the parameters or variables to show; by default the 12 in which sites differ most.

    Returns:
        A matplotlib figure with a panel for each parameter. Save it with `.savefig(path)`.

    Raises:
        InputError: the result has no sites, or a name is unknown.
    """
    from matplotlib.figure import Figure

    by_site = posterior.sites
    if by_site is None:
        raise InputError("This result has no sites. Fit with `sites` and `exchange`.")
    gaps = np.where(by_site.disagrees, np.inf, np.nan_to_num(np.abs(by_site.gap)))
    shown = np.sort(np.argsort(-gaps.max(axis=0), kind="stable")[:_MOST_FOREST_PANELS]).tolist()
    if names:
        shown = _columns_to_show(by_site.names, names)

    m = len(by_site.sites)
    columns = min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    size = (max(1.2 + 2.6 * columns, 6), 0.6 + rows * (1.1 + 0.22 * m))
    figure = Figure(figsize=size, layout="constrained")
    labels = [printable(site)[:_LONGEST_LABEL] for site in (*by_site.sites, "all sites")]
    lows, highs = posterior.quantile([0.025, 0.975])
    for position, j in enumerate(shown):
        panel = figure.add_subplot(rows, columns, position + 1)
        for k in range(m):
            colour, marker = (_VERMILION, "s") if by_site.disagrees[k, j] else ("0.35", "o")
            panel.hlines(k, by_site.low[k, j], by_site.high[k, j], color=colour, lw=1.4)
            panel.plot(by_site.mean[k, j], k, marker, color=colour, ms=4)
            if np.isnan(by_site.mean[k, j]):
                across = panel.get_yaxis_transform()
                panel.text(0.02, k, "not determined", transform=across, va="center", size=7)
        pooled = posterior.names.index(by_site.names[j])
        panel.axvline(posterior.mean[pooled], color=_SKY_BLUE, lw=0.8, zorder=0)
        panel.hlines(m, lows[pooled], highs[pooled], color=_BLUE, lw=2.5)
        panel.plot(posterior.mean[pooled], m, "D", color=_BLUE, ms=5)

        is_first_in_row = position % columns == 0
        panel.set_yticks(range(m + 1), labels if is_first_in_row else [], parse_math=False)
        panel.set_ylim(m + 0.6, -0.6)
        panel.set_title(printable(by_site.names[j]), parse_math=False, fontsize=11)
        panel.locator_params("x", nbins=4)
        panel.spines[["top", "right"]].set_visible(False)

    title = f"Each site alone, and all together: 95% intervals ({posterior.summary().status})"
    if by_site.disagrees[:, shown].any():
        title += "\nA red square disagrees with the other sites"
    if len(shown) < len(by_site.names):
        title += f"\n{len(shown)} of {len(by_site.names):,} parameters"
    figure.suptitle(title, fontsize=11)
    return figure
