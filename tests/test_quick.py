"""The default takes the cheapest step whose checks pass, and anything named runs in full."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from samplers import Regression
from samplers.approximate.sketches.making import sketched_over
from samplers.approximate.sketches.sketch import Sketch
from samplers.fitting import quick
from subposterior import fit
from tests.truth import assert_matches, grid_moments


def counts(rows, exposed, events):
    """Two cells, with 1.5 events a row in the first. Their totals are all that matters."""
    y = np.append(np.arange(rows - exposed) % 4, np.arange(exposed) < events)
    return pd.DataFrame({"y": y, "x": np.arange(rows) >= rows - exposed}).astype(float)


def exact_moments(table, post):
    cells = table.groupby("x").y.agg(["sum", "count"]).to_numpy()

    def log_density(points):
        eta = points.cumsum(axis=1)
        prior = stats.norm(0, 3).logpdf(points).sum(axis=1)
        return eta @ cells[:, 0] - np.exp(eta) @ cells[:, 1] + prior

    axes = np.linspace(post.mean - 9 * post.sd, post.mean + 9 * post.sd, 400).T
    return grid_moments(log_density, *axes)


def poisson(table, **options):
    return fit(table, "y ~ x", family="poisson", prior_sd=3, rng=0, **options)


def step_of(post):
    if post.shards[0].sampler != "none":
        return "sampled"
    return "cubic" if post.error_floor else "from the mode"


@pytest.mark.parametrize(
    ("rows", "exposed", "events", "step"),
    [
        (20_000, 8000, 3000, "cubic"),
        (20_000, 500, 200, "cubic"),
        (20_000, 500, 2, "from the mode"),
        (20_000, 500, 0, "from the mode"),
        (300, 100, 40, "from the mode"),
    ],
)
def test_each_step_matches_quadrature(rows, exposed, events, step):
    table = counts(rows, exposed, events)
    post = poisson(table)
    assert (step_of(post), post.verdict, post.method) == (step, "reliable", "refine")
    assert_matches(post, *exact_moments(table, post))
    assert np.all(post.mcse / post.sd < 1 / np.sqrt(5000))
    assert len(post.draws) >= 4096


def test_a_wrong_cubic_is_caught_by_the_exact_values(monkeypatch):
    def shifted(*arguments):
        sketch = sketched_over(*arguments)
        return Sketch(**{**vars(sketch), "slope": sketch.slope + 0.03})

    monkeypatch.setattr(quick, "sketched_over", shifted)
    assert step_of(poisson(counts(20_000, 8000, 3000))) == "from the mode"


@pytest.mark.parametrize("flaw", [{"failures": ("no",)}, {"error_floor": (0.02, 0.02)}])
def test_the_shards_sample_if_the_short_cuts_fail_or_are_imprecise(monkeypatch, flaw):
    adapt = quick.adapt
    monkeypatch.setattr(quick, "adapt", lambda *a, **k: replace(adapt(*a, **k), **flaw))
    table = counts(1500, 500, 200)
    post = poisson(table)
    assert (step_of(post), post.verdict, len(post.shards)) == ("sampled", "reliable", 3)
    np.testing.assert_array_equal(post.draws, poisson(table, method="refine").draws)


@pytest.mark.parametrize(
    "named", [{"method": "refine"}, {"draws": 500}, {"sampler": "hmc"}, {"max_rounds": 3}]
)
def test_whatever_is_named_runs_in_full(named):
    assert step_of(poisson(counts(600, 200, 80), **named)) == "sampled"


def test_a_family_that_may_have_other_modes_is_sampled():
    y = np.random.default_rng(0).standard_t(3, 200)
    assert step_of(fit({"y": y}, "y ~ 1", family="student-t", rng=0)) == "sampled"


def test_shards_follow_the_size_or_the_user_and_never_the_workers():
    table = counts(20_000, 8000, 3000)
    post = poisson(table, jobs=1)
    assert [shard.rows for shard in post.shards] == [5000] * 4
    assert all(shard.rhat < 1.01 and shard.ess > 1000 for shard in post.shards)
    assert "Shards: 4, holding 20,000 rows; none had to sample" in str(post)
    np.testing.assert_array_equal(post.weights, poisson(table, jobs=2).weights)
    assert [shard.rows for shard in poisson(table, shard_by="x").shards] == [12_000, 8000]


def test_the_command_has_the_same_default(run):
    table = counts(6000, 2000, 900)
    table.to_csv("rows.csv", index=False)
    flags = ["--formula", "y ~ x", "--family", "poisson", "--prior-sd", 3, "--seed", 0, "--json"]
    assert json.loads(run("fit", "rows.csv", *flags)[1])["mean"] == poisson(table).mean.tolist()


def test_the_quick_form_of_a_sketch_agrees_with_the_full_one_near_the_mode():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(5000), rng.normal(size=(5000, 2))])
    model = Regression.of(design, rng.poisson(np.exp(design.sum(axis=1) / 3)), "poisson")
    (mode,) = model.approximations(rng)
    sketch = sketched_over(model, mode, rng)
    points = mode.sample(200, rng)
    skew = np.std(model.log_density(points) - mode.log_density(points))
    assert np.std(sketch.along_lines(points) - sketch.log_density(points)) < skew / 20
    assert np.std(sketch.along_lines(points) - model.log_density(points)) < skew / 10
