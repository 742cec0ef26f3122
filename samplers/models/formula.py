"""A regression from a table and a formula.

The design is built once from all the rows, so every shard has the same columns, whichever factor
levels it happens to hold.
"""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from combine.arrays import Array
from combine.errors import InputError
from samplers.models.columns import RowLabels, check_factor, complete_rows, numeric, plain
from samplers.models.regression import Regression
from samplers.potentials import find_potential


@dataclass(frozen=True, eq=False)
class FormulaRegression:
    """The model, the rows of the table that went into it, and what was done to the others."""

    model: Regression
    table: pd.DataFrame
    notes: tuple[str, ...]
    levels: Mapping[str, Sequence[Any]]


def regression_from_formula(
    table: pd.DataFrame,
    formula: str,
    family: str,
    *,
    offset: str | None = None,
    prior_sd: float | None = None,
    also_needs: Sequence[str] = (),
    levels: Mapping[str, Sequence[Any]] | None = None,
) -> FormulaRegression:
    """Terms such as `offset(log(days))` are offsets, and so is the column named by `offset`.

    Args:
        levels: given when the table is one of several: the levels that its factors have in all.
    """
    potential = find_potential(family)
    with _formula_errors(formula):
        parsed = _parse(formula, table)
        used = _columns_used(parsed, table)
    whole = table
    table, notes = complete_rows(whole, [*used, *([offset] if offset else []), *also_needs])
    labels, response_name = RowLabels(table), str(parsed.lhs)
    columns, found = {}, {}
    for name in used:
        declared = re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", str(parsed.rhs)) is not None
        columns[name] = plain(table[name], declared).reset_index(drop=True)
        if name == response_name.strip("`"):
            columns[name] = numeric(columns[name], labels, potential.binary)
        else:
            notes += check_factor(whole[name], declared)
            if levels is not None and (declared or columns[name].dtype.kind == "O"):
                found[name] = levels.get(name) or sorted(columns[name].unique().tolist())
                columns[name] = pd.Series(pd.Categorical(columns[name], found[name]))
    data = pd.DataFrame(columns)

    matrices = _matrices(parsed, data, formula)
    if levels is not None:
        _require_row_by_row(matrices, parsed, data, formula)
    if matrices.lhs.shape[1] != 1:
        raise InputError(f"The response {response_name!r} must be one column of numbers.")
    offsets = [name for name in matrices.rhs.columns if _is_offset(name)]
    design = matrices.rhs.drop(columns=offsets)
    if design.shape[1] == 0:
        raise InputError(f"The formula {formula!r} has no coefficients. Add a predictor or `1`.")
    total_offset: Array = matrices.rhs[offsets].to_numpy(float).sum(axis=1)
    if offset:
        total_offset = total_offset + numeric(plain(table[offset]), labels).to_numpy()
    model = Regression.of(
        design.to_numpy(float),
        matrices.lhs.to_numpy(float)[:, 0],
        family,
        offset=total_offset,
        prior_sd=prior_sd,
        names=list(design.columns),
        row_labels=labels,
        response_name=response_name,
    )
    return FormulaRegression(model, table, tuple(notes), found)


def _matrices(parsed: Any, data: pd.DataFrame, formula: str) -> Any:
    with _formula_errors(formula):
        return parsed.get_model_matrix(data, na_action="ignore", context={"offset": np.asarray})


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


@contextmanager
def _formula_errors(formula: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():  # NaNs are located afterwards
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        raise InputError(
            f'Cannot use the formula {formula!r}: {cause} Write it as in "y ~ a + log(b)", with '
            "backquotes around unusual column names."
        ) from error


def _parse(formula: str, table: pd.DataFrame) -> Any:
    if not isinstance(formula, str) or formula.count("~") != 1 or formula.strip().startswith("~"):
        raise InputError(f'The formula {formula!r} must read "response ~ predictors".')
    if re.search(r"\([^()]*\|", re.sub(r"`[^`]*`|I\(.*?\)|\{.*?\}", "", formula).split("~")[-1]):
        raise InputError("Random effects such as (1 | group) are not supported. Use C(group).")
    parsed = formulaic.Formula(
        formula, _context={"__formulaic_variables_available__": list(map(str, table.columns))}
    )
    if not isinstance(parsed.rhs, formulaic.SimpleFormula):
        raise InputError(f"The formula {formula!r} has several parts. Remove the `|`.")
    for term in parsed.rhs:
        if len(term.factors) > 1 and any(_is_offset(factor.expr) for factor in term.factors):
            raise InputError(
                f"{term} uses an offset in an interaction. Add it as a term of its own."
            )
    return parsed


def _is_offset(name: str) -> bool:
    return name.startswith("offset(")


def _columns_used(parsed: Any, table: pd.DataFrame) -> list[str]:
    """The names that the formula looks up, other than formulaic's own functions."""
    names = []
    for factor in (factor for term in (*parsed.lhs, *parsed.rhs) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            # required_variables loses the arguments of stateful transforms such as scale(x).
            quoted = r"`([^`]*)`|\bQ\(['\"](.*?)['\"]\)"
            names += [a or b for a, b in re.findall(quoted, factor.expr)]
            nodes = list(ast.walk(ast.parse(re.sub(quoted, "(0)", factor.expr).strip())))
            for dotted in (ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)):
                if dotted in table.columns:
                    raise InputError(f"In {factor.expr}, put backquotes around `{dotted}`.")
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            names += [
                node.id
                for node in nodes
                if isinstance(node, ast.Name)
                and node not in called
                and (node.id in table.columns or node.id not in {*TRANSFORMS, "int", "float"})
            ]
    return list(dict.fromkeys(names))
