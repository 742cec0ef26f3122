"""A regression from a table and a formula.

The design is learned once from all the rows, so every shard has the same columns, whichever factor
levels it happens to hold.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from combine.core.arrays import Array
from combine.core.errors import InputError
from samplers.models.formulas.effects import (
    require_no_covariance_prior,
    require_usable_effects,
    with_effects,
)
from samplers.models.formulas.prediction import Predictor
from samplers.models.mixed.model import MixedRegression
from samplers.models.regression.model import Regression
from samplers.models.regression.priors import regression_prior
from samplers.models.regression.span import Span
from samplers.potentials import Potential, find_potential
from samplers.potentials.base.moments import DataMoments
from samplers.tables.columns import complete_rows
from samplers.tables.design import Rows, learn_design
from samplers.tables.pool import Pool
from samplers.tables.terms import parse

# A proportion times its trials may miss a whole count by this much, since it may have been rounded.
_WHOLE = 0.05


@dataclass(frozen=True, eq=False)
class FormulaModel:
    """What a formula makes of a table.

    Attributes:
        model: a `Regression` or a `MixedRegression`.
        table: the complete rows, in the model's order.
        notes: for the user, on how the table and the formula were understood.
        predictor: applies the formula to new rows.
        rows: the formula's variables, in the table's order.
    """

    model: Any
    table: pd.DataFrame
    notes: tuple[str, ...]
    predictor: Predictor
    rows: Rows


def model_from_formula(
    table: pd.DataFrame,
    formula: str,
    family: str | Potential,
    *,
    offset: str | None = None,
    trials: str | None = None,
    weights: str | None = None,
    prior_sd: float | None = None,
    covariance_scale: Any = None,
    covariance_df: float | None = None,
    also_needs: Sequence[str] = (),
    pool: Pool | None = None,
) -> FormulaModel:
    """A `MixedRegression` if the formula has `(... | group)`, and otherwise a `Regression`.

    Args:
        offset, trials, weights: names of columns.
        prior_sd: of every coefficient, in place of the default prior.
        covariance_scale, covariance_df: an inverse Wishart prior on the effects' covariance.
        also_needs: further columns in which a row must have a value.
        pool: given when the table is one of several.
    """
    pool = pool or Pool()
    available = list(map(str, table.columns))
    parsed = parse(formula, available, offset=offset, trials=trials, weights=weights)
    potential = find_potential(family, parsed.has_trials)
    if parsed.effects:
        require_usable_effects(parsed)
    else:
        require_no_covariance_prior(covariance_scale, covariance_df)

    table, notes = complete_rows(table, [*parsed.columns, *also_needs])
    rows, design_notes = learn_design(parsed, table, potential.has_two_outcomes, pool)
    regression, model_notes = _regression(rows, potential, prior_sd, pool)
    notes += design_notes + model_notes

    model: Regression | MixedRegression = regression
    if parsed.effects:
        model, order, group_notes = with_effects(
            regression, rows, table, covariance_scale, covariance_df, pool
        )
        table = table.iloc[order]
        notes += group_notes
    predictor = Predictor(rows.designer, potential)
    distinct_notes = tuple(dict.fromkeys(notes))
    return FormulaModel(model, table, distinct_notes, predictor, rows)


def _regression(
    rows: Rows, potential: Potential, prior_sd: float | None, pool: Pool
) -> tuple[Regression, list[str]]:
    """The regression on the formula's fixed terms, and notes on it."""
    formula = rows.designer.formula
    y, trials = rows.response(binary=potential.has_two_outcomes)
    weights = rows.numbers(formula.weights) if formula.weights else None
    notes = []
    if weights is not None and trials is None and _are_proportions(y, potential, pool):
        trials = weights
        weights = None
        y = _successes(y, trials, rows)
        potential = find_potential(potential, has_trials=True)
        notes.append("The response is a proportion, so as in R the weights are its trials.")
    if weights is not None:
        notes += _weight_notes(weights, potential, pool)

    names, design = rows.matrix(formula.terms)
    if not names:
        raise InputError(
            f"The formula {formula.text!r} has no coefficients. Add a predictor or `1`."
        )
    model = Regression.of(
        design,
        y,
        potential,
        trials=trials,
        offset=rows.offset,
        weights=weights,
        prior_sd=prior_sd,
        names=names,
        row_labels=rows.labels,
        response_name=formula.response.text,
    )
    moments = pool("pooled", model.moments)
    if not pool.holds_all_rows:  # every file must have the same prior, scaled to all the rows
        model = replace(model, prior=regression_prior(potential, moments, names, prior_sd))
    return model, notes + notes_on_moments(moments, potential, formula.response.text, names)


def notes_on_moments(
    moments: DataMoments, potential: Potential, response: str, names: Sequence[str]
) -> list[str]:
    """On a response that never varies, and on aliased columns."""
    notes = []
    if potential.binary and moments.y_total in (0, moments.rows):
        notes.append(f"The response {response} is the same in every row.")
    return notes + Span.of(moments).notes(names)


def _are_proportions(y: Array, potential: Potential, pool: Pool) -> bool:
    if not potential.has_two_outcomes:
        return False
    has_a_fraction = np.any((y > 0) & (y < 1))
    return bool(pool("max", has_a_fraction))


def _successes(proportions: Array, trials: Array, rows: Rows) -> Array:
    successes = proportions * trials
    is_whole = np.abs(successes - np.round(successes)) <= _WHOLE
    if not is_whole.all():
        i = int(is_whole.argmin())
        raise InputError(
            f"In {rows.labels[i]}, {proportions[i]:g} of {trials[i]:g} trials is no whole number "
            "of successes. Give the counts, as cbind(successes, failures)."
        )
    return np.round(successes)


def _weight_notes(weights: Array, potential: Potential, pool: Pool) -> list[str]:
    """Say what weights mean here, where packages differ on it.

    They agree when the weights are whole numbers and the family has no scale.
    """
    own_fractions = np.sum(weights % 1 != 0)
    rows, total, fractions = pool("sum", [len(weights), weights.sum(), own_fractions])
    if not (fractions or potential.scale_names):
        return []
    return [
        f"Each row counts as many times as its weight, so these {rows:,.0f} count as {total:,.6g}. "
        "That is how brms and Bambi take weights. If they are survey weights, or precisions as in "
        "R's lm, the sds are not those that you want: scale them to a mean of 1 for rough ones."
    ]
