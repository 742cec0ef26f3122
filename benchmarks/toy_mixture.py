"""Liu's toy mixture: the squared error of the mean, in units of the posterior variance."""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from combine import merge
from samplers import toy_mixtures


def trial(sigma, n, seed):
    """The mixtures depend on the seed alone, so every n sees the same problems."""
    subsets = toy_mixtures(sigma, seed)
    truth, rng = subsets[0] * subsets[1], np.random.default_rng([n, seed])
    draws = [subset.sample(n, rng) for subset in subsets]
    records = []
    for method, options in [("method1", {}), ("method2", {}), ("refine", {"points": n})]:
        post = merge(
            draws, method, log_densities=[s.log_density for s in subsets], rng=rng, **options
        )
        error = (post.mean[0] - truth.mean) ** 2 / truth.variance
        records.append(
            {"sigma": sigma, "n": n, "method": method, "mse": error, "reliable": post.reliable}
        )
    return records


def run(sigmas, sizes, trials, jobs=-1):
    runs = Parallel(jobs)(
        delayed(trial)(sigma, n, seed) for sigma in sigmas for n in sizes for seed in range(trials)
    )
    return pd.DataFrame([record for run in runs for record in run])


def main(trials=200):
    records = run([0.5, 10], [1000, 10_000, 100_000], trials)
    table = records.groupby(["sigma", "method", "n"]).agg(
        mse=("mse", "mean"),
        se=("mse", "sem"),
        median=("mse", "median"),
        reliable=("reliable", "sum"),
    )
    print(f"{trials} trials\n{table.to_string(float_format='{:.2g}'.format)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
