"""CoverType in ten shards, against a long full-data run: the worst mean's error in sds.

Usage: python -m benchmarks.covertype FILE.csv [TRIALS]. The file has a header, the 54 features
and Cover_Type, as in the first 12,000 rows of Kaggle's training file.
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from experiments import combine_shards
from experiments.metrics import worst_error
from experiments.problems import covertype_probit
from samplers import random_shards, sample_shards, shards_by

METHODS = ("consensus", "method1", "method2", "refine")


def full_data_run(model, draws=60_000):
    return combine_shards(
        sample_shards(model, random_shards(model.rows, 1), draws=draws, rng=0), "global1"
    )


def trial(model, truth, split, seed, draws=2000, methods=METHODS):
    rng = np.random.default_rng(seed)
    if split == "random":
        partition = random_shards(model.rows, 10, rng)
    else:
        partition = shards_by(np.arange(model.rows) * 10 // model.rows)
    shards = sample_shards(model, partition, draws=draws, jobs=1, rng=rng)
    posteriors = [combine_shards(shards, method, rng=rng) for method in methods]
    return [
        {
            "split": split,
            "method": post.method,
            "error": worst_error(post.mean, truth.mean, truth.sd),
            "sd_error": np.abs(post.sd / truth.sd - 1).max(),
            "rounds": post.rounds,
            "reliable": post.reliable,
        }
        for post in posteriors
    ]


def main(path, trials=3):
    models = {variance: covertype_probit(path, variance) for variance in (10, 1, 0.1)}
    truths = Parallel(-1)(delayed(full_data_run)(model) for model in models.values())
    for (variance, model), truth in zip(models.items(), truths, strict=True):
        runs = Parallel(-1)(
            delayed(trial)(model, truth, split, seed)
            for split in ("random", "consecutive")
            for seed in range(int(trials))
        )
        records = pd.DataFrame([record for run in runs for record in run])
        table = records.groupby(["split", "method"], sort=False).agg(
            worst_mean=("error", "max"),
            worst_sd=("sd_error", "max"),
            most_rounds=("rounds", "max"),
            reliable=("reliable", "sum"),
        )
        print(
            f"\nPrior variance {variance}, worst of {trials} trials. The reference's means have "
            f"standard errors up to {(truth.mcse / truth.sd).max():.3f} sd."
        )
        print(table.to_string(float_format="{:.3f}".format), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
