"""A model whose shards are files, built without the centre seeing a row.

Each file is first surveyed where it lies. The surveys give the factors' levels and the column
moments behind the default prior, so the result is that of one table holding all the rows.
"""

import glob
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from combine.errors import InputError
from combine.messages import Channel
from combine.names import listed
from samplers.models.base import Grouped, Model
from samplers.models.mixed import MixedRegression
from samplers.models.priors import RegressionPrior, regression_prior
from samplers.models.regression import Regression
from samplers.potentials.moments import DataMoments
from samplers.shards.holding import FileShard

if TYPE_CHECKING:
    from combine.readers.table import Table

Levels = Mapping[str, Sequence[Any]]


def find_files(pattern: str) -> list[str]:
    """A folder's tables, or a glob's matches."""
    pattern = os.path.join(glob.escape(pattern), "*") if os.path.isdir(pattern) else pattern
    return [os.path.abspath(path) for path in glob.glob(pattern) if os.path.isfile(path)]


@dataclass(frozen=True)
class Recipe:
    """How a table becomes a model: by a formula, or by a model's `given`."""

    given: Callable[[Any], Model] | None = None
    formula: Mapping[str, Any] | None = None
    levels: Levels | None = None
    prior: RegressionPrior | None = None

    def build(self, table: "Table") -> tuple[Model, Levels, tuple[str, ...]]:
        if self.given:
            model = self.given(table.frame)
            return model, {}, (*table.notes, *getattr(model, "notes", ()))
        from samplers.models.mixed_formula import model_from_formula

        built = model_from_formula(table.frame, **self.formula or {}, levels=self.levels or {})
        model = _with_prior(built.model, self.prior) if self.prior else built.model
        return model, built.levels, (*table.notes, *built.notes)


def _regression(model: Model) -> Regression | None:
    fixed = model.fixed if isinstance(model, MixedRegression) else model
    return fixed if isinstance(fixed, Regression) else None


def _with_prior(model: Any, prior: RegressionPrior) -> Model:
    if isinstance(model, MixedRegression):
        return replace(model, fixed=replace(model.fixed, prior=prior))
    return replace(model, prior=prior)


@dataclass(frozen=True, eq=False)
class Survey:
    """A file's model without its rows, and what the centre has to know about them."""

    outline: Model
    rows: int
    dropped: int
    levels: Levels
    moments: DataMoments | None
    groups: tuple[str, ...]
    notes: tuple[str, ...]


def _survey(recipe: Recipe, table: "Table") -> Survey:
    model, levels, notes = recipe.build(table)
    moments = fixed.moments if (fixed := _regression(model)) else None
    groups = tuple(set(model.groups.tolist())) if isinstance(model, Grouped) else ()
    return Survey(
        model.prior_alone, model.rows, len(table.frame) - model.rows, levels, moments, groups, notes
    )


@dataclass(frozen=True)
class _Fetch:
    stage: ClassVar[str] = "surveying"

    def answer(self, shard: Survey) -> Survey:
        return shard


def _shard(recipe: Recipe, rows: int, m: int, target: str, table: "Table") -> Model:
    model = recipe.build(table)[0]
    if model.rows != rows:
        raise InputError("the file has changed since this run first read it. Run again.")
    shard = model.shard(slice(None), 1 / m)
    return shard.inflated(m) if target == "inflated" else shard


def file_shards(
    paths: Sequence[str],
    recipe: Recipe,
    target: str,
    connect: Callable[[Sequence[FileShard]], Channel],
    **reading: Any,
) -> tuple[Model, Channel, list[int], list[str]]:
    """The model without rows, a channel to its shards, their sizes, and notes on the files."""
    for path, count in Counter(paths).items():
        if count > 1:
            raise InputError(f"{path} is given {count} times. Give each shard's file once.")

    def surveyed(recipe: Recipe) -> list[Survey]:
        channel = connect([FileShard(path, partial(_survey, recipe), **reading) for path in paths])
        return list(channel.ask([_Fetch()] * len(paths)))

    surveys = surveyed(recipe)
    if any(repr(survey.levels) != repr(surveys[0].levels) for survey in surveys):
        surveys = surveyed(recipe := replace(recipe, levels=_all_levels(surveys, paths)))
    outline = surveys[0].outline
    _check_alike(surveys, paths)
    if (fixed := _regression(outline)) and recipe.formula:
        moments = DataMoments.pooled([survey.moments for survey in surveys if survey.moments])
        sd = recipe.formula["prior_sd"]
        prior = regression_prior(fixed.potential, moments, fixed.coefficient_names, sd)
        outline, recipe = _with_prior(outline, prior), replace(recipe, prior=prior)
    shards = [
        FileShard(path, partial(_shard, recipe, survey.rows, len(paths), target), **reading)
        for path, survey in zip(paths, surveys, strict=True)
    ]
    notes = [
        note if path in note else f"{path}: {note}"
        for path, survey in zip(paths, surveys, strict=True)
        for note in survey.notes
    ]
    if len(notes) > 5:
        dropped = sum(survey.dropped for survey in surveys)
        notes[5:] = [
            f"And {len(notes) - 5:,} more such notes. In all, {dropped:,} rows were dropped."
        ]
    return outline, connect(shards), [survey.rows for survey in surveys], notes


def _all_levels(surveys: Sequence[Survey], paths: Sequence[str]) -> Levels:
    levels: dict[str, Any] = {}
    for name in {name for survey in surveys for name in survey.levels}:
        kinds = [{isinstance(level, str) for level in s.levels.get(name, [0])} for s in surveys]
        if {True} in kinds and {False} in kinds:
            raise InputError(
                f"Column {name!r} is text in {paths[kinds.index({True})]} but numbers in "
                f"{paths[kinds.index({False})]}. Make it the same in all the files."
            )
        levels[name] = np.unique([level for s in surveys for level in s.levels[name]]).tolist()
    return levels


def _check_alike(surveys: Sequence[Survey], paths: Sequence[str]) -> None:
    homes: dict[str, str] = {}
    for survey, path in zip(surveys, paths, strict=True):
        own, first = (
            (*s.outline.names, *getattr(s.outline, "effect_names", ()))
            for s in (survey, surveys[0])
        )
        if own != first:
            odd = listed(sorted(set(own) ^ set(first)))
            raise InputError(
                f"{path} and {paths[0]} give different coefficients ({odd or 'in another order'}). "
                "Name the columns in the formula, and save any computed factor as a column."
            )
        for group in survey.groups:
            if homes.setdefault(group, path) != path:
                raise InputError(
                    f"Group {group!r} is in both {homes[group]} and {path}. Keep each in one file."
                )
