"""The `(... | group)` terms of a formula, added to its regression.

The terms before the bars make a second design Z, whose coefficients u differ by group and are
N(0, Sigma). Columns before one bar have a full block of Sigma. Before two bars, each has its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.result.effects import covariance_names
from samplers.models.mixed.covariance import covariance_prior
from samplers.models.mixed.model import MixedRegression
from samplers.models.regression.model import Regression
from samplers.tables.columns import grouped, look_alikes
from samplers.tables.design import Rows
from samplers.tables.pool import Pool
from samplers.tables.terms import Formula, columns_of, variables

_MOST_EFFECTS = 20  # Sigma then has 210 elements, and each group's integral 20 dimensions


def require_usable_effects(formula: Formula) -> None:
    """Refuse what the text alone shows to be no mixed model, before any row is read."""
    text = formula.text
    if not formula.terms:
        raise InputError(f"The formula {text!r} has no fixed effects. Add a predictor or `1`.")
    if not all(effects.terms for effects in formula.effects):
        raise InputError(
            f"The formula {text!r} has no effects before the bar. Add a predictor or `1`."
        )
    terms = [term for effects in formula.effects for term in effects.terms]
    in_brackets = {*columns_of(variables(terms)), *formula.grouping}
    if set(formula.response.columns) <= in_brackets:
        raise InputError(f"The formula {text!r} uses the response in (... | ...). Remove it there.")


def require_no_covariance_prior(scale: Any, df: float | None) -> None:
    """For a formula without effects."""
    if scale is not None or df is not None:
        raise InputError(
            "covariance_scale and covariance_df set the prior of a (... | group) term, and the "
            "formula has none. Leave them out."
        )


def with_effects(
    fixed: Regression,
    rows: Rows,
    table: pd.DataFrame,
    covariance_scale: Any,
    covariance_df: float | None,
    pool: Pool,
) -> tuple[MixedRegression, np.ndarray, list[str]]:
    """The mixed model, the order in which it holds the table's rows, and notes on the groups."""
    formula = rows.designer.formula
    grouping = ":".join(formula.grouping)
    names, slopes, block_sizes = _effects_design(rows)
    _check_effects(names, fixed.names, grouping)

    moments = pool("pooled", replace(fixed, design=slopes).moments)
    spread = fixed.prior.typical_scale
    prior = covariance_prior(moments, spread, block_sizes, covariance_scale, covariance_df)

    labels, codes = grouped(table, formula.grouping)
    order = np.argsort(codes, kind="stable")  # each group's rows together
    model = MixedRegression(
        fixed=fixed.shard(order, prior_share=1.0),
        slopes=slopes[order],
        codes=codes[order],
        groups=labels,
        grouping=grouping,
        effect_names=tuple(names),
        covariance_prior=prior,
    )
    notes = look_alikes(grouping, labels.tolist()) if pool.holds_all_rows else []
    return model, order, notes


def _effects_design(rows: Rows) -> tuple[list[str], Array, list[int]]:
    """The effects' names, their (rows, q) design, and the sizes of Sigma's blocks."""
    names: list[str] = []
    designs = []
    block_sizes: list[int] = []
    for effects in rows.designer.formula.effects:
        own_names, design = rows.finite_matrix(effects.terms)
        names += own_names
        designs.append(design)
        if effects.correlated:
            block_sizes.append(len(own_names))
        else:
            block_sizes += [1] * len(own_names)
    return names, np.hstack(designs), block_sizes


def _check_effects(names: Sequence[str], fixed_names: Sequence[str], grouping: str) -> None:
    if not names:
        raise InputError(
            f"(... | {grouping}) has no effects before the bar. Add a predictor or `1`."
        )
    if len(names) > _MOST_EFFECTS:
        raise InputError(
            f"(... | {grouping}) gives each group {len(names)} effects, and the most is "
            f"{_MOST_EFFECTS}. The grouping factor belongs after the bar."
        )
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise InputError(
            f"Two random terms have the effect {repeated[0]!r}. Keep it in one. A term has an "
            f"intercept unless it starts with 0, as in (1 | {grouping}) + (0 + x | {grouping})."
        )
    if set(fixed_names) & set(covariance_names(len(names))):
        raise InputError("A coefficient has the name of an element of Sigma. Rename its column.")
