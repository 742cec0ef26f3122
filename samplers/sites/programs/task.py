"""A model in a modelling language as a task, and the centre's side of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.names import listed
from combine.result.posterior import Posterior
from samplers.models.programs.density import OnRows, Reference, Sum
from samplers.models.programs.language import Conditioned
from samplers.models.programs.program import Program
from samplers.models.programs.reporting import Report, free_elements, note_on_left_out
from samplers.models.programs.rows import is_equal
from samplers.sites.plain import read_sketches
from samplers.sites.post.letters import Letter
from samplers.sites.programs import wording
from samplers.sites.programs.made_up import Levels, MadeUp
from samplers.sites.programs.rows import ProgramRows, probed, site_data
from samplers.sites.site.guard import Guard
from samplers.sites.task import Agreement, Gathered, Held, Pooled, Task

_TOLERANCE = 1e-6  # between two machines' values of one model, both absolute and relative


class ProgramTask(Task):
    """Stan, PyMC or NumPyro."""

    def __init__(self, program: Program) -> None:
        self._program = program

    @property
    def description(self) -> dict[str, str]:
        program: Any = self._program
        if hasattr(program, "function"):
            code = wording.of_function(program.function)
        else:
            code = wording.of_stan(program._code)
        return {"language": type(program).__name__, "code": code}

    def held(self, data: Any, guard: Guard, encoding: str | None, decimal: str | None) -> Held:
        return ProgramRows(self._program, *site_data(data, encoding, decimal), guard)

    def agreement(self, outlines: Mapping[str, Letter]) -> Agreement:
        """All the levels of each column whose levels the model counts."""
        counted = {name for outline in outlines.values() for name in outline.texts("counted")}
        levels = {}
        have_all = True
        for name in sorted(counted):
            by_site = [outline.part("levels").labels(name) for outline in outlines.values()]
            found = set().union(*by_site)
            if len({isinstance(level, str) for level in found}) > 1:
                raise InputError(
                    f"{name!r} is text at some sites and numbers at others. Have it coded alike."
                )
            levels[name] = sorted(found)
            have_all &= all(own == levels[name] for own in by_site)
        return Agreement({"levels": levels}, changes_nothing=have_all)

    def pooled(self, gathered: Gathered) -> Pooled:
        return _PooledProgram(self._program, gathered)


def made_up_by_site(fits: Mapping[str, Letter]) -> dict[str, MadeUp]:
    """Provided that the sites differ only in their rows."""
    by_site = {site: MadeUp.read(fit.part("made_up")) for site, fit in fits.items()}
    (first, usual), *_ = by_site.items()
    for site, own in by_site.items():
        if own.rows != usual.rows:
            raise InputError(
                f"The rows were taken to be {own.rows} at {site}, but {usual.rows} at {first}. "
                "Have each site name them (--rows), delete its reply, and answer again."
            )
        names = {*own.constants, *usual.constants}
        odd = [n for n in names if not is_equal(own.constants.get(n), usual.constants.get(n))]
        if odd:
            raise InputError(
                f"{site} and {first} differ in {listed(sorted(odd))}, but only the rows may "
                f"differ: {usual.rows}. Have the site at fault correct its data, and answer again."
            )
    return by_site


def require_same_model(model: Conditioned, site: str, probes: Letter) -> None:
    """The text of a function does not show what it calls, nor which libraries run it."""
    theirs = probes.numbers("values", None, None)
    points = probes.numbers("points", len(theirs), None)
    ours = probed(model, points) if points.shape[1] == model.dimension else np.empty(0)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, _TOLERANCE, _TOLERANCE):
        raise InputError(
            f"The model that {site} ran gives other values than the one here, though its text is "
            "the same. Give both the same helper functions, constants and releases of the "
            "libraries. Then have that site delete its reply, and answer again."
        )


class _PooledProgram(Pooled):
    """The model on one site's made-up rows, which gives the prior and the parameters' own scale."""

    def __init__(self, program: Program, gathered: Gathered) -> None:
        agreed = gathered.agreement.part("levels")
        levels: Levels = {name: agreed.labels(name) for name in agreed.content}
        by_site = made_up_by_site(gathered.fits)
        for site, made_up in by_site.items():
            model = OnRows(program, made_up.data(levels)).conditioned
            require_same_model(model, site, gathered.fits[site].part("probes"))

        made_up = by_site[gathered.active[0]]
        reference = Reference(program, made_up.rows, made_up.data(levels))
        self._prior = Sum(reference.prior(1.0))
        self._model = reference.once.conditioned
        self._report = _report(self._model, gathered.fits)
        self.names = self._report.free_names
        self.sketches = read_sketches(gathered.fits, len(self.names))

    def log_prior(self, points: Array) -> Array:
        return self._prior.log_density(points)

    def on_own_scale(self, points: Array) -> Array:
        return self._report.free_values(self._model, points)

    def reported(self, posterior: Posterior, replies: Mapping[str, Letter]) -> Posterior:
        return self._report.in_full(self._model, replace(posterior, log_evidence=None))


def _report(model: Conditioned, fits: Mapping[str, Letter]) -> Report:
    """With the derived quantities that every site found to depend on no row."""
    derived = [
        variable
        for variable in model.derived
        if all(variable.name in fit.texts("derived") for fit in fits.values())
    ]
    left_out = [variable.name for variable in model.derived if variable not in derived]
    return Report(
        model.parameters, tuple(derived), free_elements(model), note_on_left_out(left_out)
    )
