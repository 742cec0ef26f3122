"""An independent check on a weighted result.

ESS and Pareto k only describe the weights. They stay healthy when the weights are the wrong ones:
when Method II's Gaussian assumption fails, when subsets share a seed, or when draws did not come
from the density that was declared. So a few more points go out in the same round, from a proposal
whose density is known exactly. They never enter the estimate; they only have to agree with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combine.arrays import Array
from combine.diagnostics import normalise, weight_ess
from combine.gaussian import Gaussian
from combine.layout import Layout
from combine.posterior import Posterior
from combine.weighted.refine.proposal import Proposal

_TOLERANCE = 0.1  # in sds for a mean, as a fraction for an sd
_LEAST_ESS = 25


@dataclass(frozen=True, eq=False)
class Audit:
    points: Array
    log_proposal: Array
    layout: Layout

    @classmethod
    def around(cls, centre: Gaussian, draws: int, rng: np.random.Generator) -> "Audit":
        """Points enough to check an estimate made from this many draws."""
        proposal = Proposal.of([centre])
        points, layout = proposal.draw(int(np.clip(draws // 2, 1024, 4096)), rng)
        return cls(points, proposal.log_density(points), layout)

    def judge(self, posterior: Posterior, log_target: Array, names: Sequence[str]) -> Posterior:
        """`posterior`, marked unreliable unless the audit's points bear it out."""
        if not posterior.reliable:
            return posterior
        log_weights = log_target - self.log_proposal
        if log_weights.max() == -np.inf or weight_ess(normalise(log_weights)) < _LEAST_ESS:
            reason = "could not confirm this result: too few of them fell where the posterior is"
            return _failed(posterior, reason)

        def moments(points: Array) -> Array:
            standard = (points - posterior.mean) / posterior.sd
            return np.hstack([standard, (standard**2 - 1) / 2])

        gaps, audit_errors = self.layout.estimate(moments(self.points), normalise(log_weights))
        _, own_errors = posterior.layout.estimate(moments(posterior.draws), posterior.weights)
        allowed = np.maximum(_TOLERANCE, 4 * np.hypot(audit_errors, own_errors))
        j = int((np.abs(gaps) / allowed).argmax())
        if abs(gaps[j]) <= allowed[j]:
            return posterior
        if j < len(names):
            return _failed(posterior, f"put the mean of {names[j]!r} {abs(gaps[j]):.2f} sd away")
        ratio = np.sqrt(1 + 2 * gaps[j])
        return _failed(posterior, f"make {names[j - len(names)]!r} {ratio:.2f} times as wide")


def _failed(posterior: Posterior, reason: str) -> Posterior:
    return posterior.noting(
        failures=[
            f"Independent check points {reason}. The subsets may be far from Gaussian, share a "
            "seed, or not match their log densities. Use the refine method."
        ]
    )
