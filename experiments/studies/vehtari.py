"""What the studies of Vehtari et al. have in common."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.harness.dealing import Dealer
from experiments.harness.figures import TITLES, legend, panels, series
from experiments.harness.reference import Reference, nuts_reference
from experiments.studies.run import Run
from samplers.models.hierarchical_logistic import hierarchical_logistic, simulate

AS_PUBLISHED = {"start": "prior", "precision": "unbiased"}
TILTED_DRAWS = 800


def logistic_problem(run: Run, groups: int, features: int) -> tuple[Dealer, Reference]:
    """Section 6.1, with 20 rows in a group."""
    table = simulate(groups, 20, features, run.rng("data"))
    model = hierarchical_logistic("y", list(table)[2:], "group").given(table)
    find = partial(nuts_reference, model, run.sized(8000, 80_000), run.rng("truth"))
    known = run.reference(find)
    return Dealer(model, known.truth, draws=TILTED_DRAWS), known


def progress_figure(table: pd.DataFrame, measures: Sequence[str], floor: float) -> Figure:
    """Errors against time, with a column for each number of shards.

    Rows without one appear in every column. `floor` is the truth's own MSE.
    """
    counts = np.unique(table["shards"].dropna())
    figure, grid = panels(len(measures), len(counts), 2.2, sharex=True, sharey="row")
    for row, measure in zip(grid, measures, strict=True):
        for panel, count in zip(row, counts, strict=True):
            part = table[table["shards"].fillna(count) == count]
            for label, rows in part.groupby("method", sort=False):
                series(panel, rows["parallel_seconds"], rows, measure, label, ms=4)
            panel.set(xscale="log", title=f"{count:.0f} shards" * (measure == measures[0]))
            panel.tick_params(axis="x", which="minor", labelbottom=False)
        row[0].set_ylabel(TITLES[measure])
    for panel in grid[-1]:
        panel.set_xlabel("seconds in parallel")
    for panel in grid[list(measures).index("mse")]:
        line = panel.axhline(floor, color="0.5", ls=":", label="the truth's own error")
    legend(figure, list(table["method"].unique()), [line])
    return figure
