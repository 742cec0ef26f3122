"""The default for a regression with one mode: the least work that gives a checked answer.

Sampling the shards finds where the posterior lies, and any other modes. Where the log posterior is
concave, Newton's method does both at a hundredth of the cost. So the work goes up in three steps,
and each is taken only if the one before fails its checks:

1. With many rows, the log posterior is very nearly a cubic. A few hundred gradients determine that,
   and it weights the points. Exact values at some of them measure the error that this leaves.
2. refine starts at the mode, and the shards evaluate every point.
3. The shards sample, and refine starts from their draws. That is the caller's to do.
"""

from dataclasses import dataclass, replace

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.inputs.subsets import Subsets
from combine.methods import METHODS
from combine.result.posterior import Posterior
from combine.result.reports import NO_SAMPLER, ShardReport
from combine.weighted.refine import verdict
from combine.weighted.refine.loop import USUAL_POINTS, adapt
from combine.weighted.refine.proposal import Proposal
from combine.weighted.refine.unsampled import stand_ins
from samplers.approximate.integrating.checking import Probes, effect_of_errors
from samplers.approximate.sketches.making import MOST_FOR_CHANGE, sketched_over
from samplers.models.base import Model, Unbounded
from samplers.shards.partition import Partition
from samplers.shards.placing import Shards

_ROWS_PER_SHARD = 4000  # with fewer, a message to a thread costs as much as its work
_MOST_SHARDS = 8  # so that 2, 4 or 8 workers finish together. The result cannot depend on those.

_LEAST_ROWS_FOR_CUBIC = 2000  # with fewer it seldom fits, and every point costs little anyway
_PROBES = 96  # which measure an error to a tenth of its spread
_MOST_ERROR = 0.007  # in sds, of any mean or sd: half the standard error from 5,000 draws
_MOST_UNDERWEIGHT = 0.5  # in the log of one probe's weight, which shows a tail that is too light

_MOST_ROUNDS = 4  # from the mode. A posterior that needs more is hard, and gets the full treatment.


def in_runs(rows: int) -> Partition:
    """Consecutive rows, since shards that only evaluate need not be alike."""
    count = min(2 ** int(np.log2(max(rows / _ROWS_PER_SHARD, 1))), _MOST_SHARDS)
    return {f"shard {k}": run for k, run in enumerate(np.array_split(np.arange(rows), count))}


def suits(model: Model) -> bool:
    """Whether Newton's method has found its only mode."""
    potentials = model.potentials
    is_regression = model.has_density and potentials and model.rows > 0
    if not (is_regression and all(each.suits_newton for each in potentials)):
        return False
    return model.modes_known and not model.rival_modes


def quickly(shards: Shards, rng: np.random.Generator) -> Posterior | None:
    """By the first two steps, or None if neither gives a result that will do."""
    from samplers.shards.threads import one_blas_thread

    model = shards.model
    (mode,) = model.approximations(rng)
    subsets = stand_ins(mode, shards.channel, model.names, Unbounded(model).bounds, rng)

    def from_mode(subsets: Subsets) -> Posterior:
        may_be_cubic = model.rows >= _LEAST_ROWS_FOR_CUBIC and len(mode.mean) <= MOST_FOR_CHANGE
        if may_be_cubic and (found := _by_cubic(subsets, mode)):
            return found
        return adapt(subsets, [mode], None, _MOST_ROUNDS, is_enough=verdict.is_precise)

    method = replace(METHODS["refine"], function=from_mode)
    with one_blas_thread():  # the centre's matrices are small, and the shards need the cores
        posterior = method.run(subsets, {})
    if not _will_do(posterior):
        return None
    return replace(shards.annotate(posterior, method), shards=_reports(shards, posterior))


def _will_do(posterior: Posterior) -> bool:
    """A reliable result may still be less accurate than NUTS's, and is then worth more work."""
    return posterior.reliable and verdict.is_precise(posterior)


@dataclass(frozen=True, eq=False)
class _Whole:
    """The subsets' log posterior as one density. Each evaluation is a round."""

    subsets: Subsets

    def log_density(self, points: Array) -> Array:
        return self.subsets.total_log_density(points)

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.subsets.total_log_density_and_gradient(points)


def _by_cubic(subsets: Subsets, mode: Gaussian) -> Posterior | None:
    """Points weighted by a sketch of the log posterior, if exact values bear it out."""
    rng = subsets.rng
    sketch = sketched_over(_Whole(subsets), mode, rng)
    if sketch is None:
        return None
    proposal = Proposal.of([sketch.gaussian])
    points, layout = proposal.draw(USUAL_POINTS, rng)
    heights = sketch.along_lines(points)
    found = verdict.estimate(points, heights - proposal.log_density(points), layout, smooth=False)
    if not _will_do(found):
        return None

    probes = Probes.so_many(_PROBES, points, found.weights, rng)
    exact = subsets.total_log_density(probes.points)
    sketched = sketch.along_lines(probes.points)
    error = effect_of_errors(probes, sketched, exact)
    shortfalls = exact - sketched
    if not (error < _MOST_ERROR and shortfalls.max() - np.median(shortfalls) < _MOST_UNDERWEIGHT):
        return None
    return replace(found, error_floor=tuple(np.hypot(found.mcse / found.sd, error).tolist()))


def _reports(shards: Shards, posterior: Posterior) -> tuple[ShardReport, ...]:
    """No shard has draws of its own, so R-hat and ESS are those of the points that they share.

    R-hat compares the scrambles, as it would chains: the variance of all, over that within one.
    """
    between = len(posterior.layout.sizes) * np.max(posterior.mcse / posterior.sd) ** 2
    rhat = float(np.sqrt(1 + between))
    return tuple(
        ShardReport(label, rows, NO_SAMPLER, rhat, posterior.ess, divergences=0)
        for label, rows in zip(shards.channel.labels, shards.sizes, strict=True)
    )
