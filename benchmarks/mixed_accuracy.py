"""Zhou's deviation measures for both methods, against 40,000 NUTS draws.

Usage: python -m benchmarks.mixed_accuracy FOLDER [CACHE], where CACHE keeps the NUTS runs.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.mixed_peers import mixed_nuts
from experiments.metrics import deviations
from experiments.mixed_problems import PROBLEMS
from samplers.models.mixed_formula import model_from_formula
from subposterior import fit

LITTLE_IN_A_GROUP = ("Toenail", "CTSIB", "Salamanders")  # NUTS then needs non-centred effects


def reference(name, model, cache):
    """Means and sds of the model's parameters, and then of the effects."""
    if not (path := cache / f"{name}.npz").exists():
        centred = not name.startswith(LITTLE_IN_A_GROUP)
        _, shared, effects = mixed_nuts(
            model, 40_000, centred, warm_up=1000, target_accept_prob=0.9
        )
        np.savez(path, shared=shared, mean=effects.mean(axis=0), sd=effects.std(axis=0))
    with np.load(path) as run:
        shared = run["shared"]
        return np.r_[shared.mean(axis=0), run["mean"].ravel()], np.r_[
            shared.std(axis=0), run["sd"].ravel()
        ]


def compare(name, problem, folder, cache):
    given = problem.arguments(pd.read_csv(folder / problem.file))
    model = model_from_formula(**given).model
    mean, sd = reference(name, model, cache)
    p, d, end = len(model.fixed.coefficient_names), len(model.fixed.names), len(model.names)
    blocks = {
        "all": slice(None), "effects": slice(end, None), "lambda": slice(p, d), "fixed": slice(p),
        "Sigma": slice(d, end),
    }  # fmt: skip
    print(
        f"{name}\n  {'published':16}",
        *(f"{k} {a:.2f}/{b:.2f}" for k, (a, b) in problem.published.items()),
    )
    for method in ("mixed-ep", "mixed-corrected"):
        post = fit(**given, method=method, rng=0)
        columns = (
            np.r_[post.mean, post.local.mean.ravel()],
            np.r_[post.sd, post.local.sd.ravel()],
            mean,
            sd,
        )
        found = {k: deviations(*(c[blocks[k]] for c in columns)) for k in problem.published}
        worst = np.abs([(columns[0] - mean) / sd, columns[1] / sd - 1])[:, np.r_[:p, d:end]].max(
            axis=1
        )
        print(f"  {method:16}", *(f"{k} {a:.2f}/{b:.2f}" for k, (a, b) in found.items()), end=" ")
        print(f"worst {worst[0]:.2f} sd, {worst[1]:.1%}; {post.summary().status}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder, cache = map(Path, [*sys.argv[1:], scratch][:2])
        cache.mkdir(parents=True, exist_ok=True)
        for name, problem in PROBLEMS.items():
            compare(name, problem, folder, cache)
