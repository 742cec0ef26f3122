"""Liu's Figure 3: the same probit, as the shards grow in number."""

from experiments.studies.liu import METHODS, compare_on_probit
from experiments.studies.run import Run


def study(run: Run) -> None:
    draws = run.sized(500, 5000)
    shards = run.sized([2, 8, 30], [2, 10, 30, 100], [2, 5, 10, 20, 30, 50, 100])
    grid = {"draws": [draws], "shards": shards}
    compare_on_probit(run, "errors", f"Liu's probit, {draws:,} draws", 10, METHODS, grid)
