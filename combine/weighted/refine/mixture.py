"""Refit a whole proposal: each flow to its own part of the target, then the flows' masses.

This works as the EM algorithm does. At each point, the target is shared among the flows in
proportion to their fitted densities there, their responsibilities. Each flow is fitted to its
share, and its mass becomes the integral of that share.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from combine.core.arrays import Array
from combine.result.diagnostics import normalise, weight_ess
from combine.weighted.refine.fitting import improve
from combine.weighted.refine.flow import Flow
from combine.weighted.refine.proposal import NEGLIGIBLE_MASS, Proposal
from combine.weighted.refine.rounds import Pool
from combine.weighted.refine.scouts import Find, Scouts

# Every flow costs a fit in each sweep, and takes points from the others.
_MOST_FLOWS = 10  # for following a shape
_MOST_MODES = 24  # separate modes may add more, since without its own flow a mode is lost

_WORTH_A_ROUND = 0.5  # a refit must promise to shrink the divergence to this fraction
_TRIAL_MASS = 0.2  # for a flow whose mass is not yet known: enough points to measure it
_SETTLED_ESS = 20  # these know a flow's mass to about a fifth
_SWEEPS = 3  # of fitting and sharing anew. They cost time at the centre, but no evaluations.
# Better masses lower the divergence too. This is a rough rate, by which a large change in them
# keeps a refit from being taken for a stall.
_GAIN_PER_MASS = 5
_REINFORCING_WIDTH = 0.7  # of its parent's, so that a new flow takes over only its own corner


def refit(proposal: Proposal, pool: Pool, step: float) -> tuple[Proposal, float]:
    """A better proposal, and the factor by which it should shrink the divergence."""
    if len(proposal.flows) == 1:
        fit = improve(proposal.flows[0], pool, step)
        return replace(proposal, flows=(fit.flow,)), fit.shrinkage
    shrinkage = 1.0
    for _ in range(_SWEEPS):
        proposal, of_sweep = _sweep(proposal, pool, step)
        shrinkage *= of_sweep
    return proposal, shrinkage


def has_stalled(shrinkage: float) -> bool:
    """Whether a refit promises too little to be worth a round by itself."""
    return shrinkage > _WORTH_A_ROUND


def _sweep(proposal: Proposal, pool: Pool, step: float) -> tuple[Proposal, float]:
    """Refit each flow once, and then the masses."""
    fits = []
    log_shares = proposal.log_responsibilities(pool.points)
    for flow, log_share in zip(proposal.flows, log_shares, strict=True):
        # The subsets' gradients are those of the whole target, and not of this share.
        own_part = replace(pool, log_target=pool.log_target + log_share, gradient=None)
        fits.append(improve(flow, own_part, step))
    flows = tuple(fit.flow for fit in fits)

    masses, is_known = _measure(replace(proposal, flows=flows), pool)
    floors = np.where(is_known, NEGLIGIBLE_MASS / 2, _TRIAL_MASS)
    masses = np.maximum(masses, floors)
    masses = masses / masses.sum()

    of_flows = float(masses @ [fit.shrinkage for fit in fits])
    mass_change = np.abs(masses - proposal.masses).sum()
    return Proposal(flows, masses), of_flows / (1 + _GAIN_PER_MASS * mass_change)


def _measure(proposal: Proposal, pool: Pool) -> tuple[Array, np.ndarray]:
    """The target's mass under each flow, and whether enough points fell there to know it."""
    log_weights = pool.log_target - pool.log_source
    by_flow = log_weights + proposal.log_responsibilities(pool.points)  # (flows, n)
    masses = normalise(np.logaddexp.reduce(by_flow, axis=1))
    ess = np.array([weight_ess(normalise(own)) for own in by_flow])
    return masses, ess >= _SETTLED_ESS


def is_settled(proposal: Proposal, pool: Pool) -> bool:
    """Whether the mass of every flow is known."""
    _, is_known = _measure(proposal, pool)
    return bool(is_known.all())


def peaks(proposal: Proposal, pool: Pool) -> list[Array]:
    """The highest point found under each flow."""
    owners = proposal.log_responsibilities(pool.points).argmax(axis=0)
    highest = []
    for k in np.unique(owners):
        heights = np.where(owners == k, pool.log_target, -np.inf)
        highest.append(pool.points[heights.argmax()])
    return highest


def with_finds(
    proposal: Proposal, scouts: Scouts, finds: list[Find], *, is_sound: bool
) -> Proposal:
    """The proposal with a flow for each find that there is room for; the others stay open.

    `is_sound` says that the round behind this proposal was reliable.
    """
    near_side = finds[0].near_side
    if len(proposal.flows) == 1 and not is_sound and near_side is not None:
        # A lone flow that fits badly is probably stretched across the valley. Start it afresh.
        proposal = replace(proposal, flows=(near_side,))
        scouts.peaks = [near_side.centre]
    room = _MOST_MODES - len(proposal.flows)
    taken = finds[:room]
    scouts.retire(taken)
    return _extended(proposal, [find.flow for find in taken])


def reinforced(proposal: Proposal, pool: Pool) -> Proposal:
    """The proposal with a new flow at the point that adds most to the variance of its weights.

    This is how it follows what one flow cannot: a curved ridge, or a funnel's neck and mouth.
    """
    if len(proposal.flows) >= _MOST_FLOWS:
        return proposal
    # The weights' mean square is the integral of p^2 / q. These are the logs of its terms.
    strain = 2 * pool.log_target - pool.log_source - proposal.log_density(pool.points)
    worst_point = pool.points[strain.argmax()]
    return _extended(proposal, [proposal.flow_at(worst_point, _REINFORCING_WIDTH)])


def _extended(proposal: Proposal, flows: Sequence[Flow]) -> Proposal:
    masses = np.concatenate([proposal.masses, np.full(len(flows), _TRIAL_MASS)])
    return Proposal((*proposal.flows, *flows), masses / masses.sum())
