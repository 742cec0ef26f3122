"""A formula's statistics of a column, as in I(x - mean(x)), and the transforms made of them.

Each is of all the fitted rows, whichever rows it is given: see `learning`. The defaults are R's.
"""

from typing import Any

import numpy as np
import pandas as pd

from samplers.tables.learning import (
    Learn,
    count_of,
    mean_of,
    mean_square_of,
    quantiles_of,
    range_of,
    total_of,
)


def mean(x: Any, *, learn: Learn) -> float:
    return learn(lambda pool: mean_of(np.asarray(x, float), pool))


def variance(x: Any, ddof: float = 1, *, learn: Learn) -> float:
    centre = mean(x, learn=learn)
    return learn(lambda pool: mean_square_of(np.asarray(x, float), centre, pool, ddof))


def sd(x: Any, ddof: float = 1, *, learn: Learn) -> float:
    return np.sqrt(variance(x, ddof, learn=learn))


def total(x: Any, *, learn: Learn) -> float:
    return learn(lambda pool: total_of(np.asarray(x, float), pool))


def length(x: Any, *, learn: Learn) -> int:
    return learn(lambda pool: count_of(x, pool))


def least(x: Any, *others: Any, learn: Learn) -> Any:
    return min(_scalars(x, *others)) if others else _range(x, learn)[0]


def greatest(x: Any, *others: Any, learn: Learn) -> Any:
    return max(_scalars(x, *others)) if others else _range(x, learn)[1]


def _scalars(*arguments: Any) -> tuple[Any, ...]:
    """Of several arguments, min and max take only numbers, as in max(mean(x), 0)."""
    if not all(map(np.isscalar, arguments)):
        raise ValueError("for the lesser or greater in each row, write pmin(a, b) or pmax(a, b)")
    return arguments


def _range(x: Any, learn: Learn) -> list[Any]:
    """The least and the greatest. Dates are learned as numbers, which a file can hold."""
    values = np.asarray(x)
    if values.dtype.kind != "M":
        return learn(lambda pool: range_of(values.astype(float), pool))
    microseconds = values.astype("datetime64[us]").astype(float)
    ends = learn(lambda pool: range_of(microseconds, pool))
    return [pd.Timestamp(int(end), unit="us") for end in ends]


def quantile(x: Any, q: Any = (0, 0.25, 0.5, 0.75, 1), *, learn: Learn) -> Any:
    found = learn(lambda pool: quantiles_of(np.asarray(x, float), q, pool))
    return np.array(found)[()]  # for one q, the empty index gives a number


def median(x: Any, q: Any = 0.5, *, learn: Learn) -> Any:
    """With `q`, it is pandas' quantile, which unlike R's is the median by default."""
    return quantile(x, q, learn=learn)


def percentile(x: Any, q: Any, *, learn: Learn) -> Any:
    return quantile(x, np.divide(q, 100), learn=learn)


def scale(x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, learn: Learn) -> Any:
    """As in R. `center` and `scale` are each true, false, or the number to use."""
    if center is True:
        center = learn(lambda pool: mean_of(np.asarray(x, float), pool))
    centred = x - np.asarray(center, float)
    if scale is True:
        values = np.asarray(x, float)
        about = center
        if np.ndim(center) == values.ndim:  # a centre for each row
            values = np.asarray(centred)
            about = 0
        scale = np.sqrt(learn(lambda pool: mean_square_of(values, about, pool, ddof)))
    return centred if scale is False else centred / np.asarray(scale, float)


def center(x: Any, *, learn: Learn) -> Any:
    return scale(x, scale=False, learn=learn)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, *, learn: Learn
) -> Any:
    """As in patsy and Bambi, which divide by n."""
    return scale(x, center, rescale, ddof, learn=learn)
