"""From the values of a formula's variables to a design matrix. formulaic codes the factors."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import FactorValues, SimpleFormula
from formulaic.parser import types
from formulaic.transforms import C

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.limits import MOST_PARAMETERS
from samplers.tables.columns import RowLabels
from samplers.tables.factors import Factor
from samplers.tables.levels import level_codes
from samplers.tables.memory import free_memory
from samplers.tables.terms import Term, variables

Value: TypeAlias = Array | pd.DataFrame | Factor
"""A variable: one column of numbers, several, or a factor."""

_BLOCK = 2**22  # numbers made at a time, since formulaic holds several copies of them
_COPIES = 5  # of the design, at the peak of a fit: the shards', their transposes, Newton's systems
_WIDE = "Leave out or group a factor with many levels, or give it effects with (1 | column)."


def design_matrix(
    terms: Sequence[Term],
    values: Mapping[str, Value],
    levels: Mapping[str, Sequence[Any]],
    labels: RowLabels,
) -> tuple[list[str], Array]:
    """The names of the columns, and the (rows, p) matrix."""
    used = [each.text for each in variables(terms)]
    codes = {}
    for text in used:
        value = values[text]
        if isinstance(value, Factor):
            codes[text] = level_codes(text, value, levels[text], labels)
    formula = SimpleFormula([_as_looked_up(term, terms) for term in terms], _ordering="none")

    def block(rows: slice) -> Any:
        """formulaic's matrix for these rows. A factor has all its levels in every block."""
        context = {}
        for text in used:
            value = values[text]
            if isinstance(value, Factor):
                column = pd.Categorical.from_codes(codes[text][rows], list(levels[text]))
                made = C(pd.Series(column), value.contrasts, spans_intercept=value.spans_intercept)
            elif isinstance(value, pd.DataFrame):
                made = _several_columns(value, rows)
            else:
                made = value[rows]
            context[_name(text, terms)] = made
        row_count = len(range(len(labels))[rows])
        no_columns = pd.DataFrame(index=range(row_count))  # the values are all in the context
        return formula.get_model_matrix(no_columns, context, output="numpy", na_action="ignore")

    for term in terms:  # before formulaic names millions of columns
        sizes = [len(levels[each.text]) - 1 for each in variables([term]) if each.text in codes]
        _require_room(len(labels), int(np.prod(sizes, dtype=float)))
    most_columns = sum(_most_columns(term, values, levels) for term in terms)
    if len(labels) * most_columns < _BLOCK and most_columns <= MOST_PARAMETERS:
        whole = block(slice(None))
        return list(whole.model_spec.column_names), np.array(whole, float, order="F")

    first_row = block(slice(1))
    names = list(first_row.model_spec.column_names)
    _require_room(len(labels), len(names))

    matrix = np.empty((len(labels), len(names)), order="F")
    size = _BLOCK // max(len(names), 1)
    for start in range(0, len(labels), size):
        rows = slice(start, start + size)
        matrix[rows] = block(rows)
    return names, matrix


def _most_columns(
    term: Term, values: Mapping[str, Value], levels: Mapping[str, Sequence[Any]]
) -> int:
    """If each of its factors had a column for every level."""
    count = 1
    for each in variables([term]):
        value = values[each.text]
        if isinstance(value, Factor):
            count *= len(levels[each.text])
        elif isinstance(value, pd.DataFrame):
            count *= value.shape[1]
    return count


def _name(text: str, terms: Sequence[Term]) -> str:
    """A column that is called Intercept would otherwise take the intercept's place."""
    return "`Intercept`" if text == "Intercept" and ("1",) in terms else text


def _as_looked_up(term: Term, terms: Sequence[Term]) -> types.Term:
    """The values are given to formulaic by name, so that it evaluates no code."""
    factors = []
    for part in term:
        if isinstance(part, str):
            factors.append(types.Factor(part, eval_method="literal"))
        else:
            factors.append(types.Factor(_name(part.text, terms), eval_method="lookup"))
    return types.Term(factors)


def _several_columns(frame: pd.DataFrame, rows: slice) -> FactorValues:
    return FactorValues(
        {field: column.to_numpy(float)[rows] for field, column in frame.items()},
        kind="numerical",
        spans_intercept=frame.attrs.get("spans_intercept", False),
        drop_field=frame.columns[0],
    )


def _require_room(rows: int, width: int) -> None:
    """Refuse a design that is too wide to fit, or too large for the memory, before it is made."""
    if width > MOST_PARAMETERS:
        raise InputError(
            f"The formula has {width:,} coefficients. The limit is {MOST_PARAMETERS:,}. {_WIDE}"
        )
    if rows * width < _BLOCK:
        return
    limit = free_memory() / (_COPIES * np.dtype(float).itemsize)
    if rows * width > limit:
        raise InputError(
            f"The design has {rows:,} rows and {width:,} columns, or {rows * width:,} numbers. The "
            f"limit with the memory that is free here is {limit:,.0f}. {_WIDE}"
        )
