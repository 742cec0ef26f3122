"""Zhou's Figure 1: the time that sparse and dense EP take, as the groups grow in number."""

import itertools
from functools import partial

from experiments.harness.dealing import Cases, Dealer
from experiments.harness.reference import reference
from experiments.harness.trial import Methods
from experiments.mixed_problems import simulated
from experiments.studies.run import Run
from samplers.models.mixed_formula import model_from_formula

_FAMILIES = {"ZIP": "zero-inflated-poisson", "probit": "probit"}
_METHODS: Methods = {
    "mixed-ep": "mixed-ep",
    "mixed-ep, dense": ("mixed-ep", {"backbone": "dense"}),
    "mixed-corrected": "mixed-corrected",
}


def study(run: Run) -> None:
    counts = run.sized([25, 50, 100], list(range(100, 1000, 100)))
    models = {
        (name, count): model_from_formula(
            **simulated(family, count, rng=run.rng("data", name, count))
        ).model
        for (name, family), count in itertools.product(_FAMILIES.items(), counts)
    }
    points = run.sized(2**12, 2**14)
    calls = {
        key: partial(reference, model, run.rng("truth", *key), points)
        for key, model in models.items()
    }
    known = run.references(calls, "mixed-scaling")
    dealers = {key: Dealer(model, known[key].truth) for key, model in models.items()}
    run.compare(
        "times", "Zhou's simulated mixed models", Cases(("family", "groups"), dealers), _METHODS,
        {"family": list(_FAMILIES), "groups": counts}, run.sized(1, 3, 5), known.values(),
        panels=("seconds", "mean_deviation", "sd_deviation"),
    )  # fmt: skip
