"""How often a weighted method is wrong and yet says it is reliable, on awkward targets.

Wrong means a mean off by more than 0.25 sd or an sd by more than 25%. In every problem the subsets'
draws are exact and the truth is known in closed form or by quadrature.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import logsumexp, softmax

from combine import merge
from samplers import toy_mixtures

METHODS = ("method1", "method2", "multiple-is", "refine")
DRAWS = 2000


@dataclass
class Problem:
    draws: list
    log_densities: list
    mean: np.ndarray
    sd: np.ndarray


def on_grid(log_densities, grid, rng, d=1):
    """d independent parameters, each with these subset densities on a fine, even grid."""
    step = grid[1] - grid[0]
    draws = [
        rng.choice(grid, (DRAWS, d), p=softmax(f(grid))) + rng.uniform(-0.5, 0.5, (DRAWS, d)) * step
        for f in log_densities
    ]
    weights = softmax(sum(f(grid) for f in log_densities))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    summed = [lambda x, f=f: f(x).sum(axis=1) for f in log_densities]
    return Problem(draws, summed, np.full(d, mean), np.full(d, sd))


def toy(rng):
    first, second = toy_mixtures(rng.uniform(0.3, 2), rng)
    truth = first * second
    return Problem(
        [first.sample(DRAWS, rng), second.sample(DRAWS, rng)],
        [first.log_density, second.log_density],
        np.array([truth.mean]),
        np.sqrt([truth.variance]),
    )


def skewed(rng):
    """The logs of three Poisson rates, from a few events in each subset."""
    shapes, rates = rng.uniform(0.3, 3, 5), rng.lognormal(0, 1, 5)
    densities = [
        lambda x, a=a, b=b: a * x - b * np.exp(np.minimum(x, 300))
        for a, b in zip(shapes, rates, strict=True)
    ]
    return on_grid(densities, np.linspace(-60, 10, 70_001), rng, d=3)


def heavy_tailed(rng):
    """Student t subsets in conflict, whose product may have several modes."""
    densities = [lambda x, c=c: -2 * np.log1p((x - c) ** 2 / 3) for c in rng.normal(0, 4, 4)]
    return on_grid(densities, np.linspace(-200, 200, 100_001), rng, d=2)


def hard_edge(rng):
    """Supports that end at a different place in each subset, with no bounds declared."""
    densities = [
        lambda x, c=c: np.where(x > c, -((x - c) ** 2) / 2, -np.inf)
        for c in rng.integers(-100, 100, 3) / 100
    ]
    return on_grid(densities, np.arange(-1999.5, 9000) / 1000, rng, d=2)


def two_modes(rng, d=5, m=4):
    """Far modes of unequal mass. Subsets are the m-th root of the target, so they blur that."""
    mass, centre = rng.uniform(0.05, 0.95), rng.standard_normal(d)
    centre *= rng.uniform(12, 30) / np.linalg.norm(centre)
    centres, masses = np.array([centre, -centre]), np.array([mass, 1 - mass])

    def log_density(x):
        return logsumexp(-np.square(x[:, None] - centres).sum(axis=2) / 2, b=masses, axis=1) / m

    shares = softmax(np.log(masses) / m)
    draws = [rng.normal(rng.choice(centres, DRAWS, p=shares), np.sqrt(m)) for _ in range(m)]
    sd = np.sqrt(1 + 4 * mass * (1 - mass) * centre**2)
    return Problem(draws, [log_density] * m, masses @ centres, sd)


def banana(rng, m=4):
    bend = rng.uniform(0.2, 1.5)

    def log_density(x):
        return -(x[:, 0] ** 2 + (x[:, 1] - bend * x[:, 0] ** 2) ** 2) / (2 * m)

    draws = rng.normal(0, np.sqrt(m), (m, DRAWS, 2))
    draws[..., 1] += bend * draws[..., 0] ** 2
    return Problem(
        list(draws), [log_density] * m, np.array([0, bend]), np.sqrt([1, 1 + 2 * bend**2])
    )


def funnel(rng, d=4, m=2):
    """x[0] ~ N(0, s^2) is the log sd of the others."""
    s = rng.uniform(0.2, 0.7)

    def log_density(x):
        v = np.maximum(x[:, 0], -300)
        return -(v**2 / (2 * s**2) + (d - 1) * v + (x[:, 1:] ** 2).sum(1) * np.exp(-2 * v) / 2) / m

    draws = rng.normal(0, np.sqrt(m), (m, DRAWS, d))
    draws[..., 0] = s * draws[..., 0] + s**2 * (d - 1) * (m - 1)
    draws[..., 1:] *= np.exp(draws[..., :1])
    return Problem(
        list(draws), [log_density] * m, np.zeros(d), np.array([s] + [np.exp(s**2)] * (d - 1))
    )


PROBLEMS = (toy, skewed, heavy_tailed, hard_edge, two_modes, banana, funnel)


def trial(make, seed, methods=METHODS):
    rng = np.random.default_rng(seed)
    problem, records = make(rng), []
    for method in methods:
        post = merge(problem.draws, method, log_densities=problem.log_densities, rng=rng)
        error = max(
            np.abs((post.mean - problem.mean) / problem.sd).max(),
            np.abs(post.sd / problem.sd - 1).max(),
        )
        records.append(
            {
                "problem": make.__name__,
                "method": method,
                "reliable": post.reliable,
                "wrong": error > 0.25,
                "silently_wrong": post.reliable and error > 0.25,
                "worst_reliable_error": error if post.reliable else np.nan,
            }
        )
    return records


def main(trials=30):
    runs = Parallel(-1)(delayed(trial)(make, seed) for make in PROBLEMS for seed in range(trials))
    records = pd.DataFrame([record for run in runs for record in run])
    totals = {"reliable": "sum", "wrong": "sum", "silently_wrong": "sum"}
    print(f"{trials} trials of each of {len(PROBLEMS)} problems")
    for by in (["problem", "method"], ["method"]):
        table = records.groupby(by, sort=False).agg({**totals, "worst_reliable_error": "max"})
        print(table.to_string(float_format="{:.2f}".format), end="\n\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
