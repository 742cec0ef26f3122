"""The ways in which a user can say what the model is, and how each makes one from a table.

A formula and each class of model have a `Source`. All that follows works with a source, and does
not ask which kind it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from combine.core.errors import InputError
from combine.core.names import listed
from combine.inputs.readers.frames import as_frame
from combine.result.posterior import Posterior
from combine.transport.messages import Channel
from samplers.fitting.prior_influence import prior_cautions
from samplers.models.base import Model
from samplers.models.custom import CustomModel
from samplers.models.hierarchical import Groups, HierarchicalModel
from samplers.models.linear import LinearModel
from samplers.models.mixed.model import MixedRegression
from samplers.models.programs.data import read_data
from samplers.models.programs.groups import parts
from samplers.models.programs.groups.model import GroupedProgram
from samplers.models.programs.parts import file_part
from samplers.models.programs.program import Program
from samplers.potentials import Potential
from samplers.tables.random_terms import has_random_term

if TYPE_CHECKING:
    from samplers.tables import terms
    from samplers.tables.pool import Pool
    from samplers.tables.reading import Reading

_GIVEN_WEIGHTS = "(weights)"  # the column that holds weights given as numbers


@dataclass(frozen=True, eq=False)
class Built:
    """A model with its data.

    Attributes:
        table: the rows that went into it, in its order.
        notes: on what was assumed or left out.
        predictor: for `Posterior.predict`, if it can predict.
    """

    model: Model
    table: Any = None
    notes: tuple[str, ...] = ()
    predictor: Any = None


class Source(ABC):
    """A model before it has any data."""

    reads_json: ClassVar[bool] = False
    """Whether its data may be in Stan's JSON, which is no table."""

    earlier_default: ClassVar[str | None] = None
    """As for its `Model`."""

    @abstractmethod
    def build(self, table: Any, also_needs: Sequence[str] = ()) -> Built:
        """The model of a whole table. `also_needs` are further columns that each row must have."""

    def build_part(self, frame: Any, columns: Sequence[str], pool: "Pool") -> Built:
        """The model of one file of several. `columns` are the first file's, in its order."""
        return self.build(frame)

    @property
    def default_method(self) -> str:
        return Model.default_method

    def reading(self, usual: "Reading") -> "Reading":
        """How to read a table for it."""
        return usual

    def check_for_files(self) -> None:
        """Refuse what makes sense for one table alone."""
        return

    def check_files(self, columns_by_path: Mapping[str, Sequence[str]]) -> None:
        """Refuse files that would give different models."""
        return

    def check_parts(self, models: Sequence[Model], paths: Sequence[str]) -> None:
        """The same, once each file has built its model. These have none of the rows."""
        return

    def notes_on_groups(self, model: Model, groups: Sequence[str]) -> list[str]:
        """On the names of all the files' groups, of which each file saw only its own."""
        return []

    def cautions(self, model: Model, channel: Channel, posterior: Posterior) -> list[str]:
        """What a finished fit shows about the model. It may send the shards messages."""
        return []


@dataclass(frozen=True, eq=False)
class Formula(Source):
    """The fields are `fit`'s arguments of the same names."""

    formula: str
    family: str | Potential
    offset: str | None = None
    trials: str | None = None
    weights: Any = None
    prior_sd: float | None = None
    covariance_scale: Any = None
    covariance_df: float | None = None

    def build(self, table: Any, also_needs: Sequence[str] = ()) -> Built:
        frame = as_frame(table)
        for name in ("offset", "trials"):  # new rows need these too, so they must have a name
            if name not in self._named_columns:
                raise InputError(
                    f"Put the {name} in the table, and give `{name}` the column's name."
                )
        if "weights" in self._named_columns:
            return self._built(frame, also_needs=also_needs)

        if np.shape(self.weights) != (len(frame),):
            raise InputError(
                f"`weights` has shape {np.shape(self.weights)}. Give a column's name, or one "
                f"number for each of the {len(frame):,} rows."
            )
        frame = frame.assign(**{_GIVEN_WEIGHTS: np.asarray(self.weights)})
        return replace(self, weights=_GIVEN_WEIGHTS)._built(frame, also_needs=also_needs)

    def build_part(self, frame: Any, columns: Sequence[str], pool: "Pool") -> Built:
        """With the columns in one order, a dot in the formula means the same in each file."""
        return self._built(frame[list(columns)], pool=pool)

    def _built(self, frame: Any, **context: Any) -> Built:
        from samplers.models.formulas.building import (
            model_from_formula,  # imports pandas and formulaic
        )

        made = model_from_formula(frame, **vars(self), **context)
        return Built(made.model, made.table, made.notes, made.predictor)

    def parsed(self, available: Sequence[str]) -> "terms.Formula":
        """Its parts, for a table with those columns."""
        from samplers.tables import terms  # imports formulaic

        return terms.parse(self.formula, available, **self._named_columns)

    @property
    def _row_arguments(self) -> dict[str, Any]:
        return {"offset": self.offset, "trials": self.trials, "weights": self.weights}

    @property
    def _named_columns(self) -> dict[str, str | None]:
        """Those of the above that are left out or name a column, and are not the values."""
        arguments = self._row_arguments.items()
        return {name: given for name, given in arguments if isinstance(given, str | None)}

    @property
    def default_method(self) -> str:
        return default_method_of_formula(self.formula)

    def reading(self, usual: "Reading") -> "Reading":
        return usual.for_formula(self.formula, **self._named_columns)

    def check_for_files(self) -> None:
        if len(self._named_columns) < len(self._row_arguments):
            raise InputError("With files, give offset, trials and weights as the names of columns.")

    def check_files(self, columns_by_path: Mapping[str, Sequence[str]]) -> None:
        first, *_ = columns_by_path
        for path, columns in columns_by_path.items():
            if odd := set(columns) ^ set(columns_by_path[first]):
                raise InputError(
                    f"{path} and {first} have different columns ({listed(sorted(odd))}). "
                    "Give them the same ones, or name the columns in the formula."
                )

    def notes_on_groups(self, model: Any, groups: Sequence[str]) -> list[str]:
        from samplers.tables.columns import look_alikes

        return look_alikes(model.grouping, groups) if groups else []

    def cautions(self, model: Any, channel: Channel, posterior: Posterior) -> list[str]:
        return prior_cautions(model, channel, posterior)


def default_method_of_formula(formula: str) -> str:
    """It is known from the text, before any table is read."""
    return MixedRegression.default_method if has_random_term(formula) else Model.default_method


@dataclass(frozen=True, eq=False)
class _Custom(Source):
    """The user's own likelihood and prior."""

    spec: CustomModel

    def build(self, table: Any, also_needs: Sequence[str] = ()) -> Built:
        """Missing values are the user's own business, so no row is dropped."""
        return Built(self.spec.given(table), table)


@dataclass(frozen=True, eq=False)
class _Hierarchical(Source):
    """The user's own model of groups, which names the columns that it reads."""

    earlier_default: ClassVar[str | None] = Groups.earlier_default

    spec: HierarchicalModel

    def build(self, table: Any, also_needs: Sequence[str] = ()) -> Built:
        groups = self.spec.given(table)
        return Built(groups, groups.table, groups.notes)

    @property
    def default_method(self) -> str:
        return Groups.default_method

    def reading(self, usual: "Reading") -> "Reading":
        needed = (*self.spec.columns, self.spec.group, *usual.required)
        return replace(usual, required=needed, optional=frozenset(), labels=(self.spec.group,))


@dataclass(frozen=True, eq=False)
class _SelfContained(Source):
    """A model that holds its own rows."""

    model: Model

    def build(self, table: Any, also_needs: Sequence[str] = ()) -> Built:
        return Built(self.model)


@dataclass(frozen=True, eq=False)
class _Program(Source):
    """A model in Stan, PyMC or NumPyro."""

    reads_json: ClassVar[bool] = True

    spec: Program

    def build(self, table: Any, also_needs: Sequence[str] = ()) -> Built:
        """No row is dropped, since the model may treat a missing value itself."""
        data = read_data(table)
        model = self.spec.given(data)
        if isinstance(model, GroupedProgram):
            return Built(model, model.columns_of(data, also_needs))
        return Built(model, data)

    @property
    def default_method(self) -> str:
        return self.spec.default_method

    def build_part(self, frame: Any, columns: Sequence[str], pool: "Pool") -> Built:
        """Each file of groups is surveyed by itself, and `check_parts` compares them."""
        if self.spec.group is None:
            return Built(file_part(self.spec, frame, pool))
        model: Any = self.spec.given(frame)
        return Built(parts.with_rows(model))

    def check_parts(self, models: Sequence[Any], paths: Sequence[str]) -> None:
        if self.spec.group is not None:
            parts.require_alike(models, paths)


_SOURCES: Mapping[type, Any] = {
    Program: _Program,
    CustomModel: _Custom,
    HierarchicalModel: _Hierarchical,
    LinearModel: _SelfContained,
}
"""Each class that users may give as their model, with its kind of source."""

FORMULA_ARGUMENTS = tuple(field.name for field in fields(Formula))


def source_of(table: Any, model: Any, **of_formula: Any) -> Source:
    """From `fit`'s arguments, which are checked against one another."""
    if isinstance(table, LinearModel) and model is None:
        model = table
    elif isinstance(table, LinearModel) or isinstance(model, LinearModel):
        raise InputError("A LinearModel holds its own rows. Give it alone: fit(model, ...).")

    if model is None:
        if of_formula["formula"] is None or of_formula["family"] is None:
            raise InputError(
                'Give a formula and a family, as in fit(table, "y ~ x", family="probit"), or a '
                '`model`. For a linear regression, the family is "gaussian".'
            )
        return Formula(**of_formula)

    if any(given is not None for given in of_formula.values()):
        raise InputError(
            "`model` replaces formula, family, offset, trials, weights and the priors. Remove "
            "those."
        )
    for kind, source in _SOURCES.items():
        if isinstance(model, kind):
            return source(model)
    raise InputError(
        "Wrap your model as StanModel(path), PyMCModel(function) or NumPyroModel(function), or "
        "your functions as model=CustomModel(log_likelihood, log_prior, names)."
    )
