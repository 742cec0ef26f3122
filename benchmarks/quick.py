"""The default's short cuts beside refine by name, on regressions that are made to be awkward.

The truth is refine from sampled shards with 16,384 points. An error is the worst parameter's.
Usage: python -m benchmarks.quick [TRIALS]
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from subposterior import fit

RESPONSES = {
    "probit": lambda eta, rng: rng.random(len(eta)) < special.ndtr(eta / 1.7),
    "logit": lambda eta, rng: rng.random(len(eta)) < special.expit(eta),
    "poisson": lambda eta, rng: rng.poisson(np.exp(np.minimum(eta, 5))),
    "gaussian": lambda eta, rng: eta + rng.standard_t(3, len(eta)),
}


def problem(rng):
    """Rare outcomes, rare levels, heavy tails and near collinearity, each to a random degree."""
    rows = int(10 ** rng.uniform(2, 4.5))
    count = int(rng.integers(1, 9))
    x = rng.standard_t(rng.choice([2, 5, 50]), (rows, count))
    x[:, 1:] += rng.choice([0, 1, 30]) * x[:, :1]
    table = pd.DataFrame(x).add_prefix("x")
    table["g"] = rng.choice(list("abcd"), rows, p=rng.dirichlet(np.full(4, rng.choice([0.5, 20]))))
    eta = rng.uniform(-6, 1) + x / x.std(axis=0) @ rng.normal(0, 0.5, count) + (table.g == "b")
    family = rng.choice(list(RESPONSES))
    return table.assign(y=RESPONSES[family](eta.to_numpy(), rng)), str(family)


def trial(seed):
    table, family = problem(np.random.default_rng(seed))
    given = {"table": table, "formula": "y ~ .", "family": family, "jobs": 1}
    truth = fit(**given, method="refine", points=16_384, max_rounds=8, rng=seed + 10**6)
    if not truth.reliable:
        return []
    default = fit(**given, rng=seed)
    step = "cubic" if default.error_floor else "from the mode"
    ways = {
        f"default: {step if default.shards[0].sampler == 'none' else 'sampled'}": default,
        "refine by name": fit(**given, method="refine", rng=seed),
    }
    ends = truth.quantile([0.025, 0.975])
    return [
        {
            "way": way,
            "reliable": post.reliable,
            "mean": np.abs((post.mean - truth.mean) / truth.sd).max(),
            "sd": np.abs(post.sd / truth.sd - 1).max(),
            "interval": np.abs((post.quantile([0.025, 0.975]) - ends) / truth.sd).max(),
        }
        for way, post in ways.items()
    ]


def main(trials=80):
    runs = Parallel(-1)(delayed(trial)(seed) for seed in range(trials))
    records = pd.DataFrame([record for run in runs for record in run])
    print(f"{sum(map(bool, runs))} of {trials} problems have a reliable truth")
    print(records.groupby("way").reliable.agg(runs="size", reliable="sum"))
    errors = records[records.reliable].groupby("way")[["mean", "sd", "interval"]]
    print(errors.agg(["median", "max"]).to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
