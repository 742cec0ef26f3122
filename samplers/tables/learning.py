"""What a formula learns from the rows, such as a centre or knots: once, from all of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from combine.core.arrays import Array
from samplers.tables.pool import Pool
from samplers.tables.powers import Powers

Learn = Callable[[Callable[[Pool], Any]], Any]
"""Given to a formula's function. While fitting, `learn(find)` returns `find(pool)` and remembers
it, so that must be plain numbers and lists. For new rows it returns what it remembered."""

_FLOAT_BITS = 64  # in a double, of which the first is its sign
_SIGN_BIT = np.uint64(1 << (_FLOAT_BITS - 1))  # the mask for that bit
_BITS_A_ROUND = 11  # six rounds settle a float, each with 2,048 counts for a quantile


def powers_of(values: Array, order: int, pool: Pool) -> Powers:
    """Along the first axis, over all the rows."""
    return pool("pooled", Powers.of(values, order))


def count_of(values: Array, pool: Pool) -> int:
    """How many rows there are in all."""
    return powers_of(np.zeros(len(values)), 0, pool).count


def total_of(values: Array, pool: Pool) -> float:
    """The sum of all the values."""
    powers = powers_of(values, 0, pool)
    return float(np.sum(powers.count * powers.mean))


def mean_of(values: Array, pool: Pool) -> Any:
    """Along the first axis: a number, or a list with one for each column."""
    return powers_of(values, 0, pool).mean.tolist()


def mean_square_of(values: Array, centre: ArrayLike, pool: Pool, ddof: float = 0) -> Any:
    """Likewise the sum of squares about `centre`, over the number of rows less `ddof`."""
    powers = powers_of(values, 2, pool)
    return (powers.about(centre)[2] / (powers.count - ddof)).tolist()


def range_of(values: Array, pool: Pool) -> list[float]:
    """The least and the greatest, NaNs apart."""
    pool.require_row_values()
    own = [np.nanmin(values, initial=np.inf), -np.nanmax(values, initial=-np.inf)]
    least, minus_greatest = pool("min", own)
    return [float(least), -float(minus_greatest)]


def quantiles_of(values: Array, shares: ArrayLike, pool: Pool) -> Any:
    """As `np.quantile` of all the rows, NaNs apart. Files send counts, and never their values."""
    values = values[~np.isnan(values)]
    shares = np.asarray(shares, float)
    if not np.all((shares >= 0) & (shares <= 1)):
        raise ValueError("a quantile must lie between 0 and 1")
    if shares.size == 0:
        return []
    if pool.holds_all_rows:
        return np.quantile(values, shares).tolist()
    pool.require_row_values()
    places = shares.ravel() * (count_of(values, pool) - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)])
    below, above = np.split(_ranked(values, ranks, pool), 2)
    interpolated = below + (above - below) * (places % 1)
    return interpolated.reshape(shares.shape).tolist()


def _ranked(values: Array, ranks: Array, pool: Pool) -> Array:
    """The values of these ranks, from 0, among all the rows.

    It is a search over the floats' bits, from the first to the last. Each round tries every value
    of the next few bits, and the files count their rows below each candidate. The answer starts
    with the greatest candidate that has no more rows below it than its rank.
    """
    keys = np.sort(_as_keys(values))
    found = np.zeros(len(ranks), np.uint64)
    for unsettled in range(_FLOAT_BITS, 0, -_BITS_A_ROUND):
        width = min(_BITS_A_ROUND, unsettled)
        steps = np.arange(2**width, dtype=np.uint64) << np.uint64(unsettled - width)
        candidates = found[:, None] + steps  # (ranks, steps)
        counts_below = pool("sum", np.searchsorted(keys, candidates))
        greatest = (counts_below <= ranks[:, None]).sum(axis=1) - 1
        found += steps[greatest]
    return _from_keys(found)


def _as_keys(values: Array) -> np.ndarray:
    """Unsigned integers in the same order as the floats.

    A float's bits already rise with its size. So negative ones are flipped, and the rest put above.
    """
    bits = np.ascontiguousarray(values, float).view(np.uint64)
    return np.where(bits & _SIGN_BIT, ~bits, bits | _SIGN_BIT)


def _from_keys(keys: np.ndarray) -> Array:
    return np.where(keys & _SIGN_BIT, keys ^ _SIGN_BIT, ~keys).view(float)
