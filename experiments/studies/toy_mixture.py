"""Liu's Figure 1: two mixtures of Gaussians, whose draws and product are exact."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from combine import Posterior, merge
from combine.messages import Channel
from experiments.harness.trial import Entry
from experiments.harness.truth import Truth
from experiments.studies.parts import LIU_METHODS, Part, Prepared, sized
from samplers import toy_mixtures


class ToyProblem:
    def __init__(self, point: Mapping[str, Any], rng: np.random.Generator) -> None:
        first, second = toy_mixtures(point["sigma"], rng)
        product = first * second
        self.truth = Truth.exact(product.mean, product.variance)
        self._parts = {False: [first, second], True: [product]}
        self._draws = {
            whole: [part.sample(point["draws"], rng) for part in parts]
            for whole, parts in self._parts.items()
        }

    def prepare(self, entry: Entry) -> float:
        return 0.0

    def solve(self, entry: Entry, rng: np.random.Generator) -> tuple[Posterior, int]:
        parts, draws = self._parts[entry.method.whole_data], self._draws[entry.method.whole_data]
        channel = Channel(parts, [f"subset {k}" for k in range(len(parts))])
        post = merge(draws, entry.method, log_densities=channel, rng=rng, **entry.options)
        return post, channel.evaluations


def _prepare(seed: int) -> Prepared:
    return Prepared(ToyProblem, ["Each trial has new mixtures, and the truth is exact."])


def parts(size: str, data_dir: Path | None) -> list[Part]:
    draws = sized(size, [100, 1000], [100, 1000, 10_000], [100, 300, 1000, 3000, 10_000])
    sigmas = sized(size, [0.5, 2, 10], [0.5, 1, 2, 5, 10], [0.5, 1, 2, 3, 5, 7, 10])
    grids: dict[str, Any] = {
        "draws": {"sigma": [0.5, 10], "draws": draws},
        "sigma": {"draws": [1000], "sigma": sigmas},
    }
    return [
        Part(
            name,
            f"Liu's toy mixture, by {name}",
            _prepare,
            LIU_METHODS,
            grid,
            sized(size, 5, 500, 500),
            "toy",
        )
        for name, grid in grids.items()
    ]
