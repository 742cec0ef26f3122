"""Fits over sites: their round trips and error on real data, and a large site's time and reply.

Usage: python -m benchmarks.sites [FOLDER_WITH_THE_REAL_DATA]
"""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from combine import Waiting
from samplers.models.regression.likelihood import RegressionLikelihood
from subposterior import StanModel, fit, site

RAND = "logc + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"
WITH_LEVELS = "C(plan) + poly(xage, 3) + female + scale(income) + C(year)"
STAN = """
data { int N; vector[N] logc; vector[N] xage; vector[N] disea; array[N] int mdvis; }
parameters { real a; vector[3] b; real<lower=0> phi; }
model {
  a ~ normal(0, 5);
  b ~ normal(0, 1);
  phi ~ exponential(1);
  mdvis ~ neg_binomial_2_log(a + b[1] * logc + b[2] * xage + b[3] * disea, phi);
}
"""


def over_sites(tables, folder, answer=site, **model):
    """Play the centre and every site until there is a result."""
    while True:
        try:
            return fit(sites=list(tables), exchange=folder, rng=0, **model)
        except Waiting as waiting:
            awaited = waiting.awaited
        for each in awaited:
            answer(each.reply.parent, tables[each.subset], **model)


def real_problems(folder, scratch):
    """Each has its table, its rows' sites, its model, and the pooled fit's options."""
    rand = pd.read_csv(folder / "randhie.csv.gz")
    toenail = pd.read_csv(folder / "toenail.csv")
    (scratch / "visits.stan").write_text(STAN)
    fine = {"points": 16_384, "nodes": 64}
    for family, response in [("poisson", "mdvis"), ("probit", "binexp")]:
        for label, terms in [("numbers", RAND), ("factors and scaling", WITH_LEVELS)]:
            model = {"formula": f"{response} ~ {terms}", "family": family}
            yield f"RAND, {family}, {label}", rand, rand.site, model, {}
    yield "RAND, Stan", rand, rand.site, {"model": StanModel(scratch / "visits.stan")}, {}
    model = {"formula": "binexp ~ logc + xage + female + (1 | zper)", "family": "logit"}
    yield "RAND, logit by person", rand, rand.site, model, fine | {"points": 4096}
    model = {"formula": "mdvis ~ logc + xage + female + (1 | site)", "family": "poisson"}
    yield "RAND, Poisson by site", rand, rand.site, model, {"points": 32_768}
    model = {"formula": "outcome ~ treatment * month + (1 | ID)", "family": "probit"}
    yield "toenail, probit by patient", toenail, toenail.ID % 4, model, fine


def accuracy(folder):
    print("| Problem | Parameters | Round trips | Verdict | Worst mean, sds | Worst sd |")
    with tempfile.TemporaryDirectory() as scratch:
        problems = real_problems(folder, Path(scratch))
        for k, (label, table, sites, model, options) in enumerate(problems):
            tables = {str(name): part for name, part in table.groupby(sites)}
            post = over_sites(tables, Path(scratch, str(k)), **model)
            pooled = fit(table, **model, **options, rng=1)
            mean_error = np.abs((post.mean - pooled.mean) / pooled.sd).max()
            sd_error = np.abs(post.sd / pooled.sd - 1).max()
            cells = [label, len(post.names), post.rounds, post.verdict]
            print("|", *(f"{cell} |" for cell in cells), f"{mean_error:.3f} | {sd_error:.1%} |")


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


@contextmanager
def clocked(times):
    """Add the time of each evaluation of a regression's likelihood to the list."""

    def with_clock(method):
        def run(*arguments):
            seconds, result = timed(lambda: method(*arguments))
            times.append(seconds)
            return result

        return run

    methods = {
        name: with_clock(getattr(RegressionLikelihood, name))
        for name in ["total", "total_and_gradient"]
    }
    with patch.multiple(RegressionLikelihood, **methods):
        yield


def large_site(rows=1_000_000, parameters=20):
    """On one thread. The floor is pandas' reading, and the time inside the likelihood."""
    rng = np.random.default_rng(0)
    names = [f"x{j}" for j in range(1, parameters)]
    model = {"formula": f"y ~ {' + '.join(names)}", "family": "probit"}
    with tempfile.TemporaryDirectory() as scratch:
        files = {}
        for name, count in [("large", rows), ("small", 2000)]:
            table = pd.DataFrame(rng.normal(size=(count, len(names))).round(3), columns=names)
            table["y"] = (table.mean(axis=1) + rng.normal(size=count) > 0).astype(int)
            files[name] = Path(scratch, f"{name}.csv")
            table.to_csv(files[name], index=False)
        over_sites({"a": table[:1000], "b": table[1000:]}, Path(scratch, "compiled"), **model)

        def answer(folder, data, **model):
            evaluating = []
            with clocked(evaluating):
                seconds, done = timed(lambda: site(folder, data, **model, jobs=1))
            if data != files["large"]:
                return
            reading, _ = timed(lambda: pd.read_csv(data))
            request = done.reply.with_name(done.reply.name.replace("reply", "request"))
            print(
                f"round {done.round}: {seconds:.1f} s, or "
                f"{seconds / (reading + sum(evaluating)):.1f} times the {reading:.1f} s to read "
                f"and the {sum(evaluating):.1f} s in the likelihood; request "
                f"{request.stat().st_size / 1e6:.2f} MB, reply "
                f"{done.reply.stat().st_size / 1e6:.2f} MB"
            )

        over_sites(files, Path(scratch, "swap"), answer, **model)


if __name__ == "__main__":
    large_site()
    if len(sys.argv) > 1:
        accuracy(Path(sys.argv[1]))
