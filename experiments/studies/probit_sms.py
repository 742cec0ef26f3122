"""Liu's Figure 4: the methods that sample each shard once, beside SMS round by round."""

import pandas as pd

from experiments.harness.figures import TITLES, panels, series
from experiments.harness.tables import by_round
from experiments.plots import style_of
from experiments.studies.liu import compare_on_probit
from experiments.studies.run import Run

_LEVELS = ["consensus", "method1", "method2", "refine", "sms"]


def study(run: Run) -> None:
    grid = {"shards": [run.sized(4, 10)], "draws": [run.sized(1500, 5000)]}
    methods = [*_LEVELS, "iterated-importance", "global1", "global2"]
    title = f"Liu's probit in {grid['shards'][0]} shards, {grid['draws'][0]:,} draws"
    result = compare_on_probit(run, "errors", title, run.sized(5, 10), methods, grid)

    rounds, ends = by_round(result.records), result.table[result.table["method"].isin(_LEVELS)]
    rounds = rounds[rounds["method"] == "sms"]
    figure, (row,) = panels(1, 2)
    for panel, measure in zip(row, ("scaled_mse", "square_mse"), strict=True):
        series(panel, rounds["round"], rounds, measure, "sms, after this round", like="sms")
        for end in ends.to_dict("records"):
            value, error, colour = end[measure], end[f"{measure}_se"], style_of(end["method"])[0]
            label = end["method"] + " (at the truth's own error)" * end["scaled_mse_at_floor"]
            label += ", averaged over its later rounds" * (end["method"] == "sms")
            panel.axhline(value, color=colour, label=label)
            panel.axhspan(max(value - error, value / 10), value + error, color=colour, alpha=0.15)
        panel.set(title=TITLES[measure], xlabel="round of SMS")
        panel.locator_params("x", integer=True)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    title = f"SMS by round: {ends['trials'].max()} trials"
    run.show("rounds", title, pd.concat([rounds, ends[rounds.columns.drop("round")]]), figure)
