"""Every potential's tilted moments, against quadrature in 30-digit arithmetic."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

from combine import InputError
from samplers import potentials as t
from samplers.potentials import find_potential


def _tent(s, y, q, scale):
    return mp.log(q * (1 - q) / scale) - (y - s) * (q - (y < s)) / scale


def _normal(s, y, sd):
    return -(((y - s) / sd) ** 2) / 2 - mp.log(sd * mp.sqrt(2 * mp.pi))


def _poisson(rate, y):
    return y * mp.log(rate) - rate - mp.loggamma(y + 1)


def _softplus(s):
    return max(s, 0) + mp.log1p(mp.exp(-abs(s)))


def _log_cdf(s):
    return mp.log(mp.ncdf(s))


def _student(s, y, df, scale):
    height = mp.loggamma((df + 1) / 2) - mp.loggamma(df / 2) - mp.log(mp.sqrt(df * mp.pi) * scale)
    return height - (df + 1) / 2 * mp.log1p(((y - s) / scale) ** 2 / df)


def _inflated(s, y, logit):
    counted = _poisson(mp.exp(s), y)
    return (counted if y else mp.log(mp.exp(logit) + mp.exp(counted))) - _softplus(logit)


def _negative_binomial(s, y, size):
    ways = mp.loggamma(y + size) - mp.loggamma(size) - mp.loggamma(y + 1)
    return ways - size * _softplus(s - mp.log(size)) - y * _softplus(mp.log(size) - s)


def _step(s):
    return 0 if s >= 0 else -mp.inf


_GAMMA = t.CustomPotential(lambda s, y: 1.5 * np.log(s) - s, within=(0, None))
_DEAD_ZONE = t.CustomPotential(
    lambda s, y: -3 * np.maximum(np.abs(s - y) - 0.5, 0), kinks=lambda y: [y - 0.5, y + 0.5]
)
# potential, y, its log density, where that bends, and the powers for which it has a closed form
CASES = {
    "gaussian": (t.Normal(0.7), 1.5, lambda s: _normal(s, 1.5, 0.7), [1.5], "all"),
    "probit": (t.Probit(), 0, lambda s: _log_cdf(-s), [0], "one"),
    "heaviside": (t.Heaviside(), 0, lambda s: _step(-s), [0], "all"),
    "logit": (t.Logit(), 1, lambda s: -_softplus(-s), [0], ""),
    "laplace": (t.Laplace(0.1), 2, lambda s: _tent(s, 2, 0.5, 0.05), [2], "all"),
    "exponential": (t.Exponential(2), 0, lambda s: _step(s) - s / 2 - mp.log(2), [0], "all"),
    "quantile": (t.Quantile(0.9, 0.5), -1, lambda s: _tent(s, -1, 0.9, 0.5), [-1], "all"),
    "mixture": (
        t.NormalMixture([0.7, 0.3], [0.05, 3]),
        0,
        lambda s: mp.log(0.7 * mp.npdf(s, 0, 0.05) + 0.3 * mp.npdf(s, 0, 3)),
        [0],
        "one",
    ),
    "poisson 0": (t.Poisson(), 0, lambda s: -mp.exp(s), [0], ""),
    "poisson 250": (t.Poisson(), 250, lambda s: _poisson(mp.exp(s), 250), [5.5], ""),
    "poisson 2": (t.Poisson(), 2, lambda s: _poisson(mp.exp(s), 2), [0.7], ""),
    "inflated 0": (t.ZeroInflatedPoisson(-2), 0, lambda s: _inflated(s, 0, -2), [0], ""),
    "inflated 3": (t.ZeroInflatedPoisson(1), 3, lambda s: _inflated(s, 3, 1), [1], ""),
    "softplus": (t.SoftplusPoisson(), 3, lambda s: _poisson(_softplus(s), 3), [0, 3], ""),
    "negative": (t.NegativeBinomial(0.5), 7, lambda s: _negative_binomial(s, 7, 2), [2], ""),
    "binomial": (
        t.Binomial(),
        [3, 10],
        lambda s: mp.log(120) - 3 * _softplus(-s) - 7 * _softplus(s),
        [0],
        "",
    ),
    "binomial probit": (t.Binomial("probit"), [4, 4], lambda s: 4 * _log_cdf(s), [0], ""),
    "student": (t.StudentT(4, 0.1), 1, lambda s: _student(s, 1, 4, 0.1), [1], ""),
    "cauchy": (t.StudentT(1, 1), 0, lambda s: _student(s, 0, 1, 1), [0], ""),
    "own, bounded": (_GAMMA, 0, lambda s: 1.5 * mp.log(s) - s if s > 0 else -mp.inf, [0], ""),
    "own, kinked": (_DEAD_ZONE, 1, lambda s: -3 * max(abs(s - 1) - 0.5, 0), [0.5, 1.5], ""),
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def reference(log_density, bends, mean, variance, power):
    """Gauss-Legendre panels that double in length away from the mode, the mean and each bend."""
    sd = variance**0.5

    def height(s):
        return power * log_density(mp.mpf(s)) - (mp.mpf(s) - mean) ** 2 / (2 * variance)

    low, high = min(mean, *bends) - 1, max(mean, *bends) + 1 + min(variance, 1e3)
    low, mode = low - min(variance, 1e3), max([mean, *bends], key=height)
    for _ in range(22):
        grid = [mode + (end - mode) * k / 3 for end in (low, high) for k in (1, 2, 3)]
        grid = sorted({mode, *grid})
        best = max(range(len(grid)), key=lambda i: (height(grid[i]), grid[i] == mode))
        low, mode, high = grid[max(best - 1, 0)], grid[best], grid[min(best + 1, len(grid) - 1)]
    steps = np.r_[0, 2.0 ** np.arange(-30, 5)]
    knots = [c + sign * sd * steps for c in {mode, *bends} for sign in (-1, 1)]
    knots = np.unique(np.concatenate([*knots, mean + sd * np.arange(-12, 13)]))
    heights = [height(s) for s in knots]
    top, sums = max(heights), np.zeros(3)
    for k in range(len(knots) - 1):
        if max(heights[k : k + 2]) > top - 50:
            half = (mp.mpf(knots[k + 1]) - knots[k]) / 2
            points = [knots[k] + half * (1 + x) for x in _NODES]
            parts = _WEIGHTS * [float(half * mp.exp(height(s) - top)) for s in points]
            sums += np.array([float(s - mode) for s in points]) ** np.c_[:3] @ parts
    shift = sums[1] / sums[0]
    log_z = float(top) + np.log(sums[0] / np.sqrt(2 * np.pi * variance))
    return log_z, mode + shift, sums[2] / sums[0] - shift**2


def worst_error(name, cavities):
    """In log Z (relative beyond 1), the mean (in tilted sds) and the variance (relative)."""
    potential, y, log_density, bends, closed = CASES[name]
    worst = {True: 0.0, False: 0.0}
    for z, variance, power in cavities:
        mean = bends[0] + z * variance**0.5
        with mp.workdps(30):
            log_z, centre, spread = reference(log_density, bends, mean, variance, power)
        found = potential.tilted(mean, variance, y, power)
        errors = [
            (found.log_normaliser - log_z) / max(abs(log_z), 1),
            (found.mean - centre) / spread**0.5,
            found.variance / spread - 1,
        ]
        is_closed = closed == "all" or (closed, power) == ("one", 1)
        worst[is_closed] = np.maximum(worst[is_closed], np.abs(errors).max())
    return worst[True], worst[False]


@pytest.mark.parametrize("name", CASES)
def test_tilted_moments_from_narrow_cavities_to_wide_and_far_into_the_tails(name):
    corners = itertools.product([-30, 30], [1e-6, 1e4], [1])
    inner = [(0.3, 1, 1), (-4, 1e4, 1), (5, 30, 0.4), (-30, 1, 0.4)]
    closed, numerical = worst_error(name, [*corners, *inner])
    assert closed < 1e-8
    assert numerical < 1e-6


@pytest.mark.parametrize("variance", [1e-6, 1, 1e4])
@pytest.mark.parametrize("z", [-30, -5, 0, 2, 30])
def test_spike_and_slab_is_an_atom_and_a_normal(z, variance):
    mean = z * variance**0.5
    with mp.workdps(30):
        log_slab, centre, spread = reference(lambda s: _normal(s, 0, 2), [0], mean, variance, 1)
    masses = [np.log(0.2) + log_slab, np.log(0.8) + stats.norm.logpdf(z) - np.log(variance) / 2]
    slab, atom = special.softmax(masses)
    expected = [special.logsumexp(masses), slab * centre, slab * (spread + atom * centre**2)]
    found = np.ravel(t.SpikeAndSlab(0.2, 2).tilted(mean, variance))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8 * expected[2] ** 0.5)


@pytest.mark.parametrize(("shape", "rate"), [(0.3, 2), (3, 0.1), (400, 100)])
@pytest.mark.parametrize(("mean", "variance"), [(0.2, 1e-4), (-3, 0.5), (20, 30)])
def test_an_unknown_precision_gives_a_student_t_and_a_gamma(shape, rate, mean, variance):
    from samplers.potentials.precision import tilted_precisions

    student = t.StudentT(2 * shape, (rate / shape) ** 0.5).tilted(mean, variance)
    found = t.UnknownPrecision(shape, rate).tilted(mean, variance)
    np.testing.assert_allclose(found, student, rtol=1e-6)

    u = np.linspace(-60, 10, 40_001)
    log_density = shape * u - rate * np.exp(u)
    weights = special.softmax(
        log_density + stats.norm.logpdf(mean, 0, (variance + np.exp(-u)) ** 0.5)
    )
    first = weights @ np.exp(u)
    spread = weights @ (np.exp(u) - first) ** 2
    gamma = tilted_precisions(
        np.r_[mean * 1.0], np.r_[variance * 1.0], np.array([[shape, rate]], float)
    )
    np.testing.assert_allclose(gamma[0], [first**2 / spread, first / spread], rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_the_density_that_samplers_see_is_the_one_that_is_tilted(name):
    potential, y, log_density, _, _ = CASES[name]
    eta = np.array([-40, -2.2, -0.3, 0.4, 1.7, 6])
    y = potential.responses(y, 1)
    totals = potential.total(eta[:, None].copy(), y, np.empty((6, 0))) + potential.log_constant(y)
    expected = [float(log_density(mp.mpf(s))) for s in eta]
    np.testing.assert_allclose(totals, expected, rtol=1e-9, atol=1e-10)
    values, slopes = potential.values_and_slopes(eta, np.repeat(y, 6, axis=0))
    np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-10)
    inside = np.isfinite(expected)
    exact = [float(mp.diff(log_density, s)) for s in eta[inside]]
    np.testing.assert_allclose(slopes[inside], exact, rtol=1e-6, atol=1e-8)


def test_a_users_potential_with_a_jump_and_a_pole():
    box = t.CustomPotential(lambda s, y: np.where(s > 7, 30.0, 0.0), kinks=[7])
    far = np.exp(30) * stats.norm.sf(7)
    assert box.tilted(0, 1).log_normaliser == pytest.approx(np.log(stats.norm.cdf(7) + far))
    pole = t.CustomPotential(lambda s, y: -np.log(s) / 2, within=(0, None))
    mass = integrate.quad(lambda r: 2 * stats.norm.pdf(r * r, 1), 0, 5)[0]
    assert pole.tilted(1, 1).log_normaliser == pytest.approx(np.log(mass), abs=1e-6)


def test_a_users_faults_reach_the_user():
    with pytest.raises(ZeroDivisionError):
        t.CustomPotential(lambda s, y: 1 / 0).tilted([0, 1], 1)
    with pytest.raises(InputError, match="declare that as `within`"):
        t.CustomPotential(lambda s, y: np.log(s)).tilted(0, 1)
    with pytest.raises(InputError, match="element by element"):
        t.CustomPotential(lambda s, y: s.sum()).tilted(0, 1)


def test_families_take_arguments():
    assert find_potential("quantile(0.9)") == t.Quantile(0.9)
    assert find_potential("student_t(df=3, scale=2)") == t.StudentT(3, 2)
    assert find_potential("binomial(probit)") == t.Binomial("probit")
    assert find_potential("gaussian-mixture([0.5, 0.5], [1, 9])").scale_names == ("scale",)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: find_potential("quantile(90)"), "between 0 and 1"),
        (lambda: find_potential("quantile(tau=0.9)"), r"quantile\(quantile=\.\.\., scale="),
        (lambda: find_potential("probit(1)"), 'Write it as "probit"'),
        (lambda: find_potential("student-t(__import__('os'))"), "Cannot read"),
        (lambda: find_potential("exponential"), "a prior, not a family"),
        (lambda: t.NormalMixture([0.5, 0.6], [1, 2]), "add up to 1.1"),
        (lambda: t.Laplace().tilted(0, 1), "Give this potential its scale"),
        (lambda: t.Probit().tilted(0, 1, [1, -1]), "y is -1.0 in row 1"),
        (lambda: t.Probit().tilted(0, [1, 0], 1), "positive, finite variance"),
        (lambda: t.Binomial().tilted(0, 1, 3), "successes and trials"),
        (lambda: t.SpikeAndSlab().tilted(0, 1, power=0.5), "no density"),
    ],
)
def test_bad_potentials_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
