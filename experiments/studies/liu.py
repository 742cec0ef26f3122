"""What Liu's studies have in common."""

from collections.abc import Mapping, Sequence
from functools import partial

from experiments.harness.dealing import Dealer
from experiments.harness.reference import reference
from experiments.harness.report import Comparison
from experiments.harness.trial import Methods
from experiments.problems import simulated_probit
from experiments.studies.run import Run

METHODS = ("consensus", "kde", "multiple-is", "method1", "method2", "refine", "global1", "global2")


def compare_on_probit(
    run: Run, name: str, title: str, p: int, methods: Methods, grid: Mapping[str, Sequence[int]]
) -> Comparison:
    """Section 4.2."""
    rows, points = run.sized((3000, 2**14), (12_000, 2**18))
    model = simulated_probit(rows, p, rng=run.rng("data"))
    known = run.reference(partial(reference, model, run.rng("truth"), points))
    return run.compare(
        name, f"{title}, p = {p}, {rows:,} rows", Dealer(model, known.truth), methods, grid,
        run.sized(3, 30, 500), [known],
    )  # fmt: skip
