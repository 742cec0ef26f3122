"""From a table's rows to a design, an offset and a response: the fitted rows, and new ones.

A formula does more than pick columns. It learns from the rows: a factor's levels, the centre in
scale(x), a spline's knots. `learn_design` does that once, and keeps it in a `Designer`. New rows
then go through the same code with what was learned, so a coefficient means the same in both.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.inputs.readers.cells import TRUTH
from samplers.tables.columns import RowLabels, group_label, look_alikes, numeric, require_filled
from samplers.tables.expressions import Expression
from samplers.tables.factors import Factor
from samplers.tables.kinds import Census, Kind, are_dates, as_kind
from samplers.tables.levels import Levels, level_codes
from samplers.tables.matrix import Value, design_matrix
from samplers.tables.pool import Pool
from samplers.tables.terms import Formula, Term, columns_of, formula_errors
from samplers.tables.variables import is_row_by_row, learned_value, recalled_value

# A factor with more levels than this, and under three rows for each, is seldom meant as one.
_MANY_LEVELS = 20
_FEW_ROWS_A_LEVEL = 3  # on average. Identifiers have one each.

_TAKES_TEXT = r"['\"]|\.str\.|\bas\.|\.astype\(|\bhashed\("  # signs that code expects text


@dataclass(frozen=True, eq=False)
class Designer:
    """A formula, and all that it learned from the fitted rows. It holds none of them.

    Attributes:
        kinds: what each column was taken for.
        facts: for each expression, what its functions learned, in the order that they asked.
        levels: of each expression that is a factor. A binary response has failure, then success.
        unrepeatable: expressions whose value in a row depends on other rows in some unknown way.
    """

    formula: Formula
    kinds: Mapping[str, Kind]
    facts: Mapping[str, Sequence[Any]]
    levels: Mapping[str, Sequence[Any]]
    unrepeatable: tuple[str, ...] = ()

    def rows(self, table: pd.DataFrame, expressions: Sequence[Expression]) -> "Rows":
        """The values of these expressions in new rows."""
        labels = RowLabels(table)
        columns = {}
        for name in columns_of(expressions):
            require_filled(table, name)
            columns[name] = as_kind(table[name], self.kinds[name], labels).reset_index(drop=True)
        values = {}
        for expression in expressions:
            text = expression.text
            if text in self.unrepeatable:
                raise InputError(
                    f"{text} depends on the other rows of the table, so it has no value in a new "
                    "row. Save it as a column, and fit again."
                )
            values[text] = recalled_value(expression, columns, labels, self.facts.get(text, ()))
        return Rows(self, values, labels)


@dataclass(frozen=True, eq=False)
class Rows:
    """A formula's variables in the rows of one table, from which its arrays are made."""

    designer: Designer
    values: Mapping[str, Value]
    labels: RowLabels

    def matrix(self, terms: Sequence[Term]) -> tuple[list[str], Array]:
        """The names of these terms' columns, and their (rows, columns) matrix."""
        with formula_errors(self.designer.formula.text):
            return design_matrix(terms, self.values, self.designer.levels, self.labels)

    def finite_matrix(self, terms: Sequence[Term]) -> tuple[list[str], Array]:
        """As `matrix`, for rows that no `Regression` will check."""
        names, matrix = self.matrix(terms)
        for name, column in zip(names, matrix.T, strict=True):
            self._require_finite(f"Column {name!r}", column)
        return names, matrix

    @property
    def finite_offset(self) -> Array:
        offset = self.offset
        self._require_finite("The offset", offset)
        return offset

    def _require_finite(self, name: str, values: Array) -> None:
        is_finite = np.isfinite(values)
        if not is_finite.all():
            i = int(is_finite.argmin())
            raise InputError(
                f"{name} is {values[i]} in {self.labels[i]}, which is not finite. Correct the "
                "value or the formula, or remove the row."
            )

    def numbers(self, expression: Expression, *, binary: bool = False) -> Array:
        """The values of a variable that must be one column of numbers, or if `binary` of truths."""
        value = self.values[expression.text]
        if isinstance(value, Factor):
            column = value.values.rename(expression.text)
            return numeric(column, self.labels, binary=binary).to_numpy()
        if value.ndim > 1 and value.shape[1] > 1:
            raise InputError(f"{expression.text!r} must be one column of numbers.")
        return np.ravel(value)

    @property
    def offset(self) -> Array:
        """The sum of the formula's offsets, or zeros."""
        total = np.zeros(len(self.labels))
        for expression in self.designer.formula.offsets:
            total += self.numbers(expression)
        return total

    def response(self, *, binary: bool) -> tuple[Array, Array | None]:
        """The response, and any numbers of trials."""
        formula = self.designer.formula
        text = formula.response.text
        value = self.values[text]
        if formula.has_trials and isinstance(value, pd.DataFrame) and value.shape[1] == 2:
            if formula.trials:
                raise InputError(f"{text} gives the trials. Leave out `trials`.")
            outcomes = value.to_numpy()  # successes and failures
            return outcomes[:, 0], outcomes.sum(axis=1)
        trials = self.numbers(formula.trials) if formula.trials else None
        if text in self.designer.levels and isinstance(value, Factor):
            codes = level_codes(text, value, self.designer.levels[text], self.labels)
            return codes.astype(float), trials
        return self.numbers(formula.response, binary=binary), trials


def learn_design(
    formula: Formula, table: pd.DataFrame, binary: bool, pool: Pool
) -> tuple[Rows, list[str]]:
    """The variables in a table's complete rows, with notes on how they were understood.

    Args:
        binary: the response may then be any two labels.
    """
    labels = RowLabels(table)
    censuses = _censuses(formula, table, pool)
    notes = [*formula.notes, *_check_columns(formula, censuses)]
    kinds = {name: census.taken_for for name, census in censuses.items()}
    columns = {
        name: as_kind(table[name], kind, labels).reset_index(drop=True)
        for name, kind in kinds.items()
    }

    values: dict[str, Value] = {}
    facts = {}
    unrepeatable = []
    for expression in dict.fromkeys(formula.expressions):
        text = expression.text
        try:
            values[text], facts[text] = learned_value(expression, columns, labels, pool)
        except InputError:
            # If a column holds text by mistake, saying so is more use than Python's own error.
            for name in expression.as_values:
                censuses[name].check_as_term()
            raise
        if not is_row_by_row(expression, columns, values[text], facts[text]):
            unrepeatable.append(text)
    if unrepeatable and not pool.holds_all_rows:
        raise InputError(
            f"the term {unrepeatable[0]} depends on all the rows, in a way that cannot be worked "
            "out file by file. Save it as a column."
        )

    levels, level_notes = _levels(formula, values, binary, len(table), pool)
    designer = Designer(formula, kinds, facts, levels, tuple(unrepeatable))
    return Rows(designer, values, labels), notes + level_notes


def _censuses(formula: Formula, table: pd.DataFrame, pool: Pool) -> dict[str, Census]:
    labels = RowLabels(table, pool.path)
    declared = {name for expression in formula.expressions for name in expression.as_labels}
    names = columns_of(formula.expressions)
    own = {name: Census.of(table[name], labels, is_declared=name in declared) for name in names}
    return pool("pooled", own)


def _check_columns(formula: Formula, censuses: Mapping[str, Census]) -> list[str]:
    """Refuse or note the predictors' columns that hold text by mistake."""
    notes = []
    for expression in formula.predictors:
        if expression.is_column:
            notes += censuses[expression.text].check_as_term()
        elif not re.search(_TAKES_TEXT, expression.text):
            for name in expression.as_values:  # or I(x == 1) would be false in every row
                censuses[name].refuse_spoilt_numbers()
    if Expression.of_column("Intercept") in formula.predictors and ("1",) in formula.terms:
        notes.append("The table's own column Intercept is shown in backquotes.")
    return notes


def _levels(
    formula: Formula, values: Mapping[str, Value], binary: bool, rows: int, pool: Pool
) -> tuple[dict[str, list[Any]], list[str]]:
    """The levels of each variable that is a factor, found among all the rows, and notes on them."""
    expressions = list(formula.predictors)
    if binary:
        expressions.append(formula.response)
    factors = {}
    for expression in expressions:
        value = values[expression.text]
        if isinstance(value, Factor):
            factors[expression] = value
    if not factors:
        return {}, []
    found = pool("pooled", {each.text: Levels.of(factor) for each, factor in factors.items()})
    all_rows = pool("sum", rows)

    levels = {}
    notes = []
    for expression, factor in factors.items():
        text = expression.text
        own = factor.levels or found[text].in_order(text)
        if expression != formula.response:
            levels[text] = own
            notes += _notes_on_factor(expression, own, all_rows)
        elif _are_two_labels(own):
            levels[text] = own
            notes.append(note_on_outcomes(text, own))
    return levels, notes


def note_on_outcomes(response: str, levels: Sequence[Any]) -> str:
    """Which of a response's two labels counts as success."""
    failure, success = levels
    return f"The model is of the chance that {response} is {success!r}, not {failure!r}."


def _are_two_labels(levels: Sequence[Any]) -> bool:
    """Whether a response has two levels that do not say which is success, as yes and no would."""
    spellings = {group_label(level).strip().lower() for level in levels}
    return len(levels) == 2 and not spellings <= set(TRUTH)


def _notes_on_factor(expression: Expression, levels: Sequence[Any], rows: int) -> list[str]:
    """On signs that a predictor was not meant as a factor, or not with these levels."""
    text = expression.text
    name = expression.columns[0] if len(expression.columns) == 1 else text
    notes = look_alikes(name, levels)
    if not expression.as_labels and are_dates(levels):
        notes.append(f"{text} holds dates, and was taken as a factor. For a trend, use days().")
    if len(levels) == 1:
        notes.append(f"{text} has only the level {levels[0]!r}, so its effect cannot be seen.")
    if expression.is_column and len(levels) > max(_MANY_LEVELS, rows / _FEW_ROWS_A_LEVEL):
        notes.append(
            f"Column {text!r} is text with {len(levels):,} distinct values in {rows:,} rows, "
            f"and each has a coefficient. If that is meant, write C({text})."
        )
    return notes
