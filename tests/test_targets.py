"""The three subset targets, against conjugate results."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import sqrtm

from combine import METHODS, Gaussian, InputError, merge
from subposterior import fit
from tests.truth import assert_matches, gaussian_subsets, grid_moments

PRIOR = stats.multivariate_normal([3, 4], [[3, 1], [1, 2]])


def under(prior_power, likelihood_power, seed=0, m=4, n=4000, prior=PRIOR):
    """Subsets of a Gaussian likelihood and prior, and the full posterior's mean and sd."""
    rng = np.random.default_rng(seed)
    precisions = [stats.wishart(10, np.eye(2) / 20).rvs(random_state=rng) for _ in range(m)]
    shifts = [p @ rng.multivariate_normal([5, 5], np.linalg.inv(p)) for p in precisions]
    own = np.linalg.inv(prior.cov)

    def posterior(a, precision, shift):
        cov = np.linalg.inv(a * own + precision)
        return stats.multivariate_normal(cov @ (a * own @ prior.mean + shift), cov)

    parts = [
        posterior(prior_power, likelihood_power * p, likelihood_power * s)
        for p, s in zip(precisions, shifts, strict=True)
    ]
    full = posterior(1, sum(precisions), sum(shifts))
    draws = [part.rvs(n, random_state=rng) for part in parts]
    return draws, [part.logpdf for part in parts], full.mean, np.sqrt(np.diag(full.cov))


@pytest.mark.parametrize("method", ["consensus", "gaussian", "method1", "method2", "refine"])
def test_a_full_prior_counts_once(method):
    draws, densities, mean, sd = under(1, 1)
    post = merge(draws, method, log_densities=densities, target="full-prior", prior=PRIOR, rng=0)
    assert post.reliable
    assert np.all(np.abs(post.mean - mean) < (8 if method == "refine" else 4) * post.mcse)
    np.testing.assert_allclose(post.sd, sd, rtol=4 / np.sqrt(post.ess))
    undeclared = merge(draws, method, log_densities=densities, rng=0)
    assert np.abs((undeclared.mean - mean) / sd).max() > 0.5


def test_every_way_to_give_a_prior_agrees():
    prior = stats.multivariate_normal([3, 3], 4)
    draws = under(1, 1, prior=prior)[0]
    expected = merge(draws, target="full-prior", prior=prior).draws
    for given in (
        prior.logpdf,
        Gaussian(np.array([3.0, 3.0]), 2 * np.eye(2)),
        stats.norm(3, 2),
        "normal(3, 2)",
        {"x": stats.norm(3, 2)},
        {"*": "flat", "x[0]": "Normal(3,2)", "x[1]": stats.norm(3, 2)},
    ):
        np.testing.assert_allclose(merge(draws, target="full-prior", prior=given).draws, expected)
    flat = merge(draws, target="full-prior", prior="flat")
    np.testing.assert_allclose(flat.draws, merge(draws).draws)


@pytest.mark.parametrize("method", ["method1", "refine"])
def test_a_full_prior_and_a_jacobian_both_count_once(method):
    counts, rng = [(9, 31), (14, 26), (11, 29)], np.random.default_rng(0)
    parts = [stats.beta(6 + a, 4 + b) for a, b in counts]
    post = merge(
        [part.rvs(4000, random_state=rng) for part in parts],
        method,
        log_densities=[lambda x, part=part: part.logpdf(x[:, 0]) for part in parts],
        names=["p"],
        bounds={"p": (0, 1)},
        target="full-prior",
        prior={"p": "beta(6, 4)"},
        rng=0,
    )
    truth = stats.beta(6 + 34, 4 + 86)
    assert post.reliable
    assert_matches(post, truth.mean(), truth.std())


def test_a_prior_that_swamps_the_data_is_flagged_but_refine_copes():
    prior = stats.multivariate_normal([3, 4], 0.01)
    draws, densities, mean, sd = under(1, 1, m=12, n=1000, prior=prior)
    given = {"target": "full-prior", "prior": prior, "rng": 0}
    assert "surplus prior" in " ".join(merge(draws, **given).failures)
    assert_matches(merge(draws, log_densities=densities, **given), mean, sd)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": "inflated"}, "consensus needs.*use one of: swiss, barycenter"),
        ({"method": "swiss"}, "swiss needs draws from the inflated.*consensus"),
        ({"target": "full-prior"}, "Give `prior`"),
        ({"prior": "flat"}, "only with full-prior"),
        ({"target": "full"}, "Unknown target"),
        ({"target": "full-prior", "prior": "normal(0, 0.1)"}, "no proper posterior"),
        ({"target": "full-prior", "prior": "normal(0, -1)"}, r"normal\(mean, sd\)"),
        ({"target": "full-prior", "prior": "normol(0, 1)"}, "Did you mean 'normal'"),
        ({"target": "full-prior", "prior": "uniform(0, 5)"}, "prior is zero"),
        ({"target": "full-prior", "prior": {"x[0]": "flat"}}, r"leaves out 'x\[1\]'"),
        ({"target": "full-prior", "prior": stats.multivariate_normal(0)}, "2 dimensions"),
        ({"target": "full-prior", "prior": {"x": stats.norm([0, 0]), "x[0]": "flat"}}, "frozen"),
        ({"target": "full-prior", "prior": stats.gamma}, "frozen"),
        ({"method": "weierstrass", "acceptance": "x"}, "must be a number"),
        ({"target": "full-prior", "prior": lambda x: x}, "log prior returned shape"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        merge(under(1, 1, n=200)[0], **arguments)


def test_swiss_is_the_published_map_and_recovers_the_posterior():
    draws, _, mean, sd = under(1, 4)
    post = merge(draws, METHODS["swiss"], target="inflated")
    covs = [np.cov(x.T) for x in draws]
    product = np.linalg.inv(sum(map(np.linalg.inv, covs)))
    centre = product @ sum(np.linalg.solve(s, x.mean(0)) for s, x in zip(covs, draws, strict=True))
    root = sqrtm(4 * product)
    inverse = np.linalg.inv(root)
    maps = [root @ np.linalg.inv(sqrtm(inverse @ s @ inverse)) @ inverse for s in covs]
    moved = [centre + (x - x.mean(0)) @ a.T for x, a in zip(draws, maps, strict=True)]
    np.testing.assert_allclose(post.draws, np.vstack(moved))
    assert_matches(post, mean, sd)


def test_barycenter_is_the_published_map():
    draws = under(1, 4)[0]
    post = merge(draws, METHODS["barycenter"], target="inflated", standardise=False)
    covs, centre = [np.cov(x.T) for x in draws], np.mean(draws, axis=(0, 1))
    v = np.eye(2)
    for _ in range(200):
        v = np.mean([sqrtm(sqrtm(v) @ s @ sqrtm(v)) for s in covs], axis=0)
    maps = [sqrtm(v) @ np.linalg.inv(sqrtm(s)) for s in covs]
    moved = [centre + (x - x.mean(0)) @ a.T for x, a in zip(draws, maps, strict=True)]
    np.testing.assert_allclose(post.draws, np.vstack(moved))
    unequal = merge([draws[0], 4 * draws[1] - 10], "barycenter", target="inflated")
    assert "use swiss" in unequal.warnings[0]


@pytest.mark.parametrize("m", [2, 5])
def test_weierstrass_is_exact_on_gaussian_subsets(m):
    problem = gaussian_subsets(m=m)
    post = merge(problem.draws, "weierstrass", rng=0)
    assert np.all(np.abs(post.mean - problem.mean) < 4 * post.mcse)
    np.testing.assert_allclose(post.sd, problem.sd, rtol=4 / np.sqrt(2 * post.ess))


def test_weierstrass_keeps_two_modes_that_consensus_averages_away():
    rng = np.random.default_rng(0)
    draws = [rng.normal(rng.choice([-3, 3], 5000), 0.5) for _ in range(2)]
    sd = grid_moments(lambda x: -4 * (np.abs(x[:, 0]) - 3) ** 2, np.linspace(-6, 6, 2001))[1]
    post = merge(draws, "weierstrass", rng=0)
    np.testing.assert_allclose(post.sd, sd, rtol=4 / np.sqrt(2 * post.ess))
    assert np.mean(np.abs(post.draws) < 1) < 0.01 < 0.4 < np.mean(np.abs(merge(draws).draws) < 1)


@pytest.mark.parametrize("method", ["swiss", "barycenter"])
def test_fit_samples_the_inflated_target(method):
    """Every shard has the same rows, so each inflated posterior is the full one."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    rows = pd.DataFrame({"x": x, "y": x + rng.normal(size=60)})
    table = pd.concat([rows.assign(copy=k) for k in range(4)], ignore_index=True)
    given = {"family": "gaussian", "shard_by": "copy", "prior_sd": 0.3, "rng": 0}
    truth = fit(table, "y ~ x", **given)
    post = fit(table, "y ~ x", method=method, **given)
    assert post.reliable
    assert_matches(post, truth.mean, truth.sd, truth_error=(truth.mcse / truth.sd).max())
