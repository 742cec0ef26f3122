"""A formula's polynomials and splines. Each gives a DataFrame, with a column for each function."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, cyclic_cubic_spline, natural_cubic_spline
from numpy.polynomial import Polynomial

from combine.core.arrays import Array
from samplers.tables.learning import Learn, mean_of, powers_of, quantiles_of, range_of
from samplers.tables.pool import Pool
from samplers.tables.powers import Powers

_CUBIC = 4  # the order of a cubic spline: its degree plus one
_LOST = 1e-10  # a sum that is this share of its terms has only five or six digits left


def poly(x: Any, degree: int = 1, raw: bool = False, *, learn: Learn) -> pd.DataFrame:
    """R's polynomials, orthonormal over the fitted rows, by the three-term recurrence.

        p_(k+1) = (x - centre_k) p_k - (square_k / square_(k-1)) p_(k-1),    p_0 = 1,

    where square_k is the sum of p_k^2 over the rows, and centre_k is the mean of x under those
    weights. Only these two numbers are learned for each degree.
    """
    x = np.asarray(x, float)
    if not (np.ndim(degree) == 0 and degree >= 1 and degree == int(degree)):
        raise ValueError("poly takes one column and a degree, as in poly(x, 2)")
    degree = int(degree)
    if raw:
        return pd.DataFrame(x[:, None] ** np.arange(1, degree + 1))

    @cache
    def all_at_once(pool: Pool) -> list[list[float]]:
        return _recurrence(powers_of(x, 2 * degree + 1, pool))

    def square_and_centre(power: int, values: Array, pool: Pool) -> list[float]:
        if pool.asks_once:
            return all_at_once(pool)[power]
        squares = np.square(values)
        square, moment = pool("sum", np.array([squares.sum(), squares @ x]))
        return [float(square), float(moment / square)]

    earlier = np.zeros(len(x))
    current = np.ones(len(x))
    square, centre = learn(partial(square_and_centre, 0, current))
    ratio = 0.0
    columns = {}
    for power in range(1, degree + 1):
        following = (x - centre) * current - ratio * earlier
        earlier = current
        earlier_square = square
        earlier_ratio = ratio

        current = following
        square, centre = learn(partial(square_and_centre, power, current))
        ratio = square / earlier_square
        if ratio <= np.finfo(float).eps * earlier_ratio:  # all that is left is rounding
            raise ValueError("the degree must be less than the number of distinct values")
        columns[power] = current / np.sqrt(square)
    return pd.DataFrame(columns)


def _recurrence(powers: Powers) -> list[list[float]]:
    """`poly`'s square and centre for each degree, from the sums of powers alone.

    Each p_k is held as a polynomial in x - mean, and its sum over the rows follows from its
    coefficients. At high degrees that keeps fewer digits than summing p_k's own values does.
    """

    def total(polynomial: Polynomial) -> float:
        return float(polynomial.coef @ powers.sums[: len(polynomial.coef)])

    deviation = Polynomial([0.0, 1.0])
    earlier = Polynomial([0.0])
    current = Polynomial([1.0])
    earlier_square = 1.0
    found = []
    for power in range(len(powers.sums) // 2):
        square = total(current**2)
        size = np.abs((current**2).coef) @ np.abs(powers.sums[: 2 * power + 1])
        if square <= _LOST * size:
            raise ValueError("the degree is too high for these values. Lower it")
        centre = total(deviation * current**2) / square
        found.append([square, float(powers.mean + centre)])
        following = (deviation - centre) * current - square / earlier_square * earlier
        earlier = current
        earlier_square = square
        current = following
    return found


def bs(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
    learn: Learn,
) -> pd.DataFrame:
    """B-splines, with knots at the quantiles. The last two options are R's spellings."""
    x = np.asarray(x, float)
    intercept = intercept or include_intercept
    given = (lower_bound, upper_bound) if boundary_knots is None else boundary_knots
    low, high = _bounds(x, given, learn)
    inside = x if extrapolation == "extend" else _between(x, low, high)
    least_df = degree + 1 if intercept else degree
    knots = _inner_knots(inside, df, knots, least_df, learn)
    if extrapolation == "raise" and np.any((x < low) | (x > high)):
        raise ValueError(
            f"some values lie beyond its bounds, {low:g} and {high:g}. Set lower_bound and "
            'upper_bound or extrapolation="extend", or use ns(), which goes on in a straight line'
        )
    columns = basis_spline(
        x,
        knots=knots,
        degree=degree,
        include_intercept=intercept,
        lower_bound=low,
        upper_bound=high,
        extrapolation=extrapolation,
    )
    frame = pd.DataFrame(dict(columns))
    frame.attrs["spans_intercept"] = bool(intercept)
    return frame


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    learn: Learn,
) -> pd.DataFrame:
    """Natural cubic splines in R's basis: combinations of B-splines that end straight."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    low, high = _bounds(x, (None, None) if boundary_knots is None else boundary_knots, learn)
    least_df = 2 if intercept else 1
    knots = _inner_knots(_between(x, low, high), df, knots, least_df, learn)
    if not all(low < knot < high for knot in knots):
        raise ValueError("its knots must lie between its bounds. Give a lower df, or the knots")

    all_knots = np.sort([*[low, high] * _CUBIC, *knots])
    wanted = np.eye(len(knots) + _CUBIC)  # each column holds the coefficients of one B-spline
    if not intercept:
        wanted = wanted[:, 1:]
    # Of their combinations, keep those with no second derivative at either bound: the null space
    # of two constraints, which is all but the first two columns of Q.
    curvatures = BSpline(all_knots, wanted, _CUBIC - 1)([low, high], nu=2)
    straight_ended = np.linalg.qr(curvatures.T, mode="complete").Q[:, 2:]
    basis = BSpline(all_knots, wanted @ straight_ended, _CUBIC - 1)

    # Beyond the bounds, each goes on along its tangent.
    inside = np.clip(x, low, high)
    values = basis(inside) + basis(inside, nu=1) * (x - inside)[:, None]
    return pd.DataFrame(values, columns=range(1, values.shape[1] + 1))


def cubic_regression_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
    cyclic: bool = False,
    extrapolation: str = "extend",
    *,
    learn: Learn,
) -> pd.DataFrame:
    """mgcv's cr and cc, with knots at the quantiles of the distinct values."""
    x = np.asarray(x, float)
    low, high = _bounds(x, (lower_bound, upper_bound), learn)
    is_centred = isinstance(constraints, str) and constraints == "center"
    constrained = 0 if constraints is None else len(np.atleast_2d(constraints))
    if df is None and knots is None:
        raise ValueError("give df or knots")
    bound_columns = 1 if cyclic else 2  # a cycle's two bounds are one point
    shares = _knot_shares(df, knots, least_df=bound_columns - constrained)

    def find_knots(pool: Pool) -> list[float]:
        pool.require_row_values()
        distinct = pool("union", np.unique(_between(x, low, high)))
        return np.quantile(distinct, shares).tolist()

    spline = partial(
        cyclic_cubic_spline if cyclic else natural_cubic_spline,
        knots=learn(find_knots) if knots is None else knots,
        lower_bound=low,
        upper_bound=high,
        extrapolation=extrapolation,
    )
    if is_centred:
        unconstrained = np.column_stack(list(spline(x).values()))
        constraints = np.array([learn(partial(mean_of, unconstrained))])
    return pd.DataFrame(dict(spline(x, constraints=constraints)))


def _bounds(x: Array, given: Any, learn: Learn) -> tuple[float, float]:
    """The given pair, with the least or the greatest of all the rows in place of a None."""
    low, high = given
    if low is not None and high is not None:
        return low, high
    least, greatest = learn(partial(range_of, x))
    if low is None:
        low = least
    if high is None:
        high = greatest
    return low, high


def _between(x: Array, low: float, high: float) -> Array:
    return x[(x >= low) & (x <= high)]


def _inner_knots(x: Array, df: int | None, knots: Any, least_df: int, learn: Learn) -> list[float]:
    shares = _knot_shares(df, knots, least_df)
    if knots is not None:
        return np.sort(np.ravel(knots)).tolist()
    return learn(partial(quantiles_of, x, shares))


def _knot_shares(df: int | None, knots: Any, least_df: int) -> Array:
    """The evenly spaced quantiles at which the inner knots lie.

    A spline has `least_df` columns, and one more for each inner knot.
    """
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if df is not None and df < least_df:
        raise ValueError(f"df must be at least {least_df}")
    count = 0 if df is None else df - least_df
    return np.linspace(0, 1, count + 2)[1:-1]
