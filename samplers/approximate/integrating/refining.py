"""refine on a posterior whose groups are integrated out, with a check on the integrals.

1. A rough rule is chosen. It is enough for fitting the proposal, which may take several rounds.
   With many groups, the roughest will do once a plane has taken out most of its error.
2. refine runs on the posterior under that rule.
3. Nodes are added until a much finer rule, at draws from that result, would hardly move it.
4. If any were added, the last round's points are weighted again under the new rule.

What error is left goes into the standard errors. If it is large, the result is unreliable.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.core.transforms import Bounds
from combine.result.posterior import Posterior
from combine.transport.messages import Channel
from combine.weighted.refine import verdict
from combine.weighted.refine.loop import adapt
from combine.weighted.refine.unsampled import stand_ins
from samplers.approximate.integrating import correcting
from samplers.approximate.integrating.checking import (
    Checked,
    Integrated,
    Probes,
    fine_enough,
)
from samplers.approximate.integrating.rules import Ladder

# How far the integrals' error may move a mean or an sd, in sds.
AIM = 0.03
_ROUGH_AIM = 0.15  # weighting again then costs only a few percent of the ESS
_MOST_ERROR = 2 * AIM  # where no more nodes can be had. The probes may miss as much again.
_ROUNDING = 1e-12  # what is left where the rule and the weights are both exact

_SD_ERROR = 0.02  # the typical relative error of the sds at which refine may stop
_MOST_SD_ERROR = 0.05  # a larger one reaches an sd's second digit, and earns a caution
_MOST_SOUND_ROUNDS = 3  # with few groups, a variance's tails are too heavy for more to settle it
_LEAST_VARIANCE = 1e-300  # keeps a relative error finite when all the weight is on one point

_BUDGET = 5e7  # likelihood terms in a round, which small problems spend on more points
# Whatever they cost, a round needs some points for each parameter to reach the ESS that refine
# asks for. Where that is too few, refine doubles them.
_POINTS_PER_PARAMETER = 128
_LEAST_POINTS = 512
_MOST_DEAR_POINTS = 2048
_MOST_POINTS = 8192  # more would slow the centre's refits, which the budget does not count


@dataclass(frozen=True, eq=False)
class Refining:
    """How to refine one model's posterior.

    Attributes:
        cost: the likelihood terms in one node of every group. For most models that is the rows.
        ladder: the rules that may be used.
        points, max_rounds: as for refine.
        own_scale: takes (n, d) points to the values that the user will see.
        least_points: in a round, if `points` is not given.
    """

    names: tuple[str, ...]
    cost: int
    ladder: Ladder
    points: int | None
    max_rounds: int
    rng: np.random.Generator
    own_scale: Callable[[Array], Array] = np.asarray
    least_points: int = 0

    def rough_size(self, target: Integrated, spread: Gaussian) -> int:
        """The nodes that will do for finding the posterior, if it lies about there."""
        return fine_enough(target, self.ladder, self._probes_of(spread, target), _ROUGH_AIM).size

    def plane(self, target: Integrated, spread: Gaussian) -> correcting.Regression | None:
        """If a plane makes the target's own rule do for that, however large its error is."""
        if target.size == self.ladder.sizes[-1]:
            return None
        judge = target.with_size(self.ladder.judge_of(target.size))
        return correcting.plane_to(judge, target, self._probes_of(spread, target).points)

    def _probes_of(self, spread: Gaussian, target: Integrated) -> Probes:
        points = spread.sample(_LEAST_POINTS, self.rng)
        weights = np.full(len(points), 1 / len(points))
        return Probes.among(points, weights, self.cost * target.size, self.rng)

    def run(
        self,
        target: Integrated,
        modes: Sequence[Gaussian],
        plane: correcting.Regression | None = None,
    ) -> tuple[Posterior, Checked]:
        """The posterior of the target's points, from a rough rule, and the rule that it ends on."""
        while True:
            found = self._adapted(target, modes, plane)
            probes = Probes.among(found.draws, found.weights, self.cost * target.size, self.rng)
            # A result that has failed anyway is not worth the dearest rules.
            aim = AIM if found.reliable else _ROUGH_AIM
            checked = fine_enough(target, self.ladder, probes, aim)
            if checked.size == target.size and plane is None:
                return found, checked

            changes = correcting.changes(found, target, probes, checked, self.rng)
            checked = checked._replace(error=float(np.hypot(checked.error, changes.error)))
            already = plane(found.draws) if plane else 0
            again = _reweighted(found, changes.values - already)
            if again.reliable or not found.reliable:
                return again, checked
            target = target.with_size(checked.size)  # it has moved too far for these points
            plane = None

    def _adapted(
        self, target: Integrated, modes: Sequence[Gaussian], plane: correcting.Regression | None
    ) -> Posterior:
        """Run refine, with the whole integrated posterior as its one subset."""
        needed = np.clip(_POINTS_PER_PARAMETER * len(self.names), _LEAST_POINTS, _MOST_DEAR_POINTS)
        needed = max(needed, self.least_points)
        affordable = np.clip(_BUDGET / self.cost / target.size, needed, _MOST_POINTS)
        usual_points = 2 ** int(np.log2(affordable))  # Sobol points are most even in powers of two
        density = correcting.Tilted(target, plane) if plane else target
        channel = Channel([density], ["the integrated posterior"], has_gradient=plane is None)
        subsets = stand_ins(modes[0], channel, self.names, Bounds.named({}, self.names), self.rng)
        return adapt(
            subsets,
            modes,
            self.points,
            self.max_rounds,
            usual_points=usual_points,
            is_enough=self._stopping_rule(),
        )

    def _stopping_rule(self) -> Callable[[Posterior], bool]:
        """A test of each reliable round in turn: are its sds precise, or have enough been tried?"""
        sound_rounds = itertools.count(1)

        def is_enough(found: Posterior) -> bool:
            errors = _sd_errors(found, self.own_scale(found.draws))
            typical_error = np.sqrt(np.mean(errors**2))
            if typical_error < _SD_ERROR and errors.max() < 2 * _SD_ERROR:
                return True
            if verdict.is_efficient(found) and errors.max() < _MOST_SD_ERROR:
                return True  # a better proposal would not help
            return next(sound_rounds) >= _MOST_SOUND_ROUNDS

        return is_enough


def _reweighted(found: Posterior, changes: Array) -> Posterior:
    """The same points, as an importance sample of the posterior under a finer rule."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(found.weights) + changes
    again = verdict.estimate(found.draws, log_weights, found.layout, smooth=False)
    return again if found.reliable else replace(again, failures=found.failures)


def _sd_errors(posterior: Posterior, values: Array) -> Array:
    """The relative standard error of each column's sd, which is half that of its variance."""
    squares = np.square(values - posterior.weights @ values)
    variance, error = posterior.layout.estimate(squares, posterior.weights)
    return error / np.maximum(variance, _LEAST_VARIANCE) / 2


def judged(posterior: Posterior, values: Array, checked: Checked, remedy: str) -> Posterior:
    """With the integrals' error in its standard errors, and a failure if that is large.

    Args:
        values: its draws on the scale that the user will see, where tails may be heavier.
    """
    if np.isfinite(checked.error):
        own = posterior.mcse / np.maximum(posterior.sd, _LEAST_VARIANCE)
        floor = np.hypot(own, max(checked.error, _ROUNDING))
        posterior = replace(posterior, error_floor=tuple(floor.tolist()))
    posterior = replace(posterior, checked=True)

    if not checked.error < _MOST_ERROR:
        rough = (
            f"With {checked.size:,} nodes, the integrals over the groups' effects still move the "
            f"result by about {checked.error:.2g} sd. {remedy}"
        )
        return posterior.noting(failures=[rough])
    errors = _sd_errors(posterior, values)
    if posterior.reliable and errors.max() > _MOST_SD_ERROR:
        heavy = (
            f"Heavy tails leave the sd of {posterior.names[errors.argmax()]!r} uncertain by "
            f"{errors.max():.0%} or more. Read its quantiles."
        )
        return posterior.noting(cautions=[heavy])
    return posterior
