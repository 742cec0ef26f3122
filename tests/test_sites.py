"""A fit over sites gives the pooled posterior, and says how the sites differ."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import combine
from samplers import Regression
from samplers.sites.centre.differences import gaps
from samplers.sites.plain import PlainLikelihood
from samplers.sites.post.letters import Letter
from samplers.sites.stored_sketch import read_sketch
from samplers.tables.powers import Powers
from subposterior import CustomModel, InputError, NumPyroModel, StanModel, fit, site
from tests.hospitals import COUNTS, FEW, NAMES, answer_round, by_site, finish, patients, waiting
from tests.truth import assert_matches, grid_moments, sd_error

ROOT = Path(__file__).parents[1]


def assert_as_pooled(post, pooled, columns=slice(None)):
    """Within both results' Monte Carlo errors, which have seven degrees of freedom each."""
    assert post.verdict == "reliable"
    assert (post.names, post.prior) == (pooled.names, pooled.prior)
    gap = np.abs(post.mean - pooled.mean) / np.hypot(post.mcse, pooled.mcse)
    sd_gap = np.abs(post.sd - pooled.sd) / np.hypot(sd_error(post), sd_error(pooled))
    assert gap[columns].max() < 8
    assert sd_gap[columns].max() < 8


def test_counts_match_quadrature_in_two_round_trips(tmp_path):
    table = patients()
    post = finish(tmp_path, by_site(table), COUNTS | {"formula": "visits ~ smoker"}, prior_sd=0.2)
    cells = table.groupby("smoker").visits.agg(["sum", "count"]).to_numpy()

    def log_density(x):
        eta = np.column_stack([x[:, 0], x.sum(axis=1)])
        return eta @ cells[:, 0] - np.exp(eta) @ cells[:, 1] + stats.norm(0, 0.2).logpdf(x).sum(1)

    assert_matches(post, *grid_moments(log_density, *[np.linspace(0.2, 1, 300)] * 2))
    assert (post.verdict, post.rounds) == ("reliable", 2)
    assert post.sites.rows == tuple(len(part) for part in by_site(table).values())


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("outcome ~ age + ward", "probit"),
        ('visits ~ poly(age, 2) + scale(smoker) + relevel(ward, "a")', "poisson"),
        ("cost ~ I((age - mean(age)) / sd(age)) + C(ward, Sum)", "gaussian"),
    ],
)
def test_levels_and_scaling_are_settled_in_one_more_round(tmp_path, formula, family):
    table = patients()
    model = {"formula": formula, "family": family}
    post = finish(tmp_path, by_site(table), model)
    pooled = fit(table, **model, rng=1)
    assert_as_pooled(post, pooled)
    assert post.rounds == 3
    assert not any("disagree" in caution for caution in post.cautions)

    post.save(tmp_path / "post.npz")
    again = combine.load(tmp_path / "post.npz")
    pd.testing.assert_frame_equal(again.sites.to_frame(), post.sites.to_frame())
    expected = pooled.predict(table[:5])
    errors = (again.predict(table[:5]).predictor - expected.predictor) / expected["predictor sd"]
    assert errors.abs().max() < 4 / np.sqrt(post.ess)


@pytest.mark.parametrize("family", ["laplace", "student-t"])
def test_a_family_with_a_kink_or_without_concavity(tmp_path, family):
    table = patients(450)
    model = {"formula": "cost ~ smoker", "family": family}
    assert_as_pooled(finish(tmp_path, by_site(table), model), fit(table, **model, rng=1))


def test_a_site_that_lacks_a_level_has_no_estimate_of_its_own_for_it(tmp_path):
    model = COUNTS | {"formula": "visits ~ smoker + ward"}
    own = finish(tmp_path, by_site(patients()), model).sites.to_frame()["mean"]
    assert own.isna()[lambda each: each].index.tolist() == [
        ("south", "Intercept"),
        ("south", "ward[T.b]"),
        ("south", "ward[T.c]"),
    ]


def clustered(groups, rows=600):
    rng = np.random.default_rng(3)
    group = np.arange(rows) % groups
    y = 1 + 0.7 * rng.standard_normal(groups)[group] + rng.standard_normal(rows)
    return pd.DataFrame({"y": y, "doctor": [f"D{880_000 + g}" for g in group], "g": group})


def balanced_log_density(table, x):
    """Of the mean, sigma and Sigma, with the effects integrated out by hand. Sigma is IW(1, 9)."""
    mean, sigma, variance = x.T
    by_group = table.groupby("g").y
    size = len(table) / by_group.ngroups
    within = np.square(table.y - by_group.transform("mean")).sum()
    of_means = stats.norm(mean, np.sqrt(variance + sigma**2 / size))
    return (
        of_means.logpdf(by_group.mean().to_numpy()[:, None]).sum(axis=0)
        - (len(table) - by_group.ngroups) * np.log(sigma)
        - within / (2 * sigma**2)
        + stats.norm(0, 2).logpdf(mean)
        - sigma / table.y.std(ddof=0)
        + stats.invgamma(4.5, scale=0.5).logpdf(variance)
    )


@pytest.mark.parametrize("groups", [6, 60])
def test_groups_that_are_the_sites_or_lie_within_them_match_quadrature(tmp_path, groups):
    table = clustered(groups)
    tables = {f"site {k}": part for k, part in table.groupby(table.g % min(groups, 6))}
    model = {"formula": "y ~ 1 + (1 | doctor)", "family": "gaussian"}
    post = finish(tmp_path, tables, model, prior_sd=2, covariance_df=9)

    axes = np.linspace(-2, 4, 90), np.linspace(0.8, 1.25, 30), np.linspace(-4.5, 3, 90)
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    points = np.column_stack([grid[:, :2], np.exp(grid[:, 2])])
    log_weights = balanced_log_density(table, points) + grid[:, 2]
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    mean = weights @ points
    assert_matches(post, mean, np.sqrt(weights @ (points - mean) ** 2))
    assert (post.verdict, post.rounds) == ("reliable", 2)
    assert all("D88" not in path.read_text() for path in tmp_path.glob("site-*/*"))
    assert not post.predict(table[:2])["known group"].any()

    if groups > 6:
        assert post.local.groups == ()
        assert any("taken to lie within one site" in caution for caution in post.cautions)
        return
    shrinkage = points[:, 2] / (points[:, 2] + points[:, 1] ** 2 / 100)
    gaps_of_means = table.groupby("g").y.mean().to_numpy()[:, None] - points[:, 0]
    errors = (post.local.mean[:, 0] - (shrinkage * gaps_of_means) @ weights) / post.local.sd[:, 0]
    assert post.local.groups == tuple(tables)
    assert np.abs(errors).max() < 4 / np.sqrt(post.ess)


def test_groups_that_seem_to_span_sites_are_named(tmp_path):
    table = clustered(20)
    tables = {"north": table[:300], "south": table[300:]}
    post = finish(tmp_path, tables, {"formula": "y ~ 1 + (1 | doctor)", "family": "gaussian"})
    assert any("north and south have the same labels" in each for each in post.cautions)


RATE = """
data { int N; array[N] int visits; real shape; }
parameters { real<lower=0> rate; }
transformed parameters { real wait = 1 / rate; }
model { rate ~ gamma(shape, 30); visits ~ poisson(rate); }
generated quantities { real excess = rate - mean(to_vector(visits)); }
"""


def stan(folder, code=RATE):
    (folder / "rate.stan").write_text(code)
    return {"model": StanModel(folder / "rate.stan")}


def counts_by_site(**constants):
    return {
        name: {"visits": part.visits.to_numpy(), **constants}
        for name, part in by_site(patients(300)).items()
    }


def test_a_stan_model_has_its_prior_once_and_its_own_scale(tmp_path):
    post = finish(tmp_path / "swap", counts_by_site(shape=20.0), stan(tmp_path))
    shape = 20 + patients(300).visits.sum()
    laws = [stats.gamma(shape, scale=1 / 330), stats.invgamma(shape, scale=330)]
    assert_matches(post, [law.mean() for law in laws], [law.std() for law in laws])
    assert (post.names, post.verdict, post.rounds) == (("rate", "wait"), "reliable", 2)
    assert any("'excess'" in caution for caution in post.cautions)


def test_a_stan_site_shows_the_lines_that_differ_but_ignores_comments(tmp_path):
    data = counts_by_site(shape=20.0)["north"]
    waiting(tmp_path / "swap", stan(tmp_path))
    other = stan(tmp_path, RATE.replace("shape, 30", "shape, 3"))
    with pytest.raises(InputError, match=r"\n-.*gamma\(shape, 30\).*\n\+.*gamma\(shape, 3\)"):
        site(tmp_path / "swap/site-1", data, **other)
    assert site(tmp_path / "swap/site-1", data, **stan(tmp_path, f"// ours\n{RATE}")).is_new


def test_a_constant_that_differs_between_sites_is_refused(tmp_path):
    tables = counts_by_site(shape=20.0)
    tables["south"]["shape"] = 2.0
    with pytest.raises(InputError, match="south and north differ in 'shape'"):
        finish(tmp_path / "swap", tables, stan(tmp_path))


def test_a_second_table_or_a_rare_index_does_not_leave(tmp_path):
    code = """
    data { int N; int M; array[N] int g; vector[N] y; vector[M] earlier; }
    parameters { vector[3] a; }
    model { a ~ normal(mean(earlier), 1); y ~ normal(a[g], 1); }
    """
    rng = np.random.default_rng(0)
    data = {"g": np.arange(60) % 3 + 1, "y": rng.normal(size=60), "earlier": rng.normal(size=20)}
    waiting(tmp_path / "swap", stan(tmp_path, code))
    with pytest.raises(InputError, match="'earlier' is not among the rows"):
        site(tmp_path / "swap/site-1", data, **stan(tmp_path, code))
    data |= {"g": np.append(np.arange(59) % 2 + 1, 3), "earlier": np.zeros(2)}
    with pytest.raises(InputError, match="'g' has the level 3 in only 1 row"):
        site(tmp_path / "swap/site-1", data, **stan(tmp_path, code))
    assert not list(tmp_path.glob("swap/site-1/*reply*"))


def test_a_model_that_counts_levels_numbers_them_alike_at_every_site(tmp_path):
    import numpyro
    from numpyro.distributions import Normal

    def means(ward, cost):
        levels, codes = np.unique(ward, return_inverse=True)
        mean = numpyro.sample("mean", Normal(0, 1).expand([len(levels)]))
        numpyro.sample("cost", Normal(mean[codes], 1), obs=cost)

    table = patients(300)
    tables = {"north": table[table.site != "south"], "south": table[table.site == "south"]}
    post = finish(tmp_path, tables, {"model": NumPyroModel(means)})
    precisions = 1 + table.groupby("ward").size().to_numpy()
    assert_matches(post, table.groupby("ward").cost.sum().to_numpy() / precisions, precisions**-0.5)
    assert (post.verdict, post.rounds) == ("reliable", 3)


def test_a_model_with_the_same_text_but_other_values_is_refused(tmp_path):
    import numpyro
    from numpyro.distributions import Normal

    def with_noise(sd):
        def level(cost):
            numpyro.sample("cost", Normal(numpyro.sample("mean", Normal(0, 1)), sd), obs=cost)

        return {"model": NumPyroModel(level)}

    table = patients(60)
    first, second = waiting(tmp_path, with_noise(1.0), sites=NAMES[:2]).awaited
    site(first.reply.parent, table[:30], **with_noise(1.0))
    site(second.reply.parent, table[30:], **with_noise(2.0))
    with pytest.raises(InputError, match="The model that south ran gives other values"):
        fit(sites=NAMES[:2], exchange=tmp_path, **with_noise(1.0))


def test_a_custom_model_without_gradients(tmp_path):
    def log_likelihood(rate, rows):
        return rows.visits.sum() * np.log(rate[:, 0]) - len(rows) * rate[:, 0]

    def log_prior(rate):
        return -30 * rate[:, 0]

    model = CustomModel(log_likelihood, log_prior, ["rate"], bounds={"rate": (0, None)})
    post = finish(tmp_path, by_site(patients(300)), {"model": model})
    law = stats.gamma(1 + patients(300).visits.sum(), scale=1 / 330)
    assert_matches(post, [law.mean()], [law.std()])


@pytest.mark.parametrize("rounds_answered", [0, 1, 2])
def test_the_centre_can_finish_without_a_site(tmp_path, rounds_answered):
    table = patients()
    model = COUNTS | {"formula": "visits ~ age + ward"}
    tables = by_site(table)
    for _ in range(rounds_answered):
        answer_round(tmp_path, tables, model)
    del tables["east"]
    answer_round(tmp_path, tables, model)
    stop = waiting(tmp_path, model)
    assert ([each.subset for each in stop.awaited], stop.answered) == (["east"], tuple(tables))

    post = finish(tmp_path, tables, model, sites=NAMES, without=["east"])
    assert_as_pooled(post, fit(table[table.site != "east"], **model, rng=1))
    assert "without the site east" in post.cautions[0]
    assert post.sites.sites == ("north", "south")


@pytest.mark.parametrize(
    ("column", "slip", "sign"),
    [
        ("smoker", lambda x: 1 - x, "'smoker' is -0."),
        ("smoker", lambda x: x + 1, "'smoker' has the mean 1."),
        ("age", lambda x: 12 * x, "other units"),
        ("ward", lambda x: x.str.upper(), "has the levels 'A', 'B', 'C' there"),
    ],
)
def test_a_coding_slip_names_its_site_and_no_other(tmp_path, column, slip, sign):
    tables = by_site(patients())
    tables["east"] = tables["east"].assign(**{column: slip(tables["east"][column])})
    post = finish(tmp_path, tables, COUNTS | {"formula": f"visits ~ {column}"})
    accusations = [caution for caution in post.cautions if "disagree" in caution]
    assert all(caution.startswith("The data of east") for caution in accusations)
    assert any(sign in caution for caution in accusations)


def test_gaps_are_standard_normal_among_like_sites_and_allow_for_real_differences():
    rng = np.random.default_rng(0)
    variances = np.tile(rng.uniform(0.5, 2, (5, 1)), (1, 400))
    errors = np.sqrt(variances) * rng.standard_normal(variances.shape)
    assert 0.8 < gaps(errors, variances).std() < 1.05
    differing = errors + 10 * rng.standard_normal(errors.shape)
    assert np.abs(gaps(differing, variances)).max() < 5
    differing[2, 7] += 100
    assert np.nanargmax(np.abs(gaps(differing, variances))) == 2 * 400 + 7


def test_a_sketch_of_counts_is_right_where_a_quadratic_is_far_off():
    smoker = np.arange(2000) % 2
    y = np.random.default_rng(0).poisson(np.exp(1 + smoker))
    model = Regression.of(np.column_stack([np.ones(2000), smoker]), y, "poisson")
    (stored,) = PlainLikelihood(model).fit(np.random.default_rng(0))["sketches"]
    sketch = read_sketch(Letter(stored, "", ""), 2)
    far = sketch.frame.mean + np.array([[0.7, -1.0], [-1.0, 0.5]])
    truth = model.log_likelihood(far)
    quadratic = read_sketch(Letter({**stored, "change": None}, "", ""), 2)
    assert np.abs(quadratic.log_density(far) - truth).min() > 100
    assert np.abs(sketch.log_density(far) - truth).max() < 1


def test_pooled_powers_are_those_of_all_the_values():
    values = 2000 + np.random.default_rng(0).gamma(2, size=100)
    pooled = Powers.pooled([Powers.of(part, 5) for part in np.split(values, [1, 30])])
    expected = [np.sum((values - 2001) ** k) for k in range(6)]
    np.testing.assert_allclose(pooled.about(2001), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "visits ~ ns(age, 3)"}, "single rows' values.*knots=c"),
        ({"formula": "visits ~ I(age - median(age))"}, "single rows' values"),
        ({"formula": "visits ~ scale(scale(age)^2)"}, "itself scaled"),
        ({"formula": "visits ~ ."}, "in place of its dot"),
        ({"prior_sd": -1}, "must be a positive"),
        ({"sites": ["north"]}, "at least two sites"),
        ({"sites": "north,south"}, "as a list"),
        ({"method": "ep"}, "Leave out `method`"),
        ({"smooth": True}, "Unknown option"),
        ({"table": {"visits": [1]}}, "holds none"),
        ({"exchange": None}, "give both"),
    ],
)
def test_what_can_never_work_is_refused_before_a_round_is_sent(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**{"sites": NAMES, "exchange": tmp_path, **COUNTS, **arguments})
    assert not list(tmp_path.iterdir())


def test_a_column_of_two_types_names_the_sites_and_round_one_can_be_answered_again(tmp_path):
    tables = by_site(patients())
    spelt = tables["south"].assign(smoker=tables["south"].smoker.map({0: "never", 1: "daily"}))
    answer_round(tmp_path, tables | {"south": spelt}, COUNTS)
    with pytest.raises(InputError, match="'smoker' is number at north, east, but text at south"):
        fit(sites=NAMES, exchange=tmp_path, **COUNTS, **FEW)
    site(tmp_path / "site-2", tables["south"], **COUNTS)
    assert waiting(tmp_path, COUNTS).round == 2


@pytest.mark.parametrize(("response", "family"), [("mdvis", "poisson"), ("binexp", "probit")])
def test_rand_by_site(tmp_path, shared, response, family):
    table = pd.read_csv(shared / "data/randhie.csv.gz")
    terms = "logc + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"
    model = {"formula": f"{response} ~ {terms}", "family": family}
    post = finish(tmp_path, {str(k): part for k, part in table.groupby("site")}, model)
    assert_as_pooled(post, fit(table, **model, start="laplace", rng=1))
    assert post.rounds == 2


def test_separate_processes_in_separate_folders_with_only_files_between(tmp_path):
    """A site gets one request at a time, and the centre one reply."""
    table = patients(400)
    flags = ["--formula", "visits ~ smoker", "--family", "poisson", "--json"]

    def run(folder, *arguments):
        command = [sys.executable, "-m", "subposterior", *arguments, *flags]
        environment = {**os.environ, "PYTHONPATH": str(ROOT)}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    centre = tmp_path / "centre"
    centre.mkdir()
    for name, part in [("north", table[:250]), ("south", table[250:])]:
        (tmp_path / name / "inbox").mkdir(parents=True)
        part.to_csv(tmp_path / name / "rows.csv", index=False)

    command = ["fit", "--sites", "north,south", "--exchange", "swap", "--out", "result"]
    command += ["--option", "points=2048", "--seed", "0"]
    while "waiting" in (state := run(centre, *command)):
        for each in state["waiting"]:
            home = tmp_path / each["subset"]
            shutil.copy(centre / each["points"], home / "inbox")
            shutil.copy(
                home / run(home, "site", "inbox", "rows.csv")["reply"], centre / each["reply"]
            )

    assert (state["verdict"], state["rounds"], state["sites"]) == ("reliable", 2, NAMES[:2])
    post = combine.load(centre / "result/posterior.npz")
    assert_as_pooled(post, fit(table, "visits ~ smoker", family="poisson", rng=1))
    assert len(pd.read_csv(centre / "result/sites.csv")) == 2 * 2
    assert (centre / "result/forest.png").stat().st_size > 0
    assert [panel.get_title() for panel in combine.forest(post).axes] == ["Intercept", "smoker"]


def test_a_prior_that_moves_an_estimate_is_named_as_in_a_pooled_fit(tmp_path):
    post = finish(tmp_path, by_site(patients()), COUNTS, prior_sd=0.05)
    assert any(caution.startswith("The prior has moved 'smoker'") for caution in post.cautions)
