"""Which columns of a model's data are factors, found from how the model behaves.

A model that counts a column's levels, as with np.unique, numbers them by the rows that it is given.
So sites with different levels would give one parameter different meanings. A model that only
indexes its parameters by a column has no such trouble, but a rare level is still one person's.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from samplers.models.programs import splitting
from samplers.models.programs.density import OnRows, Reference, Term
from samplers.models.programs.language import Data, RejectedData
from samplers.models.programs.rows import like
from samplers.sites.programs.made_up import as_array

_MOST_LEVELS = 1000  # a column with more holds measurements
_ROUNDING = 1e-9  # of a gradient, as a share of the terms that cancel in it


class Factors(NamedTuple):
    """Entries of the data.

    Attributes:
        levels: of each column that may be a factor.
        counted: those whose levels the model counts.
        indexing: those for which each level has parameters of its own.
    """

    levels: dict[str, list[Any]]
    counted: list[str]
    indexing: list[str]


def factors_in(reference: Reference, data: Data, points: Array) -> Factors:
    """Each column is set to one of its levels throughout the reference rows, and then another."""
    found = Factors(dict(_columns_of_codes(reference, data)), [], [])
    for name, levels in found.levels.items():
        if len(levels) == 1:
            continue
        # A zero silences a slope, which would look like a level without parameters.
        least_but_zero = next(level for level in levels if level != 0)
        tried = {
            level: _Alone(reference, name, level, points)
            for level in dict.fromkeys([levels[0], least_but_zero, levels[-1]])
        }
        if any(alone.is_recoded for alone in tried.values()):
            found.counted.append(name)
            continue
        uses = [alone.uses for level, alone in tried.items() if level != 0]
        if len({tuple(each) for each in uses if each is not None}) > 1:
            found.indexing.append(name)
    return found


def _columns_of_codes(reference: Reference, data: Data) -> Iterator[tuple[str, list[Any]]]:
    for name in reference.rows.axes:
        column = as_array(data[name])
        is_measured = column.dtype.kind == "f" and np.any(column % 1 != 0)
        if column.ndim == 1 and not is_measured:
            levels = np.unique(column if column.dtype.kind in "biuf" else column.astype(str))
            if len(levels) <= _MOST_LEVELS:
                yield name, levels.tolist()


class _Alone:
    """The model on rows that have a single level, by themselves and beside the reference rows.

    Attributes:
        is_recoded: they mean something else by themselves.
        uses: which parameters their likelihood depends on. None if the model refuses such rows.
    """

    def __init__(self, reference: Reference, name: str, level: Any, points: Array) -> None:
        column = reference.data[name]
        values = np.full(reference.count, level, as_array(column).dtype)
        data = {**reference.data, name: like(column, values)}
        alone = OnRows(reference.language, data)
        beside = OnRows(reference.language, reference.rows.joined([data, reference.data]))
        self.is_recoded = False
        self.uses: np.ndarray | None = None
        try:
            together, slopes = beside.conditioned.log_density_and_gradient(points)
        except RejectedData:
            return
        is_possible = together > -np.inf
        if is_possible.sum() < 2:
            return

        _, of_reference = reference.once.conditioned.log_density_and_gradient(points)
        sizes = np.abs(slopes) + np.abs(of_reference)
        self.uses = np.any((np.abs(slopes - of_reference) > _ROUNDING * sizes)[is_possible], axis=0)
        try:
            is_same = alone.conditioned.parameters == reference.once.conditioned.parameters
        except InputError:
            is_same = False
        # lp(A + r) - lp(r) and lp(A) - prior are both the log likelihood of A.
        terms = [Term(1, beside), Term(-1, reference.once), Term(-1, alone), *reference.prior(1)]
        self.is_recoded = not (is_same and splitting.is_constant(terms, points[is_possible]))
