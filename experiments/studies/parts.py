"""What a study is made of, and what Liu's have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from experiments.harness.reference import notes_on, reference
from experiments.harness.trial import MakeProblem, Methods, ShardedProblem, named_rng
from experiments.harness.truth import Truth
from experiments.problems import simulated_probit
from samplers import random_shards
from samplers.models.base import Model

Value = TypeVar("Value")
LIU_METHODS = [
    "consensus",
    "kde",
    "multiple-is",
    "method1",
    "method2",
    "refine",
    "global1",
    "global2",
]


class Prepared(NamedTuple):
    """The maker of problems, notes on their truth, and whether that passed its own checks."""

    make: MakeProblem
    notes: list[str]
    reliable: bool = True


@dataclass(frozen=True, eq=False)
class Part:
    """One experiment, and so one figure. The grid's last axis runs along its panels.

    Attributes:
        prepare: a function of the seed.
        identity: what tells its problems from those of another size or other data.
    """

    name: str
    title: str
    prepare: Callable[[int], Prepared]
    methods: Methods
    grid: Mapping[str, Sequence[Any]]
    trials: int
    identity: Any


def sized(size: str, quick: Value, standard: Value, paper: Value) -> Value:
    return {"quick": quick, "standard": standard, "paper": paper}[size]


def on_fixed_data(model: Model, points: int, seed: int) -> Prepared:
    """Each trial deals the same rows into new shards, so one long run gives the truth for all."""
    post, source = reference(model, named_rng(seed, "truth"), points)
    truth = Truth.of(post)
    return Prepared(
        partial(_dealt, model, truth), notes_on(truth, source, post.failures), post.reliable
    )


def _dealt(
    model: Model, truth: Truth, point: Mapping[str, Any], rng: np.random.Generator
) -> ShardedProblem:
    partition = random_shards(model.rows, point["shards"], rng)
    return ShardedProblem(model, partition, truth, point["draws"], int(rng.integers(2**63)))


def probit_part(
    name: str, title: str, size: str, p: int, methods: Methods, grid: Mapping[str, Sequence[int]]
) -> Part:
    """Liu's section 4.2."""
    rows, points = sized(size, (3000, 2**14), (12_000, 2**18), (12_000, 2**18))
    return Part(
        name, f"{title}, p = {p}, {rows:,} rows", partial(_probit, rows, p, points), methods, grid,
        sized(size, 3, 30, 500), [rows, p, points],
    )  # fmt: skip


def _probit(rows: int, p: int, points: int, seed: int) -> Prepared:
    return on_fixed_data(simulated_probit(rows, p, rng=named_rng(seed, "data")), points, seed)
