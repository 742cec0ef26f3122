"""Every example in the manual runs, and its result is right for the data that it made."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests import clinics
from tests.truth import assert_matches, grid_moments

ROOT = Path(__file__).parents[1]
EXAMPLES = {
    path.relative_to(ROOT).as_posix(): blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.S))
}


def recovers(truth, verdict="reliable", most_sd=0.1):
    """The first parameters lie within four sds of the simulated values, and those sds are small."""

    def check(names):
        post = names["post"]
        mean = post.mean[: len(truth)]
        sd = post.sd[: len(truth)]
        assert post.verdict == verdict
        assert np.all(np.abs(mean - truth) < 4 * sd)
        assert np.all(sd < most_sd)

    return check


def has_moments(post, mean, sd, verdict):
    assert post.verdict == verdict
    assert np.all(np.abs(post.mean[: len(mean)] - mean) < 4 * post.mcse[: len(mean)])
    np.testing.assert_allclose(post.sd[: len(sd)], sd, rtol=4 / np.sqrt(2 * post.ess))


def beta_is_the_product(prior_precision):
    """Of N(1, 0.2^2) and N(1.1, 0.3^2), less one copy of any prior."""
    precision = 0.2**-2 + 0.3**-2 - prior_precision
    mean = (1.0 * 0.2**-2 + 1.1 * 0.3**-2) / precision
    return lambda names: has_moments(names["post"], [mean] * 2, [precision**-0.5] * 2, "unchecked")


def is_gamma_14_3(names):
    has_moments(names["post"], [14 / 3], [14**0.5 / 3], "reliable")


def is_the_conjugate_normal(names):
    x = names["x"]
    has_moments(names["post"], [x.sum() / (len(x) + 1)], [(len(x) + 1) ** -0.5], "unchecked")


def has_the_ages_moments(names):
    age = names["table"]["age"]
    recovers([age.mean(), age.std()], most_sd=0.3)(names)


def shards_hold_the_slope(names):
    slopes = np.array([draws[:, 1] for draws in names["shards"].draws])
    assert slopes.shape == (6, 2000)
    assert np.all(np.abs(slopes.mean(axis=1) - 0.02) < 4 * slopes.std(axis=1))


def predicts_the_curve(names):
    assert names["post"].verdict == "reliable"
    predicted = names["post"].predict({"age": [30, 60], "dose": [5, 20]})
    truth = np.sin(np.array([30, 60]) / 15) + np.array([5, 20]) / 10
    assert np.all(np.abs(predicted["predictor"] - truth) < 4 * predicted["predictor sd"])


def sandwich_is_wider(names):
    """The noise grows with x, which the working likelihood does not know."""
    assert np.sqrt(names["sandwich"][1, 1]) > names["post"].sd[1]
    below = names["table"]["y"] < names["columns"] @ names["post"].mean[:2]
    assert abs(below.mean() - 0.9) < 4 * np.sqrt(0.9 * 0.1 / len(below))


def finds_the_one_coefficient(names):
    result = names["result"]
    assert result.converged
    assert np.abs(result.mean).argmax() == 0
    assert abs(result.mean[0] - 2) < 4 * result.sd[0]


def ranks_the_methods(names):
    table = names["result"].table.set_index("method")
    assert list(table.index) == ["consensus", "smoothed"]
    assert not table["failed"].any()
    # In two shards of 500 rows, both are within a third of a posterior sd of about 0.05.
    assert np.all((table["mse"] > 0) & (table["mse"] < (0.05 / 3) ** 2))


def is_the_clinics_posterior(names):
    clinics.Exact(names["table"] | {"shift": np.zeros(30)}).check(names["post"])


def intercepts_follow_the_groups(names):
    post = names["post"]
    shares = names["table"].groupby("group")["y"].mean()
    assert post.verdict == "reliable"
    assert post.local.groups == tuple(map(str, shares.index))
    assert stats.pearsonr(post.local.mean[:, 0], shares, alternative="greater").pvalue < 0.01


def mu_is_the_grand_mean(names):
    intercepts_follow_the_groups(names)
    recovers([names["table"]["y"].mean()], most_sd=0.2)(names)


def rate_is_the_conjugate_gamma(names):
    y = names["data"]["y"]
    truth = stats.gamma(20 + len(y), scale=1 / (10 + y.sum()))
    assert names["post"].verdict == "reliable"
    assert_matches(names["post"], [truth.mean()], [truth.std()])


def is_the_poisson_regression(names):
    """By quadrature. The slope's prior is so tight that counting it twice would show."""
    x, y = names["table"].to_numpy().T

    def log_density(points):
        rate, slope = points.T
        likelihood = stats.poisson.logpmf(y, rate[:, None] * np.exp(np.outer(slope, x)))
        prior = stats.gamma.logpdf(rate, 20, scale=0.1) + stats.norm.logpdf(slope, 0, 0.1)
        return likelihood.sum(axis=1) + prior

    post = names["post"]
    assert (post.names, post.verdict) == (("rate", "slope"), "reliable")
    rates = np.linspace(2, 3.5, 41)
    slopes = np.linspace(0.2, 0.7, 41)
    assert_matches(post, *grid_moments(log_density, rates, slopes))


CHECKS = {
    "README.md": [rate_is_the_conjugate_gamma],
    "docs/comparing.md": [ranks_the_methods],
    "docs/sites.md": [recovers([1, 0.5])],
    "docs/draws.md": [beta_is_the_product(0), beta_is_the_product(5**-2)],
    "docs/fitting.md": [recovers([-3, 0.02]), has_the_ages_moments, shards_hold_the_slope],
    "docs/formulas.md": [predicts_the_curve],
    "docs/glm-ep.md": [recovers([0, 1]), sandwich_is_wider, finds_the_one_coefficient],
    "docs/hierarchical.md": [
        is_the_clinics_posterior,
        intercepts_follow_the_groups,
        mu_is_the_grand_mean,
    ],
    "docs/iterative.md": [recovers([0, 1]), is_the_conjugate_normal],
    "docs/methods.md": [is_gamma_14_3, is_gamma_14_3],
    "docs/mixed.md": [recovers([0, 0.5, 0.36, 0, 0.36], most_sd=0.25)],
    "docs/programs.md": [is_the_poisson_regression] * 4,
    "docs/surrogate.md": [is_gamma_14_3],
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_each_example_gives_the_right_result(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # an example may write a file
    names = {"__name__": "__main__"}
    for code, check in zip(EXAMPLES[page], CHECKS[page], strict=True):
        exec(code, names)
        check(names)
