"""Vehtari's Figures 11 and 12: a hierarchical mixture of two curves, here on simulated data."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from experiments.harness.dealing import Dealer
from experiments.harness.figures import legend, panels, series, ticks_at, trials_in
from experiments.harness.reference import nuts_reference
from experiments.plots import style_of
from experiments.studies.run import Run
from experiments.studies.vehtari import AS_PUBLISHED
from samplers.models.astronomy import astronomy_mixture, curves, simulate

_LONGITUDES = (12, 32, 82, 92, 93, 194)
_BRIEF = (
    "EP takes a few long steps with 400 draws each, in place of the paper's steps of 0.1 with "
    "2,000. So its times compare with the paper's only in their trend."
)
_PANELS = ("scaled_mse", "sd_deviation", "seconds", "parallel_seconds")


def study(run: Run) -> None:
    groups, rows = run.sized((6, 100), (360, 200), (360, 2000))
    data = simulate(groups, rows, run.rng("data"))
    model = astronomy_mixture().given(data)
    find = partial(nuts_reference, model, run.sized(2000, 1000, 2000), run.rng("truth"))
    known = run.reference(find)
    # The paper's step of 0.1 needs dozens of rounds, and each takes minutes at its size.
    brief: dict[str, Any] = {"damping": 1.0, "tolerance": 0.1, "max_rounds": 3}
    options = run.sized(
        {**brief, "damping": "auto", "max_rounds": 10}, brief, {**AS_PUBLISHED, "damping": 0.1}
    )
    title = f"Simulated astronomy data, {groups} groups of {rows:,} rows"
    result = run.compare(
        "errors", title, Dealer(model, known.truth, draws=run.sized(400, 400, 2000)),
        {"ep": ("ep", options)}, {"shards": run.sized([2, 3], [5, 10, 30])}, run.sized(1, 1, 3),
        [known], notes=[_BRIEF] * (run.size != "paper"), panels=_PANELS,
    )  # fmt: skip
    _show_times(run, f"{title}: {trials_in(result.table)}", result.table, known.seconds)
    if not (local := result.parameters.query("trial == 0")).empty:
        _show_fits(run, title, data, local)


def _show_times(run: Run, title: str, ep: pd.DataFrame, full_seconds: float) -> None:
    times = ["seconds", "parallel_seconds"]
    full = pd.DataFrame({"shards": [1], "method": "global1", **dict.fromkeys(times, full_seconds)})
    figure, ((panel,),) = panels(1, 1)
    series(panel, [1], full, "seconds", "global1")
    series(panel, ep["shards"], ep, "seconds", "ep, on one core", like="ep", ls="--")
    series(panel, ep["shards"], ep, times[1], "ep, with a core for each shard", like="ep")
    ticks_at(panel, [1, *ep["shards"]], "shards")
    panel.set_ylabel("seconds")
    legend(figure, [], panel.get_legend_handles_labels()[0])
    run.show("times", title, pd.concat([full, ep[full.columns]]), figure)


def _show_fits(run: Run, title: str, data: pd.DataFrame, parameters: pd.DataFrame) -> None:
    """Each group's two curves, at the posterior mean of its parameters."""
    shown = [j for j in _LONGITUDES if j <= data["longitude"].max()] or [0, 1, 2]
    table = parameters[parameters["group"].isin(map(str, shown))]
    t = np.linspace(data["log_i100"].min(), data["log_i100"].max(), 200)
    grey, blue = style_of("global1")[0], style_of("ep")[0]
    figure, grid = panels(table["shards"].nunique(), len(shown), 2.2, sharex=True, sharey=True)
    for row, (count, fits) in zip(grid, table.groupby("shards"), strict=True):
        for panel, j in zip(row, shown, strict=True):
            points, own = data[data["longitude"] == j], fits[fits["group"] == str(j)]
            panel.plot(points["log_i100"], points["log_fuv"], ".", c="0.8", ms=2, rasterized=True)
            full = panel.plot(t, curves(own["true_mean"], t), c=grey, lw=5, alpha=0.4)
            ep = panel.plot(t, curves(own["mean"], t), c=blue, lw=1)
            gap = (abs(own["mean"] - own["true_mean"]) / own["true_sd"]).max()
            panel.set_title(f"group {j}: within {gap:.2f} sd", fontsize=9)
        row[0].set_ylabel(f"{count} shards\nlog ultraviolet")
    for panel in grid[-1]:
        panel.set_xlabel("log infrared")
    figure.legend([full[0], ep[0]], ["global1", "ep"], loc="outside lower center", ncols=2)
    run.show("fits", f"{title}: mean curves in one trial", table, figure)
