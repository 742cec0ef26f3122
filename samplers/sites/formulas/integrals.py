"""A site's log likelihood with its groups' effects integrated out, and the check on that.

The centre cannot ask again for a finer rule without costing a round. So each site chooses its own,
by comparing rules at some of the points, and reports the error that is left.
"""

from collections.abc import Mapping

import numpy as np

from combine.core.arrays import Array
from combine.result.posterior import Posterior
from samplers.approximate.integrating.checking import Checked, Integrated, Probes, fine_enough
from samplers.approximate.integrating.refining import AIM, judged
from samplers.approximate.integrating.rules import Ladder
from samplers.sites.plain import in_threads
from samplers.sites.post.letters import Json, Letter

_CENTRAL_SHARE = 0.85  # of a request's points. The rest come from the proposal's wide copies.
_ROUNDING = 1e-9  # all that varies in a correlation which the model fixes at zero
_UNKNOWN_ERROR = 1e3  # in sds: stands for infinity, which JSON lacks

_REMEDY = "Use fewer effects, or a smoother family."


def integrated(
    target: Integrated, ladder: Ladder, cost: int, points: Array, sites: int, jobs: int
) -> tuple[Array, Checked]:
    """The values at the points, under a rule that leaves this site its share of the error allowed.

    Args:
        cost: the likelihood terms in one node of every group.
    """
    varying = points[:, np.ptp(points, axis=0) > _ROUNDING]
    squares = np.square((varying - np.median(varying, axis=0)) / varying.std(axis=0)).sum(axis=1)
    central = points[squares <= np.quantile(squares, _CENTRAL_SHARE)]
    weights = np.full(len(central), 1 / len(central))
    probes = Probes.among(central, weights, cost * target.size, np.random.default_rng(0))
    checked = fine_enough(target, ladder, probes, AIM / sites)
    target = target.with_size(checked.size)

    # A constant error does no harm within a round. But the next round may use another rule.
    judge = target.with_size(ladder.judge_of(checked.size))
    with np.errstate(invalid="ignore"):
        errors = judge.log_density(probes.points) - target.log_density(probes.points)
    offset = np.median(errors[np.isfinite(errors)]) if np.isfinite(errors).any() else 0.0
    return in_threads(target.log_density, points, jobs) + offset, checked


def stored_check(checked: Checked) -> Json:
    """The reply's `integrals`."""
    return {"nodes": checked.size, "error": min(checked.error, _UNKNOWN_ERROR)}


def with_sites_errors(
    posterior: Posterior, values: Array, replies: Mapping[str, Letter]
) -> Posterior:
    """At the centre. The errors are added, since a rule is apt to err the same way everywhere.

    Args:
        values: the draws on the scale that the user will see.
    """
    parts = [reply.part("integrals") for reply in replies.values()]
    nodes = max(part.count("nodes") for part in parts)
    error = sum(part.number("error") for part in parts)
    return judged(posterior, values, Checked(nodes, error, np.empty(0)), _REMEDY)
