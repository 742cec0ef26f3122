"""Whether to trust a round, which round to return, and when to stop.

refine can always ask for another round, so it holds itself to more than ESS and Pareto k.
"""

from collections.abc import Sequence

import numpy as np

from combine.core.arrays import Array
from combine.result.layout import Layout
from combine.result.posterior import Posterior
from combine.weighted.refine.proposal import GOOD_EFFICIENCY
from combine.weighted.refine.rounds import Pool, Round

_REMEDY = "Raise `max_rounds` or `points`, use a tighter prior, or reparametrise the model."

_LEAST_ESS = 400  # means good to 0.05 sd
# A poor proposal can miss a funnel's neck with a healthy k, however many points it draws. So a
# round also needs this ratio of ESS to points.
_LEAST_EFFICIENCY = 0.3
_HEAVY_K = 0.5  # above this Pareto k, the weights' variance is infinite
_LEAST_EFFICIENCY_IF_HEAVY = 0.5  # the ESS then flatters them, so more of it is asked for
_MOST_SD_ERROR = 0.06  # relative. A Gaussian's at the least ESS is 0.035, so more shows a tail.
_MOST_MISSED = 0.02  # of a variance, which would move its sd by 1%
_MOST_KURTOSIS = 100  # a Gaussian's is 3. Far above that, a few points decide the variance.

_NEARLY_BEST = 0.9  # of the highest ESS. A later proposal has seen more, so it wins a near tie.
_ACCURATE = 1e-3  # squared error of the means, over that of as many independent draws
_PRECISE = 0.01  # in sds, for every mean: what 10,000 independent draws would give
_PATIENCE = 4  # rounds without a gain, since a new flow takes a few to pay off
_GAIN = 1.1  # the factor in efficiency that counts as one, and not as noise


def efficiency(posterior: Posterior) -> float:
    """The ESS as a share of the points."""
    return posterior.ess / len(posterior.draws)


def is_efficient(posterior: Posterior) -> bool:
    """Whether even a perfect proposal would gain little."""
    return efficiency(posterior) > GOOD_EFFICIENCY


def is_heavy(posterior: Posterior) -> bool:
    """Whether its weights have so heavy a tail that their variance is infinite."""
    assert posterior.pareto_k is not None
    return posterior.pareto_k > _HEAVY_K


def is_precise(posterior: Posterior) -> bool:
    """Whether it is good enough to stop at, where another round would be dear."""
    return is_efficient(posterior) and bool(np.all(posterior.mcse < _PRECISE * posterior.sd))


def estimate(points: Array, log_weights: Array, layout: Layout, *, smooth: bool) -> Posterior:
    """One round's posterior, judged on its own."""
    posterior = Posterior.weighted(
        points, log_weights, smooth=smooth, layout=layout, remedy=_REMEDY, least_ess=_LEAST_ESS
    )
    if not posterior.reliable:
        return posterior
    least_efficiency = _LEAST_EFFICIENCY_IF_HEAVY if is_heavy(posterior) else _LEAST_EFFICIENCY
    if efficiency(posterior) < least_efficiency:
        return posterior.noting(
            failures=[
                f"The proposal fits the posterior poorly: its ESS is {efficiency(posterior):.0%} "
                f"of its points, so it may be missing a tail. {_REMEDY}"
            ]
        )
    squares = np.square((points - posterior.mean) / posterior.sd)
    _, variance_errors = layout.estimate(squares, posterior.weights)
    sd_error = variance_errors.max() / 2  # an sd has half the relative error of its variance
    if sd_error > _MOST_SD_ERROR:
        return posterior.noting(
            failures=[f"Heavy tails leave an sd uncertain by {sd_error:.0%}. {_REMEDY}"]
        )
    return posterior


def best_of(rounds: Sequence[Round], pool: Pool, *, is_explored: bool) -> Posterior:
    """The latest round, unless an earlier one is clearly better, held to what all of them saw.

    `is_explored` says that the scouts found nothing new, and that every flow's mass is known.
    """
    candidates = []
    for each in rounds:
        posterior = each.posterior
        if posterior.reliable and pool.mass_missed_by(each) > _MOST_MISSED:
            missed = f"Other rounds found posterior mass that the best one misses. {_REMEDY}"
            posterior = posterior.noting(failures=[missed])
        candidates.append(posterior)
    sound = [posterior for posterior in candidates if posterior.reliable] or candidates
    most_ess = max(posterior.ess for posterior in sound)
    nearly_best = [posterior for posterior in sound if posterior.ess >= _NEARLY_BEST * most_ess]
    best = nearly_best[-1]
    if best.reliable and not is_explored:
        unexplored = f"The posterior has further modes whose mass is not yet known. {_REMEDY}"
        return best.noting(failures=[unexplored])
    return best


def is_finished(best: Posterior, rounds: Sequence[Round]) -> bool:
    """The result is accurate enough for any use, or the last few rounds have gained nothing."""
    error = len(best.draws) * np.mean(np.square(best.mcse / best.sd))
    if error < _ACCURATE and is_efficient(best):
        return True
    history = [efficiency(each.posterior) for each in rounds]
    earlier = history[:-_PATIENCE]
    if not earlier:
        return False
    return max(history) < _GAIN * max(earlier)


def with_tail_check(posterior: Posterior, names: Sequence[str]) -> Posterior:
    """A variance that lives far out in a tail comes out too small, and so does its error."""
    if not posterior.reliable:
        return posterior
    kurtosis = posterior.expect(lambda x: ((x - posterior.mean) / posterior.sd) ** 4)
    if kurtosis.max() < _MOST_KURTOSIS:
        return posterior
    return posterior.noting(
        failures=[
            f"{names[int(kurtosis.argmax())]!r} has tails too heavy for its sd to be estimated "
            f"(kurtosis over {kurtosis.max():.0f}). Read its quantiles, or reparametrise it."
        ]
    )
