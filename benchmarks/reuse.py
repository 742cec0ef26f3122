"""EP on Liu's probit with and without reuse of draws: likelihood evaluations, and accuracy.

Evaluations are counted up to the last round, so they leave out the audit's fixed 2,048 a shard.
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.reference import importance_reference
from experiments import combine_shards
from experiments.metrics import worst_error
from experiments.problems import simulated_probit
from samplers import random_shards
from samplers.shards.placing import place_shards

SETTINGS = {
    "defaults": {},
    "damping 0.5": {"damping": 0.5},
    "the paper's start and damping": {"start": "prior", "damping": "paper"},
}


def trial(seed, options, rows=12_000, m=10):
    rng = np.random.default_rng(seed)
    model = simulated_probit(rows, rng=rng)
    mean, sd, _ = importance_reference(model, rng, 11)
    shards = place_shards(model, random_shards(rows, m, rng))
    posts = [combine_shards(shards, "ep", reuse=r, rng=seed, **options) for r in (False, True)]
    return [
        {
            "reuse": reuse,
            "evaluations": post.history[-1].evaluations,
            "rounds": len(post.history),
            "error": worst_error(post.mean, mean, sd),
            "sd_error": np.abs(post.sd / sd - 1).max(),
            "reliable": post.reliable,
        }
        for reuse, post in enumerate(posts)
    ]


def main(trials=5):
    records = pd.DataFrame(
        {"settings": name, **record}
        for name, options in SETTINGS.items()
        for seed in range(trials)
        for record in trial(seed, options)
    )
    totals = {"evaluations": "mean", "rounds": "mean", "error": "max", "sd_error": "max"}
    table = records.groupby(["settings", "reuse"], sort=False).agg({**totals, "reliable": "sum"})
    print(f"{trials} trials\n{table.to_string(float_format='{:.6g}'.format)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
