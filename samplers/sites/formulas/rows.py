"""A site's table under a formula, and the site's limits on it."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from combine.core.errors import InputError
from combine.core.gaussian import Gaussian
from combine.inputs.readers.frames import as_frame
from samplers.approximate.integrating.bound import climbed
from samplers.approximate.sketches.making import at_peak
from samplers.fitting.sources import Formula
from samplers.models.base import ImproperPosterior, Unbounded
from samplers.models.formulas.building import FormulaModel, model_from_formula
from samplers.models.regression.model import Regression
from samplers.potentials import find_potential
from samplers.sites.formulas.mixed_site import MixedLikelihood
from samplers.sites.formulas.pooled import stored_fit
from samplers.sites.formulas.pools import Agreed, Noting, require_one_round
from samplers.sites.plain import PlainLikelihood
from samplers.sites.post.letters import Json, Letter
from samplers.sites.site.guard import Guard
from samplers.sites.task import Held, Likelihood
from samplers.tables.columns import complete_rows
from samplers.tables.design import Rows, learn_design
from samplers.tables.factors import Factor
from samplers.tables.pool import Pool
from samplers.tables.reading import Reading
from samplers.tables.terms import variables

# Where Newton's method cannot find a mode, EP does so on this many rows. It is slow on many more.
_PILOT_ROWS = 2000


class FormulaRows(Held):
    """The complete rows of a table, or of a file."""

    def __init__(self, source: Formula, data: Any, guard: Guard, usual: Reading) -> None:
        self._source = source
        self._guard = guard
        self.notes = []
        if isinstance(data, str | PathLike):
            read = source.reading(usual).whole(data)
            data = read.frame
            self.notes += read.notes
        whole = as_frame(data)
        self._formula = source.parsed(list(map(str, whole.columns)))

        table, notes = complete_rows(whole, self._formula.columns)
        self.notes += notes
        self._dropped = len(whole) - len(table)
        if source.weights:  # a row without weight must not count toward the limits
            table = table[table[source.weights] != 0]
        self._table = table[self._formula.columns]
        self.rows = len(table)
        guard.require_rows(self.rows, parameters=0)
        self.digest = _digest(self._table)

    def outline(self) -> tuple[Json, Likelihood | None]:
        noted = Noting()
        built = None
        try:
            built = self._built(noted)
        except InputError as error:
            noted = Noting()
            rows = self._rows(noted)
            if not self._may_lack_a_level(rows, noted):
                raise
            self._require_limits(rows)
            self.notes.append(
                "This site cannot build the model by itself. That is no fault if it only lacks a "
                f"level that the others have. Otherwise, mend this before replying: {error}"
            )
        own = self._likelihood(built) if built else None
        if noted.powers:
            require_one_round(self._rows)
        return {"dropped": self._dropped, **noted.stored()}, None if noted.powers else own

    def under(self, agreement: Letter) -> Likelihood:
        return self._likelihood(self._built(Agreed(agreement)))

    def _built(self, pool: Pool) -> FormulaModel:
        return model_from_formula(self._table, **vars(self._source), pool=pool)

    def _rows(self, pool: Pool) -> Rows:
        potential = find_potential(self._source.family, self._formula.has_trials)
        rows, _ = learn_design(self._formula, self._table, potential.has_two_outcomes, pool)
        return rows

    def _may_lack_a_level(self, rows: Rows, noted: Noting) -> bool:
        """Whether the response has a single label, or the factors cannot be coded."""
        formula = self._formula
        outcomes = noted.levels.get(formula.response.text)
        if outcomes and len(outcomes.found) == 1:
            return True
        try:
            for terms in [formula.terms, *(effects.terms for effects in formula.effects)]:
                rows.matrix(terms)
        except InputError:
            return bool(noted.levels)
        return False

    def _likelihood(self, built: FormulaModel) -> Likelihood:
        model = built.model
        self._require_limits(built.rows)
        self._guard.require_rows(self.rows, len(model.names))
        designs = [(model.fixed.coefficient_names, model.fixed.design)]
        if self._formula.effects:
            designs.append((model.effect_names, model.slopes))
        for names, design in designs:
            for name, column in zip(names, design.T, strict=True):
                self._guard.require_varied(repr(name), column)
        if model.fixed.y.ndim == 2:
            successes, trials = model.fixed.y.T
            self._guard.require_varied("the number of failures", trials - successes)

        if self._formula.effects:
            return MixedLikelihood(model, built.predictor.designer)
        return _RegressionLikelihood(built)

    def _require_limits(self, rows: Rows) -> None:
        """On every column and variable, and on the cells of each interaction."""
        for name, column in self._table.items():
            if column.dtype.kind in "biuf" and name not in self._formula.grouping:
                self._guard.require_varied(repr(name), column.to_numpy(float))

        factors = {}
        for text, value in rows.values.items():
            if isinstance(value, Factor):
                factors[text] = value.values
                self._guard.require_common(repr(text), value.values)
                continue
            for column in np.asarray(value).reshape(self.rows, -1).T:
                self._guard.require_varied(repr(text), column)
            if value.ndim == 1 and np.all((value == value.min()) | (value == value.max())):
                factors[text] = value

        terms = [*self._formula.terms]
        terms += [term for effects in self._formula.effects for term in effects.terms]
        for term in terms:
            crossed = [each.text for each in variables([term]) if each.text in factors]
            if len(crossed) > 1:
                name = repr(":".join(crossed))
                self._guard.require_common(name, *(factors[text] for text in crossed))


def _digest(table: pd.DataFrame) -> bytes:
    """The same for the same rows, in any order and from any format."""
    numbers = [name for name in table if table[name].dtype.kind in "biuf"]
    rounded = table.astype(dict.fromkeys(numbers, "float32"))
    return str(pd.util.hash_pandas_object(rounded, index=False).to_numpy().sum()).encode()


class _RegressionLikelihood(PlainLikelihood):
    """Its fit has what the centre needs to make the prior."""

    model: Regression

    def __init__(self, built: FormulaModel) -> None:
        super().__init__(built.model)
        self._designer = built.predictor.designer

    def fit(self, rng: np.random.Generator) -> Json:
        return {**super().fit(rng), **stored_fit(self.model, self._designer)}

    def own_modes(self, rng: np.random.Generator) -> Sequence[Gaussian]:
        model = self.model
        if model.potential.suits_newton or not model.has_gradient:
            return _modes(model, rng)
        posterior = Unbounded(model)
        if model.rows <= _PILOT_ROWS:
            fits = _modes(model, rng)
        else:
            pilot = model.shard(np.sort(rng.choice(model.rows, _PILOT_ROWS, replace=False)), 1.0)
            fits = [climbed(posterior, mode, rng).fit for mode in _modes(pilot, rng)]
        return [at_peak(posterior, fit) for fit in fits] if model.potential.smooth else fits


def _modes(model: Regression, rng: np.random.Generator) -> Sequence[Gaussian]:
    """One site's rows may fit exactly though all the sites' do not."""
    try:
        return model.approximations(rng)
    except ImproperPosterior as error:
        if error.stand_in is None:
            raise
        return [error.stand_in]
