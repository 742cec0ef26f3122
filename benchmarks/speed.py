"""Our time beside a peer's, each pair in one run: python -m benchmarks.speed [SECTION ...]

MSEs are of the posterior means, in posterior variances. Ours are measured against a long importance
sample. NUTS's is what its effective draws imply, which is steadier than one run's.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from numpyro.infer.hmc_util import consensus
from threadpoolctl import threadpool_limits

from benchmarks import rival
from benchmarks.peers import median_seconds, timed
from benchmarks.plain import plain_walk
from benchmarks.reference import importance_reference
from combine import Posterior, merge
from combine.result.diagnostics import array_stats
from combine.result.summary import aligned
from experiments import combine_shards
from experiments.problems import FLIGHTS_FORMULA, flights, simulated_probit
from samplers import random_shards, sample_shards
from samplers.models.formulas.building import model_from_formula
from samplers.potentials import find_potential
from subposterior import fit


class Row(NamedTuple):
    work: str
    ours: float
    theirs: float
    note: str = ""

    @property
    def cells(self):
        numbers = self.ours, self.theirs, self.theirs / self.ours
        return [self.work, *(f"{number:.3g}" for number in numbers)]


class Probit:
    """A table, and its model and truth under `fit`'s default prior."""

    def __init__(self, name, table, formula):
        self.name, self.table, self.formula = name, table, formula
        self.model = model_from_formula(table, formula, "probit").model
        self.fit = partial(fit, table, formula, family="probit")
        self.prior = {
            "centre": self.model.prior.mean,
            "standardiser": self.model.prior.standardiser,
        }
        self.mean, self.sd, _ = importance_reference(self.model, np.random.default_rng(0), 10)

    def mse(self, mean):
        return np.mean(np.square((mean - self.mean) / self.sd))

    def nuts_mse(self, chains):
        implied = np.mean(1 / array_stats().ess(np.moveaxis(chains, 2, 0), method="mean"))
        if self.mse(chains.mean(axis=(0, 1))) > 10 * implied:
            raise RuntimeError("NUTS did not find the same posterior.")
        return implied


@cache
def liu():
    data = simulated_probit(rng=0)
    table = pd.DataFrame(data.design).add_prefix("x")
    return Probit("probit", table.assign(y=data.y), f"y ~ 0 + {' + '.join(table)}")


@cache
def new_york():
    return Probit("flights", flights(), FLIGHTS_FORMULA)


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


def process():
    problem = liu()
    with tempfile.TemporaryDirectory() as folder:
        table, prior, out = (Path(folder, name) for name in ("table.csv", "prior.npz", "out.npy"))
        problem.table.to_csv(table, index=False)
        np.savez(prior, **problem.prior)
        command = partial(
            python,
            "-m",
            "subposterior",
            "fit",
            table,
            "--formula",
            problem.formula,
            "--family",
            "probit",
            "--seed",
            0,
            "--json",
        )
        ours, error = median_seconds(command), problem.mse(json.loads(command().stdout)["mean"])
        for link in rival.LINKS:
            run = partial(python, "-m", "benchmarks.rival", link, table, prior, out)
            theirs = median_seconds(partial(run, JAX_COMPILATION_CACHE_DIR=folder), 1)
            note = f"MSE {error:.1g} against {problem.nuts_mse(np.load(out)):.1g}"
            yield Row(f"fit, whole process; {link} NUTS", ours, theirs, note)


def _to_equal_error(problem, draws, links):
    """The default has a time only if it is reliable and as accurate as the peer, at every seed."""
    model = problem.model
    posts = [problem.fit(rng=seed) for seed in range(5)]
    worst = max(problem.mse(post.mean) if post.reliable else np.inf for post in posts)
    for link in links:
        rows = [model.design] * rival.CORES, [model.y] * rival.CORES
        run = rival.compiled_nuts(link, *rows, **problem.prior, draws=draws)
        theirs, chains = timed(partial(run, 0))
        allowed = problem.nuts_mse(chains)
        ours = median_seconds(partial(problem.fit, rng=0)) if worst <= allowed else np.inf
        note = f"MSE {worst:.1g} against {allowed:.1g}"
        yield Row(f"{problem.name}, to the same MSE; {link} NUTS", ours, theirs, note)


def warm():
    yield from _to_equal_error(liu(), 2500, rival.LINKS)


def large():
    yield from _to_equal_error(new_york(), 2500, ["tuned"])


def shards():
    model = liu().model
    partition = random_shards(model.rows, 10, 0)
    parts = [model.shard(rows, 1 / 10) for rows in partition.values()]
    rows, prior = ([part.design for part in parts], [part.y for part in parts]), parts[0].prior

    def method2(draws):
        return combine_shards(sample_shards(model, partition, draws=draws, rng=0), "method2", rng=0)

    for link in rival.LINKS:
        run = rival.compiled_nuts(link, *rows, prior.mean, prior.standardiser, 5000)
        consensus(list(np.random.default_rng(0).random((10, 5000, 10))))  # compiles
        theirs, merged = timed(lambda run=run: np.asarray(consensus(list(run(0)))))
        needed = Posterior.from_draws(merged).ess
        draws = next(n for n in range(5000, 50_000, 500) if method2(n).ess >= needed)
        note = f"ESS {method2(draws).ess:.0f} from {draws} draws, against {needed:.0f} from 5000"
        ours = median_seconds(partial(method2, draws))
        yield Row(f"shards and Method II; {link} NUTS and consensus", ours, theirs, note)


def likelihood():
    model = liu().model
    points = model.approximations(None)[0].sample(2000, np.random.default_rng(0))
    columns, out = model.design.T.copy(), np.empty((len(points), model.rows))
    for family in ("probit", "logit"):
        function = replace(model, potential=find_potential(family)).log_likelihood
        with threadpool_limits(1):
            product = median_seconds(partial(np.matmul, points, columns, out=out), 15)
            ours = median_seconds(partial(function, points), 15)
            fresh = median_seconds(partial(np.matmul, points, columns), 15)
        note = f"into a new array, the product takes {fresh:.3g} s"
        yield Row(f"{family} likelihood; matrix product", ours, product, note)


def products():
    model = liu().model
    draws = sample_shards(model, random_shards(model.rows, 10, 0), draws=5000, rng=0).draws
    for method in ("kde", "semiparametric"):
        run = partial(merge, draws, method, rng=0)
        with patch("combine.oneshot.index_chain.walk", plain_walk):
            theirs = median_seconds(run, 3)
        yield Row(f"{method}; plain NumPy", median_seconds(run), theirs)


def workers():
    for problem in (new_york(), liu()):
        two, one = (median_seconds(partial(problem.fit, jobs=n, rng=0), 9) for n in (2, 1))
        yield Row(f"{problem.name}, two workers; one", two, one)


def imports():
    theirs = median_seconds(partial(python, "-c", "import scipy.linalg"), 9)
    for work in [("-c", "import combine"), ("-m", "subposterior", "--help")]:
        ours = median_seconds(partial(python, *work), 9)
        yield Row(f"{' '.join(work[1:])}; import scipy.linalg", ours, theirs)


SECTIONS = process, warm, shards, large, likelihood, products, workers, imports


def main(*names):
    by_name, rows = {section.__name__: section for section in SECTIONS}, []
    for name in names or by_name:
        for row in by_name[name]():
            print(f"{row.work}: {row.theirs / row.ours:.3g}x. {row.note}", flush=True)
            rows.append(row.cells)
    print("", *aligned([["work; peer", "ours, s", "peer, s", "ratio"], *rows]), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
