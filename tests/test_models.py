import tracemalloc

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from experiments.problems import simulated_probit
from samplers import Regression, toy_mixtures
from samplers.potentials import FAMILIES, find_potential
from tests.truth import grid_moments

PLAIN = {
    "probit": lambda eta, y, s: special.log_ndtr((2 * y - 1) * eta),
    "logit": lambda eta, y, s: stats.bernoulli.logpmf(y, special.expit(eta)),
    "poisson": lambda eta, y, s: stats.poisson.logpmf(y, np.exp(eta)),
    "gaussian": lambda eta, y, s: stats.norm.logpdf(y, eta, s),
    "binomial": lambda eta, y, s: stats.binom.logpmf(*y.T, special.expit(eta)),
    "poisson-softplus": lambda eta, y, s: stats.poisson.logpmf(y, np.logaddexp(0, eta)),
    "negative-binomial": lambda eta, y, s: stats.nbinom.logpmf(y, 1 / s, 1 / (1 + s * np.exp(eta))),
    "zero-inflated-poisson": lambda eta, y, s: np.logaddexp(
        np.where(y == 0, special.log_expit(s), -np.inf),
        special.log_expit(-s) + stats.poisson.logpmf(y, np.exp(eta)),
    ),
    "laplace": lambda eta, y, s: stats.laplace.logpdf(y, eta, s),
    "quantile(0.8)": lambda eta, y, s: stats.laplace_asymmetric.logpdf(y, 2, eta, s / 0.4),
    "student-t(3)": lambda eta, y, s: stats.t.logpdf(y, 3, eta, s),
    "gaussian-mixture": lambda eta, y, s: np.log(
        0.9 * stats.norm.pdf(y, eta, s) + 0.1 * stats.norm.pdf(y, eta, 5 * s)
    ),
}


def test_every_family_has_a_plain_version():
    assert {name.partition("(")[0] for name in PLAIN} == set(FAMILIES) - {"heaviside"}


def regression(family, rows, rng):
    potential = find_potential(family)
    y = rng.poisson(3, rows) if "count" in potential.support else rng.normal(size=rows)
    y = y > 0 if potential.binary or potential.counts_trials else y
    model = Regression.of(
        rng.normal(size=(rows, 3)),
        y,
        family,
        trials=3 if potential.counts_trials else None,
        offset=rng.normal(size=rows),
        prior_sd=2,
    )
    points = rng.normal(0, 0.5, (150, len(model.names)))
    points[:, 3:] = np.exp(points[:, 3:])
    return model, points


@pytest.mark.parametrize("family", PLAIN)
@pytest.mark.parametrize("rows", [1, 37, 2501])
def test_tiled_kernels_match_scipy(family, rows):
    model, points = regression(family, rows, np.random.default_rng(0))
    eta = points[:, :3] @ model.design.T + model.offset
    gap = model.log_likelihood(points) - PLAIN[family](eta, model.y, points[:, 3:]).sum(axis=1)
    np.testing.assert_allclose(gap, -model.potential.log_constant(model.y), atol=1e-10 * rows)


@pytest.mark.parametrize("family", PLAIN)
def test_gradient_and_curvature_match_finite_differences(family):
    model, points = regression(family, 1500, np.random.default_rng(0))
    values, gradient = model.log_density_and_gradient(points)
    np.testing.assert_allclose(values, model.log_density(points), rtol=1e-13)
    for j, step in enumerate(1e-6 * np.eye(points.shape[1])):
        numeric = (model.log_density(points + step) - model.log_density(points - step)) / 2e-6
        np.testing.assert_allclose(gradient[:, j], numeric, rtol=1e-6, atol=1e-4)
    if not model.potential.smooth:
        return
    eta, y, scales = np.linspace(-3, 3, 1500), model.y, points[0, 3:]
    low, middle, high = (PLAIN[family](eta + h, y, scales.sum()) for h in (-1e-3, 0, 1e-3))
    expected = (2 * middle - low - high) / 1e-6
    np.testing.assert_allclose(
        model.potential.curvature(eta, y, scales), expected, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_binary_links_keep_relative_accuracy_far_into_both_tails(family):
    x = np.r_[-np.logspace(1.6, 9, 30), np.linspace(-37, 37, 297)]
    with mpmath.workdps(400):
        cdf = mpmath.ncdf if family == "probit" else mpmath.sigmoid
        density = mpmath.npdf if family == "probit" else lambda v: cdf(v) * cdf(-v)
        exact = np.array(
            [[mpmath.log(cdf(v)), density(v) / cdf(v)] for v in map(mpmath.mpf, x)], float
        )
    potential = find_potential(family)
    np.testing.assert_allclose(np.transpose(potential.link(x)), exact, rtol=1e-12)
    for y, sign in [(1.0, 1), (0.0, -1)]:
        eta = np.repeat(sign * x[:, None], 33, axis=1)  # both the SIMD loop and its remainder
        totals, _ = potential.total_and_slopes(eta, np.full(33, y), None)
        np.testing.assert_allclose(totals / 33, exact[:, 0], rtol=1e-9)
        np.testing.assert_allclose(sign * eta, np.repeat(exact[:, 1:], 33, axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "plain"), [("probit", special.log_ndtr), ("logit", special.log_expit)]
)
def test_the_table_is_good_to_1e_11_on_every_row(family, plain):
    x = np.random.default_rng(0).uniform(-45, 45, 200_000)
    eta = np.column_stack([x, np.full_like(x, -3)])  # the second row keeps the sum away from zero
    totals = find_potential(family).total(eta, np.ones(2), None)
    np.testing.assert_allclose(totals, plain(eta).sum(axis=1), rtol=0, atol=2e-11)


def test_extreme_predictors_give_limits_not_nan():
    huge = np.array([[-1e100], [-800.0], [800.0], [1e100]])
    for family, limit in [("probit", 0), ("logit", 0), ("poisson", -np.inf)]:
        totals = find_potential(family).total(huge, np.ones(1), None)
        assert np.all(totals[:2] <= -799)
        assert np.all(totals[2:] == limit)


def test_rows_by_draws_is_never_held_in_memory():
    model = simulated_probit(rows=20_000, rng=0)
    points = np.random.default_rng(0).normal(size=(2000, 10))
    model.log_density_and_gradient(points[:2])
    tracemalloc.start()
    model.log_density_and_gradient(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 2000 * 8 / 100


@pytest.mark.parametrize("family", PLAIN)
def test_shards_multiply_to_the_whole_posterior(family):
    model, points = regression(family, 100, np.random.default_rng(0))
    parts = [model.shard(rows, 1 / 3) for rows in np.split(np.arange(100), [8, 50])]
    total = sum(part.log_density(points) for part in parts)
    np.testing.assert_allclose(total, model.log_density(points), rtol=1e-12)
    prior = model.log_density(points) - model.log_likelihood(points)
    expected = stats.norm(0, 2).logpdf(points[:, :3]).sum(axis=1)
    is_odds = family == "zero-inflated-poisson"
    law = stats.norm(0, 2) if is_odds else stats.expon(scale=model.prior.typical_scale)
    expected += law.logpdf(points[:, 3:]).sum(axis=1)
    assert np.ptp(prior - expected) < 1e-9


def test_the_toy_mixtures_truth_and_draws():
    first, second = toy_mixtures(0.5, rng=0)
    mean, sd = grid_moments(
        lambda x: first.log_density(x) + second.log_density(x), np.linspace(-5, 25, 5000)
    )
    product = first * second
    np.testing.assert_allclose([product.mean, product.variance], [mean[0], sd[0] ** 2])
    fit = stats.kstest(
        first.sample(5000, rng=1)[:, 0],
        lambda x: stats.norm.cdf(x[:, None], first.means, 0.5).mean(1),
    )
    assert fit.pvalue > 1e-3


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_a_gradient_over_many_rows_holds_where_some_points_leave_the_table(family):
    model, points = regression(family, 2501, np.random.default_rng(0))
    points[::7] *= 60
    values, gradient = model.log_density_and_gradient(points)
    signs, eta = 2 * model.y - 1, points @ model.design.T + model.offset
    assert 0 < np.mean((signs * eta).min(axis=1) < -40) < 0.5
    exact, slopes = (x.reshape(eta.shape) for x in model.potential.link((signs * eta).ravel()))
    log_prior, by_prior = model.prior.log_density_and_gradient(points)
    np.testing.assert_allclose(values, exact.sum(axis=1) + log_prior, rtol=1e-10)
    np.testing.assert_allclose(gradient, signs * slopes @ model.design + by_prior, 1e-7, 1e-5)
