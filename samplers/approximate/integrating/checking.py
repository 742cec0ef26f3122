"""How far the error of the integrals moves the posterior of the shared parameters.

Let e(x) be a rule's error in the log posterior. A constant error does no harm. Otherwise, to first
order, it moves the mean of any h(x) by

    Cov(h, e),    which is at most sd(h) sd(e).

A much finer rule shows e at a few probes, which are drawn from the posterior. The h that count are
the parameters and their squares, and so their means and their sds.
"""

from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from combine.core.arrays import Array
from combine.core.picking import evenly_picked
from samplers.approximate.integrating import rules

_LEAST_PROBES = 24  # which give an sd to about a seventh
_PROBES_PER_PARAMETER = 1.5  # more, so that the largest of many correlations is not mere chance
_MOST_PROBES = 512  # for a small problem, whose wide posterior has more room for trouble in a tail
_BUDGET = 1e6  # likelihood terms under the first rule, which buy those further probes


class Integrated(Protocol):
    """A posterior of shared parameters, with `size` nodes in each group's integral."""

    @property
    def size(self) -> int: ...

    def with_size(self, size: int) -> Self: ...

    def log_density(self, points: Array) -> Array: ...

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]: ...


Target = TypeVar("Target", bound=Integrated)


class Checked(NamedTuple):
    """A number of nodes, and the most by which its error moves a mean or an sd, in sds.

    Attributes:
        changes: in the log density at each probe, from the target's own rule to this one.
    """

    size: int
    error: float
    changes: Array


class Probes(NamedTuple):
    """(n, d) points that stand for the posterior, with weights that sum to one."""

    points: Array
    weights: Array

    @classmethod
    def among(
        cls, points: Array, weights: Array, terms: float, rng: np.random.Generator
    ) -> "Probes":
        """Some of a weighted sample. The tails get more than their share, as rules fail there.

        Args:
            terms: the rows times the nodes, which is what a probe costs.
        """
        least = _LEAST_PROBES + _PROBES_PER_PARAMETER * points.shape[1]
        count = int(max(least, min(_BUDGET / terms, _MOST_PROBES)))
        return cls.so_many(count, points, weights, rng)

    @classmethod
    def so_many(
        cls, count: int, points: Array, weights: Array, rng: np.random.Generator
    ) -> "Probes":
        """The same, however much they cost. Some may be repeats."""
        favours = 1 + np.square(_standardised(points, weights)).max(axis=1)
        order = np.argsort(favours)  # so that the picks are spread evenly from the middle outward
        (picks,) = evenly_picked((weights * favours)[None, order], count, rng)
        chosen = order[picks]
        return cls(points[chosen], (1 / favours[chosen]) / np.sum(1 / favours[chosen]))


def fine_enough(target: Integrated, ladder: rules.Ladder, probes: Probes, aim: float) -> Checked:
    """The target's rule, or else each judge in turn, until one's error is below `aim`."""
    values: dict[int, Array] = {}

    def with_nodes(size: int) -> Array:
        if size not in values:
            values[size] = target.with_size(size).log_density(probes.points)
        return values[size]

    size = target.size
    earlier = 0.0
    while True:
        judge = ladder.judge_of(size)
        error = effect_of_errors(probes, with_nodes(size), with_nodes(judge))
        if error < aim or size == ladder.sizes[-1]:
            break
        size = min(judge, ladder.sizes[-1])  # whose values are at hand
        # Once errors are seen to fall as fast as nodes grow, the last gap bounds the judge's own.
        left = error / (rules.FINER - 1)
        if size == judge and rules.FINER * error < earlier < np.inf and left < aim:
            error = left
            break
        earlier = error
    with np.errstate(invalid="ignore"):
        return Checked(size, error, with_nodes(size) - with_nodes(target.size))


def effect_of_errors(probes: Probes, coarse: Array, fine: Array) -> float:
    """The most by which a coarse log density moves a mean or an sd, in sds.

    It is infinite unless the two agree on where the posterior is zero.
    """
    is_possible = fine > -np.inf
    if is_possible.sum() < _LEAST_PROBES / 2 or np.any(is_possible != (coarse > -np.inf)):
        return np.inf
    weights = probes.weights[is_possible] / probes.weights[is_possible].sum()
    errors = coarse[is_possible] - fine[is_possible]
    errors -= weights @ errors

    standard = _standardised(probes.points[is_possible], weights)
    moves_of_means = (weights * errors) @ standard
    moves_of_sds = (weights * errors) @ np.square(standard) / 2
    largest = np.abs([moves_of_means, moves_of_sds]).max()
    # One standard error is added, since so few probes give a covariance only roughly.
    spread = np.sqrt(weights @ np.square(errors))
    return float(min(largest + spread * np.linalg.norm(weights), max(largest, spread)))


def _standardised(points: Array, weights: Array) -> Array:
    deviations = points - weights @ points
    sds = np.sqrt(weights @ np.square(deviations))
    return deviations / np.where(sds > 0, sds, 1)
