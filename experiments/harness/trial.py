"""One trial: every method on the same problem, and on the same subset draws."""

import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from combine import InputError, Method, Posterior
from combine.methods import Combiner, find_method
from experiments.harness.truth import Truth
from experiments.pipeline import combine_shards, samples_shards
from samplers.models.base import Model
from samplers.shards.partition import Partition, unsplit
from samplers.shards.placing import Backend, Shards, place_shards
from samplers.shards.sampling import SampledShards

Record = dict[str, Any]
Choice = str | Method | Combiner
Methods = Sequence[Choice] | Mapping[str, Choice | tuple[Choice, Mapping[str, Any]]]
"""Names or functions; or, by label, each perhaps with its options."""


class Entry(NamedTuple):
    label: str
    method: Method
    options: Mapping[str, Any]


def entries(methods: Methods) -> list[Entry]:
    if isinstance(methods, str) or callable(methods) or not methods:
        raise InputError('Give the methods as a list, such as ["consensus", "refine"].')
    pairs = methods.items() if isinstance(methods, Mapping) else [(None, m) for m in methods]
    found: dict[str, Entry] = {}
    for label, given in pairs:
        choice, options = given if isinstance(given, tuple) else (given, {})
        row = find_method(choice, has_log_densities=True)
        row.check_options(options)
        if (label := str(label or row.name)) in found:
            raise InputError(f"{label} is given twice. Give the methods as a dict, by label.")
        found[label] = Entry(label, row, dict(options))
    return list(found.values())


def named_rng(*keys: int | str) -> np.random.Generator:
    """A stream that depends on these names alone, and not on what else is run."""
    return np.random.default_rng(
        [zlib.crc32(k.encode()) if isinstance(k, str) else k for k in keys]
    )


class Problem(Protocol):
    """One data set at one point of the grid."""

    @property
    def truth(self) -> Truth: ...

    def prepare(self, entry: Entry) -> float:
        """Make any draws that the method shares with others. Returns the seconds they took."""

    def solve(self, entry: Entry, rng: np.random.Generator) -> tuple[Posterior, int]:
        """The result, and how many times one shard's likelihood was evaluated at one point."""


@dataclass(eq=False)
class ShardedProblem:
    """A model in shards. Those are sampled once for each target that a method asks for."""

    model: Model
    partition: Partition
    truth: Truth
    draws: int
    seed: int
    _ready: dict[str, tuple[Shards, float]] = field(default_factory=dict)

    def _shards(self, entry: Entry) -> tuple[Shards, float]:
        row, sampled = entry.method, samples_shards(entry.method, entry.options)
        self.model.require_suited(row)
        if (key := f"{row.whole_data} {row.target} {sampled}") not in self._ready:
            began = time.perf_counter()
            parts = unsplit(self.model.rows) if row.whole_data else self.partition
            shards = place_shards(
                self.model, parts, Backend(1), draws=self.draws, target=row.target
            )
            shards = SampledShards.of(shards, named_rng(self.seed, key)) if sampled else shards
            self._ready[key] = shards, time.perf_counter() - began
        return self._ready[key]

    def prepare(self, entry: Entry) -> float:
        return self._shards(entry)[1]

    def solve(self, entry: Entry, rng: np.random.Generator) -> tuple[Posterior, int]:
        shards = self._shards(entry)[0]
        before = shards.channel.evaluations
        posterior = combine_shards(shards, entry.method, rng=rng, **entry.options)
        return posterior, max(posterior.evaluations, shards.channel.evaluations - before)


MakeProblem = Callable[[Mapping[str, Any], np.random.Generator], Problem]


def run_trial(
    make: MakeProblem, point: Record, methods: Sequence[Entry], seed: int
) -> list[Record]:
    """A method that raises is recorded as failed, with its message."""
    problem, records = make(point, named_rng(seed, "problem")), []
    for entry in methods:
        try:
            measured = _measured(problem, entry, named_rng(seed, "method", entry.label))
        except Exception as error:
            measured = {"status": "failed", "note": f"{type(error).__name__}: {error}"}
        records.append({"method": entry.label, **measured})
    return records


def _measured(problem: Problem, entry: Entry, rng: np.random.Generator) -> Record:
    sampling, began = problem.prepare(entry), time.perf_counter()
    post, evaluations = problem.solve(entry, rng)
    seconds = time.perf_counter() - began
    return {
        "status": post.summary().status.lower(), **problem.truth.score(post, rng),
        "ess": float(post.ess), "pareto_k": float(np.array(post.pareto_k, float)),
        "seconds": sampling + seconds, "sampling_seconds": sampling, "rounds": int(post.rounds),
        "bytes": int(post.bytes_moved), "evaluations": int(evaluations), **problem.truth.floors,
        "note": next(iter(post.warnings), ""),
    }  # fmt: skip
