"""Refit a whole proposal: each flow to its own part of the target, then the flows' masses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from combine.arrays import Array
from combine.diagnostics import normalise, weight_ess
from combine.weighted.refine.fitting import improve
from combine.weighted.refine.flow import Flow
from combine.weighted.refine.proposal import NEGLIGIBLE_MASS, Proposal
from combine.weighted.refine.rounds import Pool
from combine.weighted.refine.scouts import Basin

_MOST_FLOWS = 10
_TRIAL_MASS = 0.2
_SETTLED_ESS = 20
_SWEEPS = 3


def refit(proposal: Proposal, pool: Pool, step: float) -> tuple[Proposal, float]:
    """A better proposal, and the factor by which it should shrink the divergence."""
    if len(proposal.flows) == 1:
        fit = improve(proposal.flows[0], pool, step)
        return replace(proposal, flows=(fit.flow,)), fit.shrinkage
    shrinkage = 1.0
    for _ in range(_SWEEPS):
        fits = [
            improve(flow, replace(pool, log_target=pool.log_target + share, gradient=None), step)
            for flow, share in zip(
                proposal.flows, proposal.log_responsibilities(pool.points), strict=True
            )
        ]
        proposal = replace(proposal, flows=tuple(fit.flow for fit in fits))
        masses, settled = _measure(proposal, pool)
        masses = np.maximum(masses, np.where(settled, NEGLIGIBLE_MASS / 2, _TRIAL_MASS))
        change = np.abs(masses / masses.sum() - proposal.masses).sum()
        proposal = replace(proposal, masses=masses / masses.sum())
        shrinkage *= float(proposal.masses @ [fit.shrinkage for fit in fits]) / (1 + 5 * change)
    return proposal, shrinkage


def _measure(proposal: Proposal, pool: Pool) -> tuple[Array, np.ndarray]:
    """The target's mass under each flow, and whether enough points fell there to know it."""
    parts = pool.log_target - pool.log_source + proposal.log_responsibilities(pool.points)
    settled = np.array([weight_ess(normalise(part)) >= _SETTLED_ESS for part in parts])
    return normalise(np.logaddexp.reduce(parts, axis=1)), settled


def is_settled(proposal: Proposal, pool: Pool) -> bool:
    return bool(_measure(proposal, pool)[1].all())


def peaks(proposal: Proposal, pool: Pool) -> list[Array]:
    """The highest point found under each flow."""
    owners = proposal.log_responsibilities(pool.points).argmax(axis=0)
    heights = [np.where(owners == k, pool.log_target, -np.inf) for k in np.unique(owners)]
    return [pool.points[height.argmax()] for height in heights]


def with_basins(
    proposal: Proposal, peaks: list[Array], basins: Sequence[Basin], is_sound: bool
) -> tuple[Proposal, list[Array]]:
    """The proposal and the known peaks, with a flow and a peak added for each new basin."""
    if len(proposal.flows) == 1 and not is_sound:
        # A lone flow that fits badly is probably stretched across the valley. Start it afresh.
        peaks = [basins[0].near_side]
        proposal = replace(proposal, flows=(Flow.gaussian(peaks[0], basins[0].cluster.root),))
    basins = basins[: _MOST_FLOWS - len(proposal.flows)]
    flows = [Flow.gaussian(basin.summit, basin.cluster.root) for basin in basins]
    return _extended(proposal, flows), peaks + [basin.summit for basin in basins]


def reinforced(proposal: Proposal, pool: Pool) -> Proposal:
    """The proposal with a new flow at the point that adds most to the variance of its weights.

    This is how it follows what one flow cannot: a curved ridge, or a funnel's neck and mouth.
    """
    if len(proposal.flows) == _MOST_FLOWS:
        return proposal
    strain = 2 * pool.log_target - pool.log_source - proposal.log_density(pool.points)
    worst = pool.points[[strain.argmax()]]
    parent = proposal.flows[int(proposal.log_responsibilities(worst).argmax())]
    return _extended(proposal, [Flow.gaussian(worst[0], 0.7 * parent.axes)])


def _extended(proposal: Proposal, flows: Sequence[Flow]) -> Proposal:
    masses = np.concatenate([proposal.masses, np.full(len(flows), _TRIAL_MASS)])
    return Proposal((*proposal.flows, *flows), masses / masses.sum())
