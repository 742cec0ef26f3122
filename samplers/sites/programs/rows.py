"""A site's data under a model in a modelling language, and the site's limits on them."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from os import PathLike, fspath
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from samplers.models.programs import splitting
from samplers.models.programs.data import DataFile, read_data
from samplers.models.programs.density import Reference
from samplers.models.programs.language import Conditioned, Data, RejectedData
from samplers.models.programs.model import ProgramModel
from samplers.models.programs.program import Program
from samplers.models.programs.rows import Rows, guesses
from samplers.models.programs.survey import Survey, surveyed
from samplers.sites.plain import PlainLikelihood
from samplers.sites.post.letters import Json, Letter
from samplers.sites.programs.levels import factors_in
from samplers.sites.programs.made_up import Levels, MadeUp, as_array, candidates
from samplers.sites.site.guard import Guard, Refusal
from samplers.sites.task import Held, Likelihood

_PROBES = 4  # points at which two models are compared. Any difference shows at nearly every point.


def site_data(data: Any, encoding: str | None, decimal: str | None) -> tuple[Any, list[str]]:
    """A file's content and the notes on reading it, or data that are no file as they are."""
    if not isinstance(data, str | PathLike):
        return data, []
    file = DataFile(fspath(data), encoding, decimal)
    return file.content, list(file.notes)


def digest_of(data: Data) -> bytes:
    """The same for the same entries."""
    digest = hashlib.sha256()
    for name in sorted(data):
        array = as_array(data[name])
        is_numbers = array.dtype.kind in "biuf"
        digest.update(
            array.astype("<f4").tobytes() if is_numbers else repr(array.tolist()).encode()
        )
    return digest.digest()


def require_limits(rows: Rows, data: Data, guard: Guard) -> None:
    """On each column. Text is taken for a factor."""
    for name, axis in rows.axes.items():
        for column in Rows({name: axis}).columns({name: as_array(data[name])}):
            if column.dtype.kind in "biuf":
                guard.require_varied(repr(name), column.astype(float))
            else:
                guard.require_common(repr(name), column)


def require_small(constants: Data, parameters: int) -> None:
    """An entry that is not split goes whole to the centre, so it must not be a second table."""
    for name, value in constants.items():
        if max(np.shape(value), default=0) > parameters:
            raise Refusal(
                f"The entry {name!r} is not among the rows, so it would be sent whole. It is "
                "longer than the model has parameters, so it may hold people's values. Write it "
                "into the model, or leave it out."
            )


class ProgramRows(Held):
    """The entries that the model reads."""

    def __init__(self, program: Program, data: Any, notes: list[str], guard: Guard) -> None:
        self._program = program
        self._guard = guard
        self._data = program._selected(read_data(data))
        self.notes = notes
        self.digest = digest_of(self._data)

    @cached_property
    def _own_survey(self) -> Survey:
        survey = surveyed(self._program, self._data, guesses(self._data, self._program.rows))
        require_limits(survey.reference.rows, self._data, self._guard)
        return survey

    @property
    def rows(self) -> int:  # type: ignore[override]
        return self._own_survey.reference.rows.count(self._data)

    @cached_property
    def _factors(self) -> tuple[Levels, list[str]]:
        """The levels that the centre may need, and the columns whose levels the model counts.

        One level alone cannot show whether it is counted, so that is sent too.
        """
        survey = self._own_survey
        found = factors_in(survey.reference, self._data, _near_mode(survey))
        for name in [*found.counted, *found.indexing]:
            self._guard.require_common(repr(name), self._data[name])
        levels = found.levels.items()
        needed = {name: own for name, own in levels if name in found.counted or len(own) == 1}
        return needed, found.counted

    def outline(self) -> tuple[Json, Likelihood | None]:
        levels, counted = self._factors
        own = self._likelihood(self._own_survey, {name: levels[name] for name in counted})
        return {"levels": levels, "counted": counted}, own

    def under(self, agreement: Letter) -> Likelihood:
        """Where the model counts levels, it is given made-up rows with all of them too."""
        _ = self._factors  # which holds them to the limits
        agreed = agreement.part("levels")
        levels = {name: agreed.labels(name) for name in agreed.content}
        rows = self._own_survey.reference.rows
        if not levels:
            return self._likelihood(self._own_survey, levels)
        if not set(levels) <= set(rows.axes):
            raise agreement.fault("has levels for an entry that is not among the rows")

        made_up = next(candidates(rows, self._data, self._guard.min_rows))
        with_every_level = rows.joined([self._data, made_up.data(levels)])
        return self._likelihood(surveyed(self._program, with_every_level, [rows]), levels)

    def _likelihood(self, survey: Survey, levels: Levels) -> Likelihood:
        model = ProgramModel.of(survey, self._data)
        self._guard.require_rows(model.rows, len(model.names))
        if survey.pilot.has_copies:
            raise InputError(
                "The posterior has copies that differ only in the labels of its components, so "
                "each site might mean another by the same name. Order the components in the model."
            )
        return _ProgramLikelihood(model, levels, self._guard)


def _near_mode(survey: Survey) -> Array:
    mode = survey.pilot.modes[0]
    return mode.sample(_PROBES, np.random.default_rng(0))


def probed(model: Conditioned, points: Array) -> Array:
    """For each point, the log density and then every parameter's value on its own scale."""
    values = model.constrain(points, [variable.name for variable in model.parameters])
    columns = [each.reshape(len(points), -1) for each in values.values()]
    return np.column_stack([model.log_density_and_gradient(points)[0], *columns])


class _ProgramLikelihood(PlainLikelihood):
    """Its fit has the made-up rows, and the model's values on them."""

    model: ProgramModel

    def __init__(self, model: ProgramModel, levels: Levels, guard: Guard) -> None:
        super().__init__(model)
        self._levels = levels
        self._guard = guard

    def fit(self, rng: np.random.Generator) -> Json:
        survey = self.model.survey
        points = _near_mode(survey)
        made_up, model = next(self._usable(points), (None, None))
        if made_up is None or model is None:
            raise InputError(
                "The centre holds no data, so it runs the model on made-up rows of typical values. "
                "But the model fails on those, or has other parameters or another prior there. "
                "Give it every size as an entry, and let it take any rows."
            )
        require_small(made_up.constants, len(self.names))
        return {
            **super().fit(rng),
            "made_up": made_up.stored(),
            "derived": [variable.name for variable in survey.report.derived],
            "probes": {"points": points.tolist(), "values": probed(model, points).tolist()},
        }

    def _usable(self, points: Array) -> Iterator[tuple[MadeUp, Conditioned]]:
        """The made-up rows on which the model has the same parameters and the same prior."""
        real = self.model.survey.reference
        for made_up in candidates(real.rows, self.model.data, self._guard.min_rows):
            reference = Reference(real.language, real.rows, made_up.data(self._levels))
            try:
                model = reference.once.conditioned
                is_same = model.parameters == real.once.conditioned.parameters
                if is_same and splitting.is_constant(
                    [*reference.prior(1), *real.prior(-1)], points
                ):
                    yield made_up, model
            except RejectedData:
                continue
