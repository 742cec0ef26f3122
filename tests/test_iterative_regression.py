"""The iterative methods on regressions, against full-data runs and quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from benchmarks import reuse
from benchmarks.reference import importance_reference
from experiments import combine_shards
from experiments.problems import simulated_probit
from samplers import random_shards
from samplers.shards.placing import place_shards
from subposterior import fit
from tests.truth import assert_matches


def assert_within_target(post, mean, sd):
    assert (post.reliable, post.checked) == (True, True)
    np.testing.assert_allclose((post.mean - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(post.sd, sd, rtol=0.1)


def test_lius_probit():
    model = simulated_probit(rng=0)
    mean, sd, _ = importance_reference(model, np.random.default_rng(0), 10)
    shards = place_shards(model, random_shards(model.rows, 10, 0))
    assert_within_target(combine_shards(shards, "ep", rng=0), mean, sd)


@pytest.mark.parametrize(("response", "family"), [("mdvis", "poisson"), ("binexp", "probit")])
def test_rand_hie_by_site(shared, response, family):
    table = pd.read_csv(shared / "data" / "randhie.csv.gz")
    given = {
        "formula": f"{response} ~ logc + idp + disea + income + black + C(site)",
        "family": family,
    }
    full = fit(table, **given, method="global1", draws=8000, rng=0)
    for options in ({}, {"tilted": "importance", "project": True}):
        post = fit(table, **given, shard_by="site", method="ep", rng=0, **options)
        assert_within_target(post, full.mean, full.sd)


def test_reuse_halves_the_evaluations():
    plain, reusing = reuse.trial(0, {"start": "prior", "damping": "paper"}, rows=1200, m=4)
    assert reusing["evaluations"] < plain["evaluations"] / 2
    assert max(plain["error"], reusing["error"]) < 0.03


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_the_evidence_includes_every_constant(family):
    y = np.random.default_rng(0).poisson(4, 400)
    post = fit(
        {"y": y},
        "y ~ 1",
        family=family,
        prior_sd=3,
        shards=4,
        method="ep",
        tilted="importance",
        rng=0,
    )
    axes = [
        np.linspace(-7, 7, 101) * sd + mean for mean, sd in zip(post.mean, post.sd, strict=True)
    ]
    b, *sigma = (axis.reshape(-1, 1) for axis in np.meshgrid(*axes))
    log_joint = stats.norm.logpdf(b, 0, 3)[:, 0]
    if sigma:
        log_joint += (
            stats.norm.logpdf(y, b, *sigma).sum(1) + stats.expon.logpdf(*sigma, 0, y.std())[:, 0]
        )
    else:
        log_joint += stats.poisson.logpmf(y, np.exp(b)).sum(axis=1)
    truth = logsumexp(log_joint) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    assert post.log_evidence == pytest.approx(truth, abs=0.01)


def test_projected_sites_reach_the_same_fixed_point_and_send_less():
    model = simulated_probit(60, 12, rng=0)
    shards = place_shards(model, random_shards(60, 20, 0))
    whole, projected = (
        combine_shards(shards, "ep", tilted="laplace", tolerance=1e-4, project=project, rng=0)
        for project in (False, True)
    )
    np.testing.assert_allclose((projected.mean - whole.mean) / whole.sd, 0, atol=1e-3)
    np.testing.assert_allclose(projected.log_evidence, whole.log_evidence, atol=1e-3)
    sent = [np.diff([r.bytes_moved for r in post.history])[0] for post in (whole, projected)]
    assert sent[1] < sent[0] / 3


def test_bytes_in_a_round_do_not_grow_with_the_rows():
    sent = []
    for rows in (400, 40_000):
        shards = place_shards(
            simulated_probit(rows, 4, rng=0), random_shards(rows, 4, 0), draws=500
        )
        post = combine_shards(shards, "ep", start="prior", max_rounds=3, rng=0)
        sent.append(np.diff([report.bytes_moved for report in post.history]).tolist())
    assert sent[0] == sent[1]
    assert min(sent[0]) > 0


@pytest.fixture(scope="module")
def uneven():
    """Sorted by the predictor, so that the shards disagree."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=600))
    table = pd.DataFrame(
        {"x": x, "y": x + x**2 / 3 + rng.normal(size=600), "part": np.arange(600) // 200}
    )
    given = {"table": table, "formula": "y ~ x", "family": "gaussian", "shard_by": "part", "rng": 0}
    return given, fit(**given)


@pytest.mark.parametrize("exact", [True, False])
def test_iterated_importance_rescues_the_weights(uneven, exact):
    given, truth = uneven
    assert not fit(**given, method="method1" if exact else "method2").reliable
    post = fit(**given, method="iterated-importance", exact=exact)
    assert post.reliable
    assert post.history[-1].change < post.history[0].change / 5
    assert_matches(post, truth.mean, truth.sd, truth_error=(truth.mcse / truth.sd).max())


def test_weierstrass_refinement_improves_with_rounds_and_knows_when_it_is_off(uneven):
    given, truth = uneven
    short, long = (fit(**given, method="weierstrass-refinement", rounds=n) for n in (10, 100))
    errors = [np.abs((post.mean - truth.mean) / truth.sd).max() for post in (short, long)]
    assert (short.reliable, long.reliable) == (False, False)
    assert 0.22 < errors[1] < errors[0] / 4
    alike = fit(**{**given, "shard_by": None}, shards=3, method="weierstrass-refinement")
    assert alike.reliable
    assert_matches(alike, truth.mean, truth.sd)


def test_the_command_line(run, uneven):
    uneven[0]["table"].to_csv("data.csv", index=False)
    command = ["fit", "data.csv", "--formula", "y ~ x", "--family", "gaussian", "--shards", 3]
    command += ["--method", "ep", "--option", "tilted=importance", "--checkpoint", "state.npz"]
    status, out, _ = run(*command, "--option", "max_rounds=1", "--json")
    assert (status, json.loads(out)["reliable"]) == (3, False)
    status, out, _ = run(*command)
    assert status == 0
    assert "Log marginal likelihood" in out


def test_laplace_moments_far_off_a_skewed_posterior_are_unreliable():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(100, 20))).add_prefix("x").assign(y=np.arange(100) < 4)
    given = {"family": "logit", "prior_sd": 10, "shards": 2, "rng": 0}
    assert not fit(table, "y ~ .", method="ep", tilted="laplace", **given).reliable
