"""A regression from a table and a formula.

The design is built once from all the rows, so every shard has the same columns, whichever factor
levels it happens to hold.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from combine.errors import InputError
from samplers.models.columns import RowLabels, check_factor, complete_rows, numeric, plain
from samplers.models.design import Designer
from samplers.models.parsing import CONTEXT, columns_used, formula_errors, parse
from samplers.models.regression import Regression
from samplers.potentials import Potential, find_potential


@dataclass(frozen=True, eq=False)
class FormulaRegression:
    """The model, the rows of the table that went into it, and what was done to the others."""

    model: Regression
    table: pd.DataFrame
    notes: tuple[str, ...]
    levels: Mapping[str, Sequence[Any]]
    designer: Designer


def regression_from_formula(
    table: pd.DataFrame,
    formula: str,
    family: str | Potential,
    *,
    offset: str | None = None,
    trials: str | None = None,
    prior_sd: float | None = None,
    also_needs: Sequence[str] = (),
    levels: Mapping[str, Sequence[Any]] | None = None,
) -> FormulaRegression:
    """Terms such as `offset(log(days))` are offsets, and so is the column named by `offset`.

    Args:
        trials: the column of trials, unless the response is `cbind(successes, failures)`.
        levels: given when the table is one of several: the levels that its factors have in all.
    """
    counted = bool(trials) or str(formula).lstrip().startswith("cbind(")
    potential = find_potential(family, counted)
    with formula_errors(formula):
        parsed = parse(formula, table)
        outputs, inputs = columns_used(parsed.lhs, table), columns_used(parsed.rhs, table)
    used = list(dict.fromkeys(outputs + inputs))
    whole = table
    table, notes = complete_rows(whole, [*used, *filter(None, [offset, trials]), *also_needs])
    labels, response_name = RowLabels(table), str(parsed.lhs)
    columns, found, factors = {}, {}, {}
    for name in used:
        declared = re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", str(parsed.rhs)) is not None
        columns[name] = plain(table[name], declared).reset_index(drop=True)
        if name == response_name.strip("`"):
            columns[name] = numeric(
                columns[name], labels, potential.binary or potential.counts_trials
            )
        else:
            notes += check_factor(whole[name], declared)
            if levels is not None and (declared or columns[name].dtype.kind == "O"):
                found[name] = levels.get(name) or sorted(columns[name].unique().tolist())
                columns[name] = pd.Series(pd.Categorical(columns[name], found[name]))
            if declared or columns[name].dtype.kind == "O":
                factors[name] = pd.Categorical(columns[name]).categories.tolist()
    data = pd.DataFrame(columns)

    matrices = _matrices(parsed, data, formula)
    if levels is not None:
        _require_row_by_row(matrices, parsed, data, formula)
    designer = Designer(
        formula,
        potential,
        matrices.model_spec,
        tuple(inputs),
        tuple(outputs),
        factors,
        offset,
        trials,
    )
    y, counts = designer.response(matrices.lhs, table)
    design, total_offset = designer.predictors(matrices.rhs, table)
    if design.shape[1] == 0:
        raise InputError(f"The formula {formula!r} has no coefficients. Add a predictor or `1`.")
    model = Regression.of(
        design.to_numpy(float),
        y,
        potential,
        trials=counts,
        offset=total_offset,
        prior_sd=prior_sd,
        names=list(design.columns),
        row_labels=labels,
        response_name=response_name,
    )
    return FormulaRegression(model, table, tuple(notes), found, designer)


def _matrices(parsed: Any, data: pd.DataFrame, formula: str) -> Any:
    with formula_errors(formula):
        return parsed.get_model_matrix(data, na_action="ignore", context=CONTEXT)


def _require_row_by_row(whole: Any, parsed: Any, data: pd.DataFrame, formula: str) -> None:
    """A term such as scale(x) would mean something else in each file.

    So some rows must come out the same in another order, and after two that outlie them all.
    """
    rows = np.arange(len(data))[:: -(len(data) // 100 + 1)]
    probe = data.iloc[[0, 0, *rows]].reset_index(drop=True)
    for name, column in data.select_dtypes("float").items():
        probe.loc[[0, 1], name] = [column.min() - 1, column.max() + 2]
    again = _matrices(parsed, probe, formula)
    for full, part in ((whole.lhs, again.lhs), (whole.rhs, again.rhs)):
        for name in part.columns.intersection(full.columns):
            if not np.allclose(part[name][2:], full[name].iloc[rows], 1e-12, 0, equal_nan=True):
                raise InputError(
                    f"the term {name} depends on all the rows, which no one holds. Write it with "
                    "fixed numbers, such as I((x - 50) / 10)."
                )
