"""Where the centre asks next. Its own time is cheap, and a round is dear.

So it rehearses: it runs refine to the end on the sum of the sites' sketches, and sends points from
the proposal that did best. If the real answers fail refine's checks, it refits to those several
times over, and adds flows at once, where refine would wait a round for each.
"""

from collections.abc import Callable, Mapping

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.gaussian import Gaussian, qr_root
from combine.core.transforms import Bounds
from combine.inputs.subsets import Subsets
from combine.result.posterior import Posterior
from combine.transport.messages import Channel
from combine.weighted.refine import mixture, verdict
from combine.weighted.refine.loop import adapt
from combine.weighted.refine.plan import Plan
from combine.weighted.refine.proposal import GOOD_EFFICIENCY, Proposal
from combine.weighted.refine.rounds import Pool
from combine.weighted.refine.unsampled import stand_in_draws, stand_ins
from samplers.sites.post.rounds import Rounds
from samplers.sites.task import Pooled

LogDensity = Callable[[Array], Array]

_REHEARSED_ROUNDS = 12  # a funnel takes about ten, and each is slower than the last
_LEAST_EFFICIENCY = 0.05  # of a rehearsal. With less, the sketches may have no peak at all.
_SETTLED_EFFICIENCY = 0.8  # of a rehearsed round. A perfect proposal's is about 0.9.

_REFITS = 3  # to the real answers, since each is held to a trust region


class Proposer:
    """Gives refine its first proposal, and each later one."""

    def __init__(self, pooled: Pooled, rounds: Rounds, channel: Channel) -> None:
        self._pooled = pooled
        self._rounds = rounds
        self._channel = channel
        self._seed = rounds.folder.seed

    def refined(self, points: int, max_rounds: int) -> Posterior:
        """The first reliable round, or else the best."""
        return adapt(
            self._subsets(),
            self._sent() or self._first(),
            points,
            max_rounds,
            is_enough=lambda posterior: True,
            refit=self._refit,
        )

    def _rng(self) -> np.random.Generator:
        """A stream for the round that comes next, so a replay need not repeat the earlier ones."""
        return np.random.default_rng([self._seed, len(self._rounds.done)])

    def _subsets(self) -> Subsets:
        """Draws about each site's own modes tell refine's scouts where to look."""
        rng = np.random.default_rng(self._seed)
        names = self._pooled.names
        modes = [self._pooled.modes(site) for site in self._channel.labels]
        sampled = [np.vstack([stand_in_draws(mode, rng) for mode in own]) for own in modes]
        return Subsets(
            sampled=tuple(sampled),
            fits=tuple(Gaussian.fit(draws) for draws in sampled),
            names=names,
            labels=self._channel.labels,
            bounds=Bounds.named({}, names),
            rng=rng,
            channel=self._channel,
        )

    def _sent(self) -> Proposal | None:
        plan = self._rounds.upcoming_plan()
        return Plan.from_arrays(plan).proposal if plan else None

    def _sketched(self, points: Array) -> Array:
        """The log posterior, if the sketches were right."""
        return self._pooled.log_prior(points) + self._pooled.sketched(self._rounds.active, points)

    def _first(self) -> Proposal:
        """Rehearse from products of the sites' own modes: one for each of the site with most."""
        modes = [self._pooled.modes(site) for site in self._rounds.active]
        starts = []
        for mode in max(modes, key=len):
            starts.append(Gaussian.product([_nearest(own, mode) for own in modes]))
        start = Proposal.of(starts)
        return self._rehearsed(self._sketched, start) or start

    def _refit(self, proposal: Proposal, pool: Pool, step: float) -> tuple[Proposal, float]:
        """In `mixture.refit`'s place. It never reports a stall, so no round grows."""
        return self._sent() or self._next(proposal, pool, step), 0.0

    def _next(self, proposal: Proposal, pool: Pool, step: float) -> Proposal:
        if self._rounds.sites_of(len(self._rounds.done)) != self._rounds.active:
            return self._first()  # a site has left, so the posterior is elsewhere
        for _ in range(_REFITS):
            proposal, shrinkage = mixture.refit(proposal, pool, step)
            if mixture.has_stalled(shrinkage) and _efficiency(proposal, pool) < GOOD_EFFICIENCY:
                proposal, _ = mixture.refit(mixture.reinforced(proposal, pool), pool, step)
        return proposal

    def _rehearsed(self, log_density: LogDensity, start: Proposal) -> Proposal | None:
        """The proposal of refine's best round on that density. None if it found no footing."""
        names = self._pooled.names
        stage = _Stage(log_density)
        flow = start.flows[0]
        near = Gaussian(flow.centre, qr_root(flow.axes.T))
        subsets = stand_ins(near, stage, names, Bounds.named({}, names), self._rng())
        try:
            best = adapt(subsets, start, None, _REHEARSED_ROUNDS, is_enough=_is_settled)
        except InputError:  # the prior rules out every point, which the real round will report
            return None
        if verdict.efficiency(best) < _LEAST_EFFICIENCY:
            return None
        return next(
            plan.proposal for plan in stage.plans if np.array_equal(plan.points[0], best.draws[0])
        )


def _is_settled(posterior: Posterior) -> bool:
    """Whether a rehearsed round passed with room to spare."""
    return verdict.efficiency(posterior) > _SETTLED_EFFICIENCY and not verdict.is_heavy(posterior)


def _efficiency(proposal: Proposal, pool: Pool) -> float:
    """The ESS over the points that it would have: one over the integral of p^2 / q."""
    log_total = np.logaddexp.reduce(pool.log_target - pool.log_source)
    strain = 2 * pool.log_target - pool.log_source - proposal.log_density(pool.points)
    return float(np.exp(2 * log_total - np.logaddexp.reduce(strain)) / len(strain))


def _nearest(modes: list[Gaussian], to: Gaussian) -> Gaussian:
    return min(modes, key=lambda mode: float(np.linalg.norm(to.whiten(mode.mean))))


class _Stage(Channel):
    """One subset that is a given density. It keeps the plan of each round."""

    def __init__(self, log_density: LogDensity) -> None:
        super().__init__([self], ["the sketches"])
        self.log_density = log_density
        self.plans: list[Plan] = []

    def pinned(self, plan: Mapping[str, Array]) -> Mapping[str, Array]:
        self.plans.append(Plan.from_arrays(plan))
        return plan
