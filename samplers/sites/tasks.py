"""The task for each kind of model that can be fitted over sites."""

from typing import Any

from combine.core.errors import InputError
from samplers.fitting.sources import Formula, source_of
from samplers.models.custom import CustomModel
from samplers.models.programs.program import Program
from samplers.sites.task import Task


def task_of(model: Any, **of_formula: Any) -> Task:
    """From `fit`'s arguments. Each kind is imported only if it is used."""
    source = source_of(None, model, **of_formula)
    if isinstance(source, Formula):
        from samplers.sites.formulas.task import FormulaTask

        return FormulaTask(source)
    if isinstance(model, CustomModel):
        from samplers.sites.programs.custom import CustomTask

        return CustomTask(model)
    if isinstance(model, Program) and model.group is None:
        from samplers.sites.programs.task import ProgramTask

        return ProgramTask(model)
    raise InputError(
        "Over sites, groups need a formula with (... | group). A model of your own can have a "
        "parameter for each site, if it is given without `group`."
    )
