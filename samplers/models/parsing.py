"""A formula's text: its terms, the columns that they use, and what is wrong with it."""

import ast
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from combine.errors import InputError

CONTEXT = {"offset": np.asarray, "cbind": lambda *columns: np.column_stack(columns)}
"""The functions that a formula may use, besides formulaic's."""


@contextmanager
def formula_errors(formula: str) -> Iterator[None]:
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


def parse(formula: str, table: pd.DataFrame) -> Any:
    if not isinstance(formula, str) or formula.count("~") != 1 or formula.strip().startswith("~"):
        raise InputError(f'The formula {formula!r} must read "response ~ predictors".')
    parsed = formulaic.Formula(
        formula, _context={"__formulaic_variables_available__": list(map(str, table.columns))}
    )
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (parsed.lhs, parsed.rhs)):
        raise InputError(
            f"The formula {formula!r} has several parts. Put group effects in brackets, as in "
            "(1 | group), and give trials as `trials` or cbind(successes, failures)."
        )
    for term in parsed.rhs:
        if len(term.factors) > 1 and any(is_offset(factor.expr) for factor in term.factors):
            raise InputError(
                f"{term} uses an offset in an interaction. Add it as a term of its own."
            )
    return parsed


def is_offset(name: str) -> bool:
    return name.startswith("offset(")


def columns_used(terms: Iterable[Any], table: pd.DataFrame) -> list[str]:
    """The names that the formula looks up, other than formulaic's own functions."""
    names = []
    for factor in (factor for term in terms for factor in term.factors):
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
