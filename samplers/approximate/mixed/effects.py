"""Each group's effects: their summaries, and draws of them given the other parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import gammaincinv, ndtri

from combine.arrays import Array
from combine.effects import lower_triangle
from combine.names import in_natural_order
from combine.reports import Local
from samplers.approximate.mixed.precision import Conditionals
from samplers.models.covariance import elements, free_at, roots_at
from samplers.models.mixed import MixedRegression

_TAILS = np.array([0.025, 0.975])[:, None, None]


def constrained(model: MixedRegression, free: Array) -> Array:
    """Points on the unbounded scale, as values of `model.names`."""
    p, d = len(model.fixed.coefficient_names), len(model.fixed.names)
    roots = roots_at(free[:, d:], len(model.effect_names))[0]
    return np.hstack([free[:, :p], model.fixed.potential.scale_at(free[:, p:d]), elements(roots)])


def roots_of(model: MixedRegression, points: Array) -> Array:
    """The Cholesky factor of each point's Sigma."""
    q = len(model.effect_names)
    matrices = np.empty((len(points), q, q))
    rows, columns = lower_triangle(q)
    matrices[:, rows, columns] = matrices[:, columns, rows] = points[:, -len(rows) :]
    return np.linalg.cholesky(matrices * (1 + 1e-12 * np.eye(q)))


def unconstrained(model: MixedRegression, points: Array) -> Array:
    p, d = len(model.fixed.coefficient_names), len(model.fixed.names)
    scales = np.log(points[:, p:d]) if model.limits else points[:, p:d]
    return np.hstack([points[:, :p], scales, free_at(roots_of(model, points))])


def natural_order(groups: Sequence[str]) -> np.ndarray:
    """The positions that put the shards' groups in the order of the whole model's."""
    places = {group: k for k, group in enumerate(groups)}
    return np.array([places[group] for group in in_natural_order(sorted(groups))])


def summaries(
    groups: Sequence[str], names: tuple[str, ...], mean: Array, sd: Array, skew: Array | None = None
) -> Local:
    """Intervals are those of the Gaussian, or of the shifted gamma, with these moments."""
    ends, order = ndtri(_TAILS), natural_order(groups)
    if skew is not None:
        size = np.clip(np.abs(skew), 1e-3, 2)
        tails = np.where(skew < 0, 1 - _TAILS, _TAILS)
        ends = np.where(skew < 0, -1, 1) * (gammaincinv(4 / size**2, tails) * size / 2 - 2 / size)
    columns = (mean, sd, *(mean + sd * ends))
    return Local(tuple(groups[k] for k in order), names, *(values[order] for values in columns))


@dataclass(frozen=True, eq=False)
class EffectSampler:
    """Draws given the other parameters, for a model that has its rows.

    Attributes:
        conditionals: EP-S's, in the model's order. If `exact`, they are only guides.
    """

    conditionals: Conditionals
    exact: bool

    def of(self, groups: np.ndarray | slice) -> "EffectSampler":
        return replace(self, conditionals=self.conditionals.at(groups))

    def draws(self, model: MixedRegression, points: Array, seed: int) -> Array:
        """(points, groups, q), at values of `model.names`."""
        from samplers.approximate.mixed.integrals import DrawEffects

        free = unconstrained(model, points)
        if self.exact:
            return DrawEffects(self.conditionals, free, seed).answer(model)
        shifts = self.conditionals.shifts(free[:, : len(model.fixed.names)])
        roots = np.linalg.inv(np.linalg.cholesky(self.conditionals.precision)).mT
        standard = np.einsum("gji,ngj->ngi", roots, shifts)
        standard += np.random.default_rng(seed).standard_normal(shifts.shape)
        return np.einsum("gij,ngj->ngi", roots, standard)


@dataclass(frozen=True, eq=False)
class Draw:
    """Ask a shard for its groups' effects at each point."""

    stage: ClassVar[str] = "drawing effects"
    sampler: EffectSampler
    points: Array
    seed: int

    def answer(self, shard: MixedRegression) -> Array:
        return self.sampler.draws(shard, self.points, self.seed)
