"""Liu's simulated probit: the MSE of the mean over that of n independent full-data draws."""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.reference import importance_reference
from experiments import combine_shards
from experiments.metrics import relative_mse
from experiments.problems import simulated_probit
from samplers import random_shards, sample_shards

METHODS = ("global1", "consensus", "method1", "method2", "refine")


def trial(p, m, seed, rows=12_000, n=5000, methods=METHODS, log2_pairs=13):
    """One record for each method, on fresh data. The last gives the reference's own error."""
    rng = np.random.default_rng([p, m, seed])
    model = simulated_probit(rows, p, rng=rng)
    mean, sd, error = importance_reference(model, rng, log2_pairs)
    shards = sample_shards(model, random_shards(rows, m, rng), draws=n, jobs=1, rng=rng)
    records = []
    for method in methods:
        source = shards
        if method == "global1":
            source = sample_shards(model, random_shards(rows, 1), draws=n, rng=rng)
        post = combine_shards(source, method, rng=rng)
        mse = relative_mse(post.mean, mean, sd, n)
        records.append(
            {"method": method, "mse": mse, "rounds": post.rounds, "reliable": post.reliable}
        )
    records.append({"method": "(reference)", "mse": relative_mse(mean + error, mean, sd, n)})
    return [{"p": p, "m": m, **record} for record in records]


def main(trials=20):
    runs = Parallel(-1)(
        delayed(trial)(p, m, seed)
        for p, m in [(10, 10), (10, 100), (50, 10)]
        for seed in range(trials)
    )
    records = pd.DataFrame([record for run in runs for record in run])
    table = records.groupby(["p", "m", "method"], sort=False).agg(
        mse=("mse", "mean"),
        se=("mse", "sem"),
        worst=("mse", "max"),
        most_rounds=("rounds", "max"),
        reliable=("reliable", "sum"),
    )
    print(f"{trials} trials\n{table.to_string(float_format='{:.3g}'.format)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
