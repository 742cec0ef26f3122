"""Liu's Figure 2: a simulated probit in ten shards, as the draws grow."""

from experiments.studies.liu import METHODS, compare_on_probit
from experiments.studies.run import Run


def study(run: Run) -> None:
    draws = run.sized([200, 800], [200, 1000, 5000], [100, 300, 1000, 3000, 10_000])
    grid = {"shards": [10], "draws": draws}
    for p in run.sized((5, 15), (10, 50)):
        compare_on_probit(run, f"p{p}", "Liu's probit in 10 shards", p, METHODS, grid)
