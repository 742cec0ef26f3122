"""A regression from a table and a formula.

The design is built once from all the rows, so every shard has the same columns, whichever factor
levels it happens to hold.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from combine.arrays import Array
from combine.errors import InputError, unknown
from samplers.models.regression import Regression
from samplers.potentials import Potential, find_potential

_TRUTH = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}
_MOST_LEVELS = 1000


class RowLabels(Sequence[str]):
    """How errors refer to a table's rows: by index label, or by the line of the file."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._index = table.index

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, i: Any) -> Any:
        return f"{'the row on line' if self._index.name == 'line' else 'row'} {self._index[i]}"


@dataclass(frozen=True, eq=False)
class FormulaRegression:
    """The model, the rows of the table that went into it, and what was done to the others."""

    model: Regression
    table: pd.DataFrame
    notes: tuple[str, ...]


def complete_rows(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The rows with a value in all these columns, and a note that counts the rest."""
    for name in columns:
        if name not in table.columns:
            raise unknown("column", name, table.columns)
        if list(table.columns).count(name) > 1:
            raise InputError(f"The table has two columns named {name!r}. Rename one.")
    gaps = table[list(dict.fromkeys(columns))].isna()
    dropped = gaps.any(axis=1).to_numpy()
    counts = ", ".join(f"{name}: {count:,}" for name, count in gaps.sum().items() if count)
    if dropped.all():
        detail = f" Missing values in {counts}. Leave out the empty columns." if counts else ""
        raise InputError(f"The table has no complete rows.{detail}")
    if not dropped.any():
        return table, []
    note = f"Dropped {dropped.sum():,} of {len(table):,} rows with missing values ({counts})."
    return table[~dropped], [note]


def regression_from_formula(
    table: pd.DataFrame,
    formula: str,
    family: str,
    *,
    offset: str | None = None,
    prior_sd: float | None = None,
    also_needs: Sequence[str] = (),
) -> FormulaRegression:
    """Terms such as `offset(log(days))` are offsets, and so is the column named by `offset`."""
    potential = find_potential(family)
    with _formula_errors(formula):
        parsed = _parse(formula, table)
        used = _columns_used(parsed, table)
    table, notes = complete_rows(table, [*used, *([offset] if offset else []), *also_needs])
    labels = RowLabels(table)
    data = pd.DataFrame({name: _plain(table[name]) for name in used}).reset_index(drop=True)
    response_name = str(parsed.lhs)
    if response_name in data:
        data[response_name] = _numeric(data[response_name], labels, potential)
    _check_factors(data, parsed, labels)

    with _formula_errors(formula):
        matrices = parsed.get_model_matrix(data, na_action="ignore", context={"offset": np.asarray})
    if matrices.lhs.shape[1] != 1:
        raise InputError(f"The response {response_name!r} must be one column of numbers.")
    offsets = [name for name in matrices.rhs.columns if _is_offset(name)]
    design = matrices.rhs.drop(columns=offsets)
    if design.shape[1] == 0:
        raise InputError(f"The formula {formula!r} has no coefficients. Add a predictor or `1`.")
    total_offset: Array = matrices.rhs[offsets].to_numpy(float).sum(axis=1)
    if offset:
        total_offset = total_offset + _numeric(_plain(table[offset]), labels).to_numpy()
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
    return FormulaRegression(model, table, tuple(notes))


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
    import ast

    from formulaic.transforms import TRANSFORMS

    names = []
    for factor in (factor for term in (*parsed.lhs, *parsed.rhs) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            # required_variables loses the arguments of stateful transforms such as scale(x).
            quoted = r"`([^`]*)`|\bQ\(['\"](.*?)['\"]\)"
            names += [a or b for a, b in re.findall(quoted, factor.expr)]
            nodes = list(ast.walk(ast.parse(re.sub(quoted, "(0)", factor.expr).strip())))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            names += [
                node.id
                for node in nodes
                if isinstance(node, ast.Name)
                and node not in called
                and (node.id in table.columns or node.id not in {*TRANSFORMS, "int", "float"})
            ]
    return list(dict.fromkeys(names))


def _plain(column: pd.Series) -> pd.Series:
    """The column in a type that formulaic treats as a number or a factor, as one would expect."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    column = column.infer_objects()
    if pd.api.types.is_bool_dtype(column) or pd.api.types.is_float_dtype(column):
        return column.astype(float)
    if pd.api.types.is_integer_dtype(column):  # floats cannot overflow in a product or a power
        return column.astype(np.int64 if column.abs().max() < 10_000 else float)
    if column.dtype.kind in "mMc":
        raise InputError(f"Column {column.name!r} has type {column.dtype}. Convert it to numbers.")
    text = column.astype(str).astype(object)
    words = text.str.lower()
    return (words == "true").astype(float) if words.isin(["true", "false"]).all() else text


def _numeric(column: pd.Series, labels: RowLabels, potential: Potential | None = None) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = column.astype(str).str.strip()
    binary = potential is not None and potential.binary
    values = pd.to_numeric(text, errors="coerce")
    values = values.fillna(text.str.lower().map(_TRUTH)) if binary else values
    if (bad := values.isna().to_numpy()).any():
        i = int(bad.argmax())
        wanted = "0 or 1, yes or no, or true or false" if binary else "a number"
        raise InputError(
            f"Column {column.name!r} is {text.iloc[i]!r} in {labels[i]}, but must be {wanted}. "
            "Recode it, or leave the cell empty if the value is missing."
        )
    return values.astype(float)


def _check_factors(data: pd.DataFrame, parsed: Any, labels: RowLabels) -> None:
    """One stray word must not silently turn a column of numbers into a factor."""
    declared = " ".join(str(term) for term in parsed.rhs)
    for name, column in data.select_dtypes(object).items():
        is_number = column.str.fullmatch(r"[^\w]*\d[\d\s.,]*(e[-+]?\d+)?[^\w]*", case=False)
        if is_number.mean() > 0.5 and not re.search(rf"\bC\(`?{re.escape(name)}\b", declared):
            unreadable = (
                pd.to_numeric(column, errors="coerce").isna() if is_number.all() else ~is_number
            )
            i = int(unreadable.to_numpy().argmax())
            raise InputError(
                f"Column {name!r} looks numeric but holds the text {column.iloc[i]!r} in "
                f"{labels[i]}. Correct or empty that cell, or write C({name}) to make it a factor."
            )
        if (levels := column.nunique()) > _MOST_LEVELS:
            raise InputError(
                f"Column {name!r} is text with {levels:,} distinct values, and each would get a "
                "coefficient. Leave it out, or group its values."
            )
