"""A formula as a task, and the agreement on its columns, levels and scaling."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from combine.core.errors import InputError
from samplers.fitting.sources import Formula
from samplers.models.formulas.effects import require_no_covariance_prior, require_usable_effects
from samplers.models.formulas.schema import stored_family
from samplers.models.regression.priors import require_usable_sd
from samplers.potentials import Potential, find_potential
from samplers.sites.formulas.mixed_pooled import PooledMixed
from samplers.sites.formulas.pooled import PooledRegression
from samplers.sites.formulas.pools import (
    NeedsRowValues,
    read_powers,
    require_one_round,
    stored_powers,
)
from samplers.sites.formulas.rows import FormulaRows
from samplers.sites.post.letters import Json, Letter
from samplers.sites.site.guard import Guard
from samplers.sites.task import Agreement, Gathered, Held, Pooled, Task
from samplers.tables.columns import group_label
from samplers.tables.levels import Levels
from samplers.tables.pool import Pool
from samplers.tables.powers import Powers
from samplers.tables.reading import Reading
from samplers.tables.variables import learned_value

_LABELS = {"text", "category"}  # the kinds of column whose levels are text
_CODES = {"code", "numbered category"}  # and those whose levels are numbers
_MADE_UP_ROWS = 20  # on which a formula is tried, enough for any usual polynomial or spline

# Text in quotes or backquotes is kept as it is. Elsewhere, spaces mean nothing.
_SPACE_OUTSIDE_QUOTES = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)|\s+""")


class FormulaTask(Task):
    """All that can be refused without any rows is refused at once, since a round takes days."""

    def __init__(self, source: Formula) -> None:
        self._source = source
        source.check_for_files()
        if source.reading(Reading()).optional is None:
            raise InputError("Over sites, name the formula's columns in place of its dot.")
        self._formula = source.parsed([])
        potential = find_potential(source.family, self._formula.has_trials)
        family = stored_family(potential)
        if family is None:
            raise InputError("Over sites, give one of the named families, or a CustomModel.")
        self._family = family
        if self._formula.effects:
            require_usable_effects(self._formula)
        require_one_round(self._ask_on_made_up_numbers)
        self._require_usable_priors(potential)

    def _ask_on_made_up_numbers(self, pool: Pool) -> None:
        """A term that needs rows' own values is refused. Any other failure may be due to these."""
        values = pd.Series(np.linspace(1, 2, _MADE_UP_ROWS))
        for expression in self._formula.expressions:
            columns = dict.fromkeys(expression.columns, values)
            try:
                learned_value(expression, columns, [""] * len(values), pool)
            except InputError as error:
                if isinstance(error.__cause__, NeedsRowValues):
                    raise

    def _require_usable_priors(self, potential: Potential) -> None:
        source = self._source
        if source.prior_sd is not None:
            require_usable_sd(source.prior_sd)
        if not self._formula.effects:
            require_no_covariance_prior(source.covariance_scale, source.covariance_df)
        elif potential.has_edge(np.ones(1)):
            raise InputError(
                f"The {potential.name} family has a hard edge, which the integrals over the "
                "effects cannot follow. Use a smooth family."
            )

    @property
    def description(self) -> dict[str, str]:
        source = self._source
        compact = _SPACE_OUTSIDE_QUOTES.sub(lambda found: found[1] or "", source.formula)
        given = {
            "formula": compact.replace("~", " ~ ").replace("+", " + "),
            "family": self._family.removesuffix("()"),
            "offset": source.offset,
            "trials": source.trials,
            "weights": source.weights,
        }
        return {key: text for key, text in given.items() if text is not None}

    @property
    def prior(self) -> Json:
        source = self._source
        given = {
            "prior_sd": source.prior_sd,
            "covariance_scale": source.covariance_scale,
            "covariance_df": source.covariance_df,
        }
        try:
            numbers = {
                key: np.array(each, float) for key, each in given.items() if each is not None
            }
        except (TypeError, ValueError) as error:
            raise InputError("covariance_scale and covariance_df must be numbers.") from error
        return {key: str(each.squeeze().tolist()) for key, each in numbers.items()}

    def held(self, data: Any, guard: Guard, encoding: str | None, decimal: str | None) -> Held:
        return FormulaRows(self._source, data, guard, Reading(encoding, decimal))

    def agreement(self, outlines: Mapping[str, Letter]) -> Agreement:
        as_text = _codes_to_read_as_text(outlines)
        own_levels = _levels_by_site(outlines)
        levels = {variable: _pooled(parts, variable) for variable, parts in own_levels.items()}
        powers = _pooled_powers(outlines)
        proportions = {outline.truth("proportions") for outline in outlines.values()}
        content = {
            "text": as_text,
            "levels": levels,
            "powers": [stored_powers(each) for each in powers],
            "proportions": any(proportions),
        }
        # As text, since the level 1 and the level 1.0 give their coefficients different names.
        have_all_levels = all(
            repr(part.in_order(variable)) == repr(levels[variable])
            for variable, parts in own_levels.items()
            for part in parts
        )
        is_idle = have_all_levels and not as_text and not powers and len(proportions) == 1
        return Agreement(content, changes_nothing=is_idle)

    def pooled(self, gathered: Gathered) -> Pooled:
        if self._formula.effects:
            return PooledMixed(self._source, gathered)
        return PooledRegression(self._source, gathered)


def _codes_to_read_as_text(outlines: Mapping[str, Letter]) -> list[str]:
    """The factors that are numbers at some sites and text at others. Other mixtures are refused."""
    as_text = []
    for column in next(iter(outlines.values())).part("kinds").content:
        kinds = {site: outline.part("kinds").text(column) for site, outline in outlines.items()}
        found = set(kinds.values())
        if len(found) == 1 or found <= _LABELS or found <= _CODES:
            continue
        if found == {"text", "date"}:  # a format without dates holds them as text
            continue
        if not found <= _LABELS | _CODES:
            by_kind = [
                f"{kind} at {', '.join(site for site in kinds if kinds[site] == kind)}"
                for kind in sorted(found)
            ]
            raise InputError(
                f"Column {column!r} is {', but '.join(by_kind)}. Have the sites code it alike. One "
                "that changes its data answers round 1 again."
            )
        as_text.append(column)
    return as_text


def _levels_by_site(outlines: Mapping[str, Letter]) -> dict[str, list[Levels]]:
    by_variable: dict[str, list[Levels]] = {}
    for outline in outlines.values():
        for variable in outline.part("levels").content:
            by_variable.setdefault(variable, [])
    for outline in outlines.values():
        for variable, parts in by_variable.items():
            own = outline.part("levels").part(variable)
            parts.append(Levels(frozenset(own.labels("found")), tuple(own.labels("order"))))
    return by_variable


def _pooled(parts: list[Levels], variable: str) -> list[Any]:
    """The levels in order, of the type that they would have in one table."""
    types = {type(level) for part in parts for level in part.found}
    if len(types) > 1:
        convert = group_label if str in types else float
        parts = [
            Levels(frozenset(map(convert, part.found)), tuple(map(convert, part.order)))
            for part in parts
        ]
    return Levels.pooled(parts).in_order(variable)


def _pooled_powers(outlines: Mapping[str, Letter]) -> list[Powers]:
    by_site = {
        site: [read_powers(part) for part in outline.parts("powers")]
        for site, outline in outlines.items()
    }
    first, *_ = by_site
    for site, own in by_site.items():
        if [each.sums.shape for each in own] != [each.sums.shape for each in by_site[first]]:
            raise InputError(
                f"The formula takes different steps at {site} and at {first}. Simplify it."
            )
    return [Powers.pooled(parts) for parts in zip(*by_site.values(), strict=True)]
