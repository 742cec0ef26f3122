"""Pictures of summarised records. Bars are standard errors over the trials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from combine.summary import printable
from experiments.plots import style_of

TITLES = {
    "scaled_mse": "MSE of E[x], in sds²", "square_mse": "MSE of E[x²]", "ess": "ESS",
    "seconds": "seconds, with sampling",
}  # fmt: skip


def measures_figure(table: pd.DataFrame, axes: Sequence[str], title: str) -> Figure:
    """A panel for each measure. Methods are rows, or lines if the grid's last axis varies."""
    varying = [axis for axis in axes if table[axis].nunique() > 1]
    slices = list(table.groupby(varying[:-1], sort=False)) if varying[:-1] else [((), table)]
    labels = list(table["method"].unique())
    height = 3 if varying else 0.7 + 0.3 * len(labels)
    figure = Figure(figsize=(12, 1.2 + height * len(slices)), layout="constrained")
    grid = figure.subplots(len(slices), len(TITLES), sharey=not varying, squeeze=False)
    for panels, (values, part) in zip(grid, slices, strict=True):
        for panel, (measure, name) in zip(panels, TITLES.items(), strict=True):
            for label, rows in part.groupby("method", sort=False):
                places = rows[varying[-1]].to_numpy() if varying else [labels.index(label)]
                _draw(panel, rows, np.array(places), measure, label, bool(varying))
            at = "".join(f"; {a} {v}" for a, v in zip(varying, values, strict=False))
            panel.set_title(name + at, fontsize=10, parse_math=False)
            panel.spines[["top", "right"]].set_visible(False)
            if varying:
                ticks = np.sort(part[varying[-1]].unique())
                panel.set(xscale="log", xlabel=varying[-1])
                panel.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
                panel.set_xticks([], minor=True)
            else:
                panel.grid(axis="y", color="0.92")
                panel.tick_params(axis="x", which="minor", labelbottom=False)
    if not varying:
        failed = table.set_index("method")["failed"]
        names = [
            printable(name) + f" ({failed[name]} failed)" * bool(failed[name]) for name in labels
        ]
        grid[0, 0].set_yticks(range(len(labels)), names, parse_math=False)
        grid[0, 0].set_ylim(len(labels) - 0.5, -0.5)
    _legend(figure, labels if varying else [])
    figure.suptitle(f"{printable(title)}: {table['trials'].max()} trials", parse_math=False)
    return figure


def _draw(
    panel: Any, rows: pd.DataFrame, places: np.ndarray, measure: str, label: str, as_lines: bool
) -> None:
    order, (colour, marker) = np.argsort(places), style_of(label)
    rows, places = rows.iloc[order], places[order]
    values = rows[measure].where(rows[measure] > 0).to_numpy()
    if np.isnan(values).all():
        return
    errors = np.nan_to_num(rows.get(f"{measure}_se", 0 * values))
    bars = {"yerr" if as_lines else "xerr": [np.minimum(errors, 0.9 * values), errors]}
    points = np.array([places, values] if as_lines else [values, places])
    panel.errorbar(*points, **bars, color=colour, lw=1.2, ls="-" if as_lines else "")
    faces = np.where(rows["unreliable"] > 0, "white", colour)
    panel.scatter(*points, marker=marker, c=faces, edgecolors=colour, s=36, zorder=3)
    at_floor = np.array(rows.get(f"{measure}_at_floor", values < 0))
    panel.scatter(*points[:, at_floor], marker="o", c="none", edgecolors="0.2", s=170, lw=0.7)
    panel.set(**{"yscale" if as_lines else "xscale": "log"})


def _legend(figure: Figure, labels: Sequence[str]) -> None:
    handles = [Line2D([], [], color=style_of(name)[0], marker=style_of(name)[1]) for name in labels]
    handles += [
        Line2D([], [], ls="", marker="o", mfc="w", color="0.2", ms=size) for size in (6, 13)
    ]
    notes = ["hollow: flagged unreliable in some trials", "ringed: at the truth's own error"]
    legend = figure.legend(
        handles,
        [*map(printable, labels), *notes],
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
