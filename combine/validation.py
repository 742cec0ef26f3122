"""Turn the caller's draws into checked arrays, or say what is wrong with them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from combine.arrays import Array, frozen
from combine.errors import InputError
from combine.gaussian import scatter_root
from combine.posterior import default_names
from combine.transforms import Bounds


def as_subset_list(draws: Any) -> list[Any]:
    if isinstance(draws, np.ndarray) and draws.ndim == 3:
        raise InputError(
            f"An array of shape {draws.shape} could be (subsets, draws, parameters) or one "
            "sampler's (steps, walkers, parameters). If it is the first, pass list(draws)."
        )
    single = hasattr(draws, "shape") or isinstance(draws, str | bytes | Mapping)
    subsets = [] if single or not hasattr(draws, "__iter__") else list(draws)
    if not subsets:
        raise InputError("draws must be a list with one (n, d) array or DataFrame for each subset.")
    return subsets


def checked_names(names: Sequence[object]) -> tuple[str, ...]:
    if isinstance(names, str):
        raise InputError(f"names must be a list with a name for each parameter, not {names!r}.")
    for name, count in Counter(map(str, names)).items():
        if count > 1:
            raise InputError(f"The name {name!r} is used {count} times. Make the names distinct.")
    return tuple(map(str, names))


def as_arrays(
    subsets: Sequence[Any], labels: Sequence[str], names: Sequence[str] | None
) -> tuple[tuple[Array, ...], tuple[str, ...]]:
    """(n_k, d) arrays with their columns in one order, and the columns' names.

    DataFrames are matched by column name, arrays by position.
    """
    given = names is not None
    if names is None:
        names = next((list(part.columns) for part in subsets if hasattr(part, "columns")), None)
    columns = None if names is None else checked_names(names)
    arrays = []
    for part, label in zip(subsets, labels, strict=True):
        if hasattr(part, "columns"):
            assert columns is not None
            part = _select(part, label, columns, exact=not given)
        array = _as_matrix(part, label)
        columns = default_names(array.shape[1]) if columns is None else columns
        if array.shape[1] != len(columns):
            source = "`names` has" if given else "other subsets have"
            raise InputError(
                f"Mismatched dimensions: {label} has {array.shape[1]} columns but {source} "
                f"{len(columns)}. Give every subset the same parameters, one to a column."
            )
        arrays.append(array)
    assert columns is not None
    return tuple(arrays), columns


def _select(frame: Any, label: str, names: tuple[str, ...], exact: bool) -> Any:
    present = checked_names(list(frame.columns))
    odd = set(names) ^ set(present) if exact else set(names) - set(present)
    if odd:
        raise InputError(
            f"Column {min(odd)!r} is {'only in' if min(odd) in present else 'missing from'} "
            f"{label}. Give every subset the same columns, or choose some with `names`."
        )
    return frame.iloc[:, [present.index(name) for name in names]]


def _as_matrix(part: Any, label: str) -> Array:
    try:
        if np.iscomplexobj(part) or np.ma.is_masked(part):
            raise TypeError("complex or masked values")
        array = frozen(part)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The draws of {label} are not a table of real numbers ({error}). "
            "Give an (n, d) array or a DataFrame of numeric columns."
        ) from error
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"The draws of {label} have shape {array.shape}. Give shape (draws, parameters), "
            "with any chains one after another."
        )
    return array.reshape(len(array), -1)


def check_draws(draws: Array, label: str, names: Sequence[str], bounds: Bounds) -> None:
    """Refuse draws that cannot stand for a density on d continuous parameters."""
    n, d = draws.shape
    if n <= d:
        raise InputError(
            f"There are {n} draws of {d} parameters in {label}, too few for a covariance. Take "
            f"many more than {d} draws, or transpose the array if its rows are parameters."
        )
    low, high = draws.min(axis=0), draws.max(axis=0)
    if not (np.all(low > bounds.lower) and np.all(high < bounds.upper)):
        i, j = np.argwhere(~((draws > bounds.lower) & (draws < bounds.upper)))[0]
        where = f"The draw in row {i}, column {names[j]!r} of {label} is {draws[i, j]}"
        if not np.isfinite(draws[i, j]):
            raise InputError(f"{where}. Draws must be finite: remove that row or sample again.")
        raise InputError(
            f"{where}, not strictly inside ({bounds.lower[j]}, {bounds.upper[j]}). "
            "Correct the bounds, or remove that row."
        )
    for j in np.flatnonzero(low == high).tolist():
        raise InputError(
            f"Column {names[j]!r} of {label} is constant ({low[j]}). Leave it out if it is not a "
            "parameter; otherwise the sampler was stuck, so sample again."
        )
    free = bounds.unconstrain(draws)
    root = scatter_root(free - free.mean(axis=0))
    for j in np.flatnonzero(np.diag(root) < 1e-11 * np.linalg.norm(root, axis=1)).tolist():
        raise InputError(
            f"Column {names[j]!r} of {label} is a linear function of the columns before it, so "
            "the covariance is singular. Leave out derived quantities, or take more distinct draws."
        )
