"""refine's rounds: draw, evaluate, scout, judge, refit. The package's docstring maps the parts.

The estimate rests wholly on the subsets' log densities, so the loop ends as soon as one is found
not to fit its draws.
"""

from collections.abc import Callable, Sequence

import numpy as np

from combine.core.errors import InputError, require_count
from combine.core.gaussian import Gaussian
from combine.core.limits import require_room
from combine.inputs.subsets import Subsets
from combine.result.posterior import Posterior
from combine.weighted.refine import mixture, verdict
from combine.weighted.refine.control import skew_correction
from combine.weighted.refine.plan import Plan
from combine.weighted.refine.proposal import Proposal
from combine.weighted.refine.rounds import Pool, Round
from combine.weighted.refine.scouts import Find, Scouts
from combine.weighted.refine.tempering import POINTS_PER_TERM, quadratic_terms

USUAL_POINTS = 4096  # a round costs a message to every subset however small it is
_DEAR_POINTS = 2048  # where evaluations are the whole cost: as many as a usual run of MCMC keeps
_LEAST_POINTS = 512  # a smaller round could hardly reach the ESS that `verdict` asks for
_MOST_GROWTH = 4  # of a round whose fit has stalled, which bounds the memory and the cost
_MOST_POINTS_TO_FIT = 32768  # what a quadratic needs grows as d^2, so its claim has a limit
_MOST_TERMS = 2000  # a larger quadratic is fitted to gradients, where there are any
_GRADIENTS_PER_DIMENSION = 16  # they fit d + 1 terms at a time, so far fewer points are enough

_STEP_FACTOR = 3  # by which a failed move shortens the next, and a good one lengthens it
_LEAST_STEP = 0.1  # a round that still looks worse after so short a step is only noisy
_RECENT = 4  # rounds that a refit learns from. Older ones mostly lie elsewhere, and cost time.


def refine(
    subsets: Subsets,
    *,
    points: int | None = None,
    max_rounds: int = 15,
    smooth: bool = False,
    start: Sequence[Gaussian] | str = "product",
) -> Posterior:
    """Adapt a proposal until its weights are good, and return the best round.

    A round draws points x_i from a proposal q, and weights them by the posterior p = prod_k f_k:

        w_i = p(x_i) / q(x_i).

    The next proposal is the q' that, over the points seen so far, minimises

        KL( q^(1 - b) p^b  ||  q^(1 - b) q'^b ),

    with both sides normalised. The power b is the largest, up to 1, at which the weights w^b leave
    enough points that count. Whatever b is, the loss is zero at q' = p.

    Source: this project's own method. `combine.weighted.refine` describes each step.

    Args:
        subsets: with their log densities.
        points: evaluations in a round. By default as many as a subset has draws, but at least
            4,096, and more in high dimensions. They double, twice at most, if the fit stalls
            before the result is reliable. For a large model in a modelling language the least is
            2,048, and it stops as soon as its means are good to 0.01 sd.
        max_rounds: the most evaluation rounds to use.
        smooth: Pareto-smooth the final weights.
        start: the first proposal, in place of the subsets' Gaussian product: one Gaussian for each
            known mode, on the unbounded scale. `fit` also takes "glm-ep", "laplace" or
            "variational", and then no shard samples at all. "rough" is the Gaussian product of
            draws that are known to be approximate: a log density that does not fit them then gets
            only a caution.

    Returns:
        The points and weights of the best round.

    Raises:
        InputError: if an option is invalid, or a round would not fit in the memory.

    Example:
        The product of N(-1, 1) and N(3, 1) is N(1, 1/2), which lies in the tail of each.

        >>> import combine
        >>> rng = np.random.default_rng(0)
        >>> draws = [rng.normal(mean, 1, (1000, 1)) for mean in (-1, 3)]
        >>> densities = [lambda x: -((x[:, 0] + 1) ** 2) / 2, lambda x: -((x[:, 0] - 3) ** 2) / 2]
        >>> post = combine.merge(draws, "refine", log_densities=densities, rng=0)
        >>> print(post.mean.round(2), post.cov.round(1))
        [1.] [[0.5]]
    """
    modes = _starting_modes(start, subsets.dimension)
    if start == "rough" and subsets.channel:
        subsets.channel.draws_are_rough = True
    if not (subsets.channel and subsets.channel.is_dear):
        return adapt(subsets, modes, points, max_rounds, smooth=smooth)
    return adapt(
        subsets,
        modes,
        points,
        max_rounds,
        smooth=smooth,
        usual_points=_DEAR_POINTS,
        is_enough=verdict.is_precise,
    )


def _starting_modes(start: object, d: int) -> Sequence[Gaussian]:
    """The Gaussians that `start` gives. There are none if it asks for the subsets' product."""
    if isinstance(start, str):
        if start in ("product", "rough"):
            return ()
    elif isinstance(start, Sequence) and all(_is_gaussian(mode, d) for mode in start):
        return start
    raise InputError(f'start must be a list of Gaussians in {d} dimensions, "product" or "rough".')


def _is_gaussian(mode: object, d: int) -> bool:
    return isinstance(mode, Gaussian) and len(mode.mean) == d


def adapt(
    subsets: Subsets,
    modes: Sequence[Gaussian] | Proposal,
    points: int | None,
    max_rounds: int,
    *,
    smooth: bool = False,
    usual_points: int = USUAL_POINTS,
    is_enough: Callable[[Posterior], bool] = lambda posterior: False,
    refit: Callable[[Proposal, Pool, float], tuple[Proposal, float]] = mixture.refit,
) -> Posterior:
    """refine's loop, from a flow at each of `modes`, or else from the subsets' product.

    Args:
        modes: they may also be the whole first proposal.
        usual_points: the least in a round, if `points` is None.
        is_enough: where evaluations are dear, this can end the loop at a reliable round.
        refit: where rounds are dear, one that works harder than `mixture.refit`.
    """
    max_rounds = require_count("max_rounds", max_rounds)
    n = _first_size(subsets, points, usual_points)
    most_points = _MOST_GROWTH * n
    require_room(most_points * subsets.dimension, "a round", "Use fewer `points`.")

    proposal = modes if isinstance(modes, Proposal) else Proposal.of(modes or [subsets.product])
    scouts = Scouts(subsets)
    rounds: list[Round] = []
    base: Round | None = None  # the round whose proposal the next one is fitted from
    step = 1.0  # the share of the fitted move that is taken
    has_new_flows = False  # if so, the next round explores, and may fairly look worse
    for remaining in reversed(range(max_rounds)):
        latest, finds = _evaluate(subsets, proposal, n, scouts, smooth=smooth, is_first=not rounds)
        if latest is not None:
            rounds.append(latest)

        if latest and (base is None or has_new_flows or step < _LEAST_STEP or latest.rivals(base)):
            base = latest
            step = min(1.0, _STEP_FACTOR * step)
        else:
            step /= _STEP_FACTOR  # the move went wrong: take a shorter one from where it started
        assert base is not None

        pool = Pool.of(rounds)
        is_explored = not finds and mixture.is_settled(base.proposal, pool)
        best = verdict.best_of(rounds, pool, is_explored=is_explored)
        if not remaining or subsets.is_contradicted:
            break
        if best.reliable and (is_enough(best) or verdict.is_finished(best, rounds)):
            break

        recent = Pool.of([each for each in rounds if each is base or each in rounds[-_RECENT:]])
        refitted, shrinkage = refit(base.proposal, recent, step)
        scouts.peaks = mixture.peaks(refitted, recent)
        has_stalled = mixture.has_stalled(shrinkage) and base is latest
        if finds:
            is_sound = base.posterior.reliable
            proposal = mixture.with_finds(refitted, scouts, finds, is_sound=is_sound)
        elif not has_stalled:
            proposal = refitted
        elif best.reliable and verdict.is_efficient(best):
            break
        else:
            proposal = mixture.reinforced(refitted, pool)
            if not best.reliable:
                n = min(2 * n, most_points)
        has_new_flows = proposal is not refitted
    return verdict.with_tail_check(best, subsets.names)


def _uses_gradient(subsets: Subsets) -> bool:
    return subsets.has_gradient and quadratic_terms(subsets.dimension) > _MOST_TERMS


def _first_size(subsets: Subsets, points: int | None, usual_points: int) -> int:
    """The points in the first round: as asked, or else enough for a fit and to match the draws."""
    if points is None:
        d = subsets.dimension
        if _uses_gradient(subsets):
            to_fit = _GRADIENTS_PER_DIMENSION * d
        else:
            to_fit = min(POINTS_PER_TERM * quadratic_terms(d), _MOST_POINTS_TO_FIT)
        fewest_draws = min(map(len, subsets.draws))
        points = max(fewest_draws, to_fit, usual_points)
    return require_count("points", points, least=_LEAST_POINTS)


def _evaluate(
    subsets: Subsets, proposal: Proposal, n: int, scouts: Scouts, *, smooth: bool, is_first: bool
) -> tuple[Round | None, list[Find]]:
    """One round at n points, and what its scouts found.

    The round is None if it missed the support. For the first that is an error, which the weights
    raise, since there is no earlier round to go back to.
    """
    points, layout = proposal.draw(n, subsets.rng)
    fresh = Plan(proposal, points, layout, scouts.points(proposal))
    # A run that resumes must use the points that the sites have already been sent.
    plan = Plan.from_arrays(subsets.pinned(fresh.as_arrays()))

    asked = np.vstack([plan.points, plan.scouts])
    if _uses_gradient(subsets):
        answers, gradients = subsets.total_log_density_and_gradient(asked)
        gradient = gradients[: len(plan.points)]
    else:
        answers = subsets.total_log_density(asked)
        gradient = None
    log_target, at_scouts = np.split(answers, [len(plan.points)])
    if log_target.max() == -np.inf and not is_first:
        return None, []

    log_weights = log_target - plan.proposal.log_density(plan.points)
    correction = skew_correction(plan.proposal, plan.points, log_weights, plan.layout)
    posterior = verdict.estimate(plan.points, log_weights + correction, plan.layout, smooth=smooth)
    latest = Round(plan.proposal, log_target, gradient, log_weights, posterior)
    return latest, scouts.finds(plan.scouts, at_scouts, latest)
