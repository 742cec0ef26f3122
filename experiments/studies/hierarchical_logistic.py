"""Vehtari's Figures 6 to 8 and 15: EP and consensus on a hierarchical logistic regression."""

import pandas as pd

from experiments.harness.figures import measures_figure, panels, trials_in
from experiments.harness.report import Comparison
from experiments.harness.tables import by_round
from experiments.harness.trial import Methods
from experiments.plots import style_of
from experiments.studies.run import Run
from experiments.studies.vehtari import AS_PUBLISHED, logistic_problem, progress_figure

_ERRORS = ("mse", "kl", "marginal_kl")
_PANELS = (*_ERRORS, "parallel_seconds")
_OURS = "ep, our defaults"


def study(run: Run) -> None:
    groups, features = run.sized((8, 1), (64, 16))
    dealer, known = logistic_problem(run, groups, features)
    shards = run.sized([2, 8], [2, 4, 8, 16, 32, 64])
    draws = run.sized([500, 1500], [1000, 4000], [1000, 3000, 10_000, 40_000])
    rounds = {"max_rounds": run.sized(6, 20, 256)}
    options = {**AS_PUBLISHED, "damping": "paper", **rounds}
    title, trials = f"Hierarchical logistic regression, {groups} groups", run.sized(2, 2, 10)

    def compare(method: str, grid: dict[str, list[int]], methods: Methods = ()) -> Comparison:
        methods = methods or [method]
        return run.compare(method, title, dealer, methods, grid, trials, [known], panels=_PANELS)

    ep = compare("ep", {"shards": shards}, {"ep": ("ep", options), _OURS: ("ep", rounds)})
    each = run.sized(draws, draws[:1], draws)  # NUTS is slow under a small share of the prior
    consensus = compare("consensus", {"draws": each, "shards": shards}).table
    full = compare("global1", {"draws": draws}).table
    title = f"{title}: {trials_in(ep.table)}"

    table = pd.concat([by_round(ep.records), consensus, full], ignore_index=True)
    figure = progress_figure(table, _ERRORS, known.truth.floors["mse_floor"])
    run.show("by-time", title, table, figure)

    table = pd.concat([ep.table, consensus[consensus["draws"] == each[-1]]], ignore_index=True)
    run.show("by-shards", title, table, measures_figure(table, ["shards"], title, _PANELS))
    if not ep.parameters.empty:
        _show_moments(run, title, ep.parameters, [shards[0], shards[-1]])


def _show_moments(run: Run, title: str, parameters: pd.DataFrame, counts: list[int]) -> None:
    shared = parameters[(parameters["group"] == "") & parameters["shards"].isin(counts)]
    groups = shared.groupby(["shards", "method", "parameter"], sort=False)
    parts = [
        groups[["mean", "sd", "true_mean", "true_sd"]].mean(),
        groups[["mean", "sd"]].sem().add_suffix("_se"),
    ]
    table = pd.concat(parts, axis=1).reset_index()
    figure, grid = panels(2, 2, sharex="col", sharey="col")
    for row, (count, rows) in zip(grid, table.groupby("shards"), strict=False):
        for panel, moment in zip(row, ("mean", "sd"), strict=True):
            for label, own in rows.groupby("method"):
                points = own[f"true_{moment}"], own[moment], own[f"{moment}_se"]
                colour, marker = style_of(label)
                panel.errorbar(*points, color=colour, marker=marker, ls="", ms=5, label=label)
            panel.axline((rows[f"true_{moment}"].mean(),) * 2, slope=1, color="0.5", lw=0.8)
            panel.set(title=f"{count} shards", xlabel=f"true {moment}", ylabel=f"EP's {moment}")
    grid[0, 0].legend(frameon=False)
    run.show("moments", title, table, figure)
