"""A `CustomModel` as a task. Its prior needs no rows, and it has no levels to agree on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from combine.inputs.readers.frames import is_frame
from samplers.models.base import Model, Unbounded
from samplers.models.custom import CustomModel
from samplers.models.programs.data import read_data
from samplers.models.programs.rows import Rows
from samplers.sites.plain import PlainLikelihood, PlainPooled
from samplers.sites.post.letters import Json, Letter
from samplers.sites.programs import wording
from samplers.sites.programs.rows import digest_of, require_limits, site_data
from samplers.sites.site.guard import Guard
from samplers.sites.task import Agreement, Gathered, Held, Likelihood, Pooled, Task


class CustomTask(Task):
    """The prior is the centre's alone, so only the likelihood has to be the same."""

    def __init__(self, spec: CustomModel) -> None:
        self._spec = spec
        self._prior = spec.given(np.empty(0))

    @property
    def description(self) -> dict[str, str]:
        bounds = Unbounded(self._prior).bounds
        return {
            "names": ", ".join(self._prior.names),
            "bounds": f"{bounds.lower.tolist()} to {bounds.upper.tolist()}",
            "code": wording.of_function(self._spec.log_likelihood),
        }

    @property
    def prior(self) -> Json:
        return {"code": wording.of_function(self._spec.log_prior)}

    def held(self, data: Any, guard: Guard, encoding: str | None, decimal: str | None) -> Held:
        content, notes = site_data(data, encoding, decimal)
        return _CustomRows(self._spec.given(content), content, notes, guard)

    def agreement(self, outlines: Mapping[str, Letter]) -> Agreement:
        return Agreement({}, changes_nothing=True)

    def pooled(self, gathered: Gathered) -> Pooled:
        return PlainPooled(self._prior, gathered.fits)


class _CustomRows(Held):
    """Nothing shows which columns the functions read, so only the numeric ones meet the limits."""

    def __init__(self, model: Model, data: Any, notes: list[str], guard: Guard) -> None:
        entries = read_data(data if is_frame(data) or isinstance(data, Mapping) else {"data": data})
        self._model = model
        self.rows = model.rows
        self.digest = digest_of(entries)
        self.notes = notes
        guard.require_rows(model.rows, len(model.names))
        arrays = {name: np.asarray(value) for name, value in entries.items()}
        numeric = [name for name, each in arrays.items() if each.ndim and each.dtype.kind in "biuf"]
        require_limits(Rows(dict.fromkeys(numeric, 0)), arrays, guard)

    def outline(self) -> tuple[Json, Likelihood | None]:
        return {}, PlainLikelihood(self._model)

    def under(self, agreement: Letter) -> Likelihood:
        return PlainLikelihood(self._model)
