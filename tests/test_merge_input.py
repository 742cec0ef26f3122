import numpy as np
import pandas as pd
import pytest

from combine import METHODS, InputError, Posterior, merge
from tests.truth import gaussian_subsets


@pytest.fixture
def problem():
    return gaussian_subsets(n=300)


def changed(x, index, value):
    x = x.copy()
    x[index] = value
    return x


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: changed(x, (7, 1), np.nan), r"row 7, column 'b' of subset 2 is nan.*remove"),
        (lambda x: changed(x, (9, 0), -np.inf), r"row 9, column 'a' of subset 2 is -inf"),
        (lambda x: changed(x, np.s_[:, 2], 1), r"Column 'c' of subset 2 is constant.*Leave it out"),
        (lambda x: changed(x, np.s_[:, 2], x[:, 0] - x[:, 1]), r"'c' of subset 2 is a linear"),
        (lambda x: x[:, :2], r"subset 2 has 2 columns but `names` has 3"),
        (lambda x: x[:3], r"3 draws of 3 parameters in subset 2.*many more"),
        (lambda x: x.reshape(3, 10, 10, 3), r"subset 2 have shape \(3, 10, 10, 3\)"),
        (lambda x: x * 1e200, r"subset 2 are too large to square"),
        (lambda x: x + 1j, r"subset 2 are not a table of real numbers"),
        (lambda x: [["a", "b", "c"]], r"subset 2 are not a table of real numbers"),
    ],
)
def test_bad_draws_are_named(problem, spoil, message):
    problem.draws[2] = spoil(problem.draws[2])
    with pytest.raises(InputError, match=message):
        merge(problem.draws, names=list("abc"))


@pytest.mark.parametrize("method", ["method1", "method2", "multiple-is", "refine"])
@pytest.mark.parametrize(
    ("density", "message"),
    [
        (lambda x: np.full(len(x), np.nan), r"subset 1: the log density returned NaN at \[.*-inf"),
        (lambda x: np.full(len(x), np.inf), r"subset 1: the log density returned \+inf"),
        (lambda x: x[:, :1], r"subset 1: the log density returned shape \(256, 1\).*\(256,\)"),
        (lambda x: 0.0, r"subset 1: the log density returned shape \(\)"),
        (lambda x: None, r"subset 1: the log density returned NoneType"),
        (lambda x: np.full(len(x), -np.inf), r"-inf"),
    ],
)
def test_bad_log_densities_are_named(problem, method, density, message):
    problem.log_densities[1] = density
    with pytest.raises(InputError, match=message):
        merge(problem.draws, method, log_densities=problem.log_densities, rng=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "concensus"}, "Did you mean 'consensus'"),
        ({"method": "method1"}, "Pass `log_densities`"),
        ({"method": "ep"}, "draws are not enough"),
        ({"method": "global1"}, "only subset"),
        ({"diagonl": True}, "Did you mean 'diagonal'"),
        ({"method": "kde", "bandwidth": 0}, "positive"),
        ({"log_densities": [len]}, "4 subsets but 1 log_densities"),
        ({"log_densities": [1, 2, 3, 4]}, "holds a int for subset 0"),
        ({"gradients": [len] * 4}, "go with `log_densities`"),
        ({"target": "full-prior"}, "needs draws from the fractional target"),
        ({"names": ["a", "a", "b"]}, "'a' is used 2 times"),
        ({"bounds": {"sigma": (0, None)}}, "Unknown parameter in bounds 'sigma'"),
        ({"bounds": {"x[0]": (1, 0)}}, "lower < upper"),
        ({"bounds": {"x[0]": (5, None)}}, r"column 'x\[0\]' of subset 0.*not strictly inside"),
        ({"rng": -1}, "seed"),
    ],
)
def test_bad_arguments(problem, arguments, message):
    with pytest.raises(InputError, match=message):
        merge(problem.draws, **arguments)


def test_one_array_is_never_guessed_to_be_subsets(problem):
    with pytest.raises(InputError, match="steps, walkers"):
        merge(np.array(problem.draws))
    with pytest.raises(InputError, match="for each subset"):
        merge(problem.draws[0])


def test_dataframes_are_matched_by_name(problem):
    frames = [pd.DataFrame(x, columns=list("abc")) for x in problem.draws]
    frames[1] = frames[1][list("cab")]
    post = merge(frames)
    assert post.names == ("a", "b", "c")
    np.testing.assert_allclose(post.draws, merge(problem.draws).draws)
    with pytest.raises(InputError, match="'b' is missing from subset 1"):
        merge([frames[0], frames[1].drop(columns="b")])


def test_a_log_density_that_raises_or_scribbles(problem):
    def scribble(x):
        values = density(x)
        x[:] = 0
        return values

    density, clean = problem.log_densities[0], list(problem.log_densities)
    problem.log_densities[0] = scribble
    first, second = (
        merge(problem.draws, log_densities=f, rng=0) for f in (clean, problem.log_densities)
    )
    np.testing.assert_array_equal(first.mean, second.mean)
    problem.log_densities[3] = lambda x: 1 / 0
    with pytest.raises(ZeroDivisionError, match="evaluating subset 3"):
        merge(problem.draws, log_densities=problem.log_densities)


def test_a_users_own_combiner_works_wherever_a_name_does(problem):
    def pooled(subsets, *, step=1):
        return Posterior.from_draws(np.vstack(subsets.draws)[::step])

    post = merge(problem.draws, pooled, names=list("abc"), step=2)
    assert (post.method, post.names, len(post.draws)) == ("pooled", ("a", "b", "c"), 600)
    with pytest.raises(InputError, match="must return a Posterior"):
        merge(problem.draws, lambda subsets: subsets.draws[0])


@pytest.mark.parametrize(
    "method", [m for m in METHODS if METHODS[m].needs in ("draws", "log densities")]
)
def test_every_method_repeats_from_its_seed_and_keeps_its_input(problem, method):
    m = 1 if METHODS[method].whole_data else 4
    before = [x.copy() for x in problem.draws]
    given = {"log_densities": problem.log_densities[:m], "target": METHODS[method].target}
    first, second = (merge(problem.draws[:m], method, rng=5, **given) for _ in range(2))
    np.testing.assert_array_equal(first.draws, second.draws)
    np.testing.assert_array_equal(first.weights, second.weights)
    np.testing.assert_array_equal(problem.draws, before)
    assert problem.draws[0].flags.writeable
