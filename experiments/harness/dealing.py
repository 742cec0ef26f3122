"""Problems on fixed data. Each trial deals the same rows afresh, so one truth serves them all."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.harness.trial import ShardedProblem
from experiments.harness.truth import Truth
from samplers.models.base import Grouped, Model
from samplers.shards.partition import Partition, random_groups, random_shards


@dataclass(frozen=True, eq=False)
class Dealer:
    """`shards` and `draws` hold where the grid has no such axis. A `fixed` partition is kept."""

    model: Model
    truth: Truth
    shards: int = 1
    draws: int = 2000
    fixed: Partition | None = None

    def __call__(self, point: Mapping[str, Any], rng: np.random.Generator) -> ShardedProblem:
        model, count = self.model, point.get("shards", self.shards)
        partition = self.fixed or (
            random_groups(model.spans, count, rng)
            if isinstance(model, Grouped)
            else random_shards(model.rows, count, rng)
        )
        draws = point.get("draws", self.draws)
        return ShardedProblem(model, partition, self.truth, draws, int(rng.integers(2**63)))


@dataclass(frozen=True, eq=False)
class Cases:
    """Several data sets, each under its values on the grid's `axes`."""

    axes: tuple[str, ...]
    dealers: Mapping[tuple[Any, ...], Dealer]

    def at(self, point: Mapping[str, Any]) -> Dealer:
        return self.dealers[tuple(point[axis] for axis in self.axes)]

    def __call__(self, point: Mapping[str, Any], rng: np.random.Generator) -> ShardedProblem:
        return self.at(point)(point, rng)
