"""What a flow is fitted to, and how far the fit is taken.

When the weights p / q have collapsed, the weights (p / q)^power have not. They describe the
tempered target q^(1 - power) p^power, which is as far toward p as the points can see. A new flow
q' is fitted so that q^(1 - power) q'^power matches that, in Kullback-Leibler divergence over the
same points. At power 1 this is moment matching; toward 0 it is least-squares regression of log p
on log q'. Either way the loss is exactly zero at q' = p, so a good fit has no Monte Carlo noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from combine.core.arrays import Array
from combine.result.diagnostics import normalise, weight_ess
from combine.weighted.refine.flow import Flow
from combine.weighted.refine.rounds import Pool

Tilt = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
"""parameters -> power (log q' - log q) at each point, and weights -> the weighted gradient."""

# The ESS that a fit wants is _SPARE_POINTS + POINTS_PER_TERM x the terms that it has to find.
POINTS_PER_TERM = 3
_SPARE_POINTS = 200  # so that a fit in few dimensions still has some to hold out
_LEAST_ESS = 40  # under the flow, plus two for each dimension. With less, a fit would be noise.

_LEAST_LOG_POWER = -60.0  # low enough to flatten log weights that span 1e26
_LOG_POWER_TOLERANCE = 0.05  # any power near the largest will do, so 5% is close enough
_NEGLIGIBLE_WEIGHT = 1e-3  # of the mean weight. All such points together hold at most this much.
_LEAST_IN_PART = 4  # points, both fitted and held out. On a single one the loss is always zero.
_LEAST_WEIGHT = 1e-300  # makes 0 log 0 come out as 0

_LEAST_PROGRESS = 0.99  # a step must bring the held-out loss below this share of its best
_PATIENCE = 8  # steps without such progress, since the held-out loss does not fall steadily
_MOST_STEPS = 150  # bounds the centre's time. The next round's fit goes on from here.
# L-BFGS's own tests are set near rounding error, so that the held-out points decide when to stop.
_TOLERANCES = {"ftol": 1e-14, "gtol": 1e-9}


def quadratic_terms(dimension: int) -> int:
    """d (d + 1) / 2 products, d linear terms and a constant."""
    return dimension * (dimension + 3) // 2 + 1


@dataclass(frozen=True, eq=False)
class Tempered:
    """The points that matter to one flow q, in its coordinates.

    Attributes:
        log_base: log weights that make the points a sample of q.
        log_weights: those that make them a sample of the tempered target.
        gradient: of log p, in the flow's coordinates.
        held_out: the points that only judge the fit.
    """

    coordinates: Array
    log_base: Array
    log_weights: Array
    gradient: Array | None
    held_out: np.ndarray
    power: float

    @classmethod
    def around(cls, flow: Flow, pool: Pool) -> "Tempered | None":
        """With the largest power that leaves enough points. None if the pool is elsewhere."""
        log_flow = flow.log_density(pool.points)
        log_base = log_flow - pool.log_source
        log_ratio = pool.log_target - log_flow
        possible = np.isfinite(log_ratio)
        if not possible.any():
            return None
        log_ratio = log_ratio - log_ratio[possible].max()

        d = len(flow.centre)
        most_ess = weight_ess(normalise(log_base[possible]))  # at a power near zero
        if most_ess < _LEAST_ESS + 2 * d:
            return None
        # A gradient gives d equations, so far fewer points are needed.
        terms = quadratic_terms(d) if pool.gradient is None else 2 * d
        wanted_ess = min(most_ess / 2, _SPARE_POINTS + POINTS_PER_TERM * terms)
        power = _largest_power(log_base, log_ratio, wanted_ess)
        log_weights = log_base + power * log_ratio

        larger_weight = np.maximum(normalise(log_base), normalise(log_weights))
        keep = larger_weight > _NEGLIGIBLE_WEIGHT / len(log_base)
        usable = keep & possible
        if min(np.sum(usable & pool.held_out), np.sum(usable & ~pool.held_out)) < _LEAST_IN_PART:
            return None
        return cls(
            coordinates=flow.coordinates(pool.points[keep]),
            log_base=log_base[keep],
            log_weights=log_weights[keep],
            gradient=None if pool.gradient is None else pool.gradient[keep] @ flow.axes,
            held_out=pool.held_out[keep],
            power=power,
        )

    def divergence(self, tilt: Array, part: np.ndarray) -> tuple[float, Array]:
        """The loss over part of the points, and its gradient in the tilt.

        The loss is sum_i t_i log(t_i / m_i). The target t is the tempered weights, and the model m
        is the base weights times exp(tilt), each normalised over that part.
        """
        target = normalise(self.log_weights[part])
        log_target = np.log(np.maximum(target, _LEAST_WEIGHT))
        log_model = self.log_base[part] + tilt[part]
        log_model -= log_model.max()
        log_model -= np.log(np.exp(log_model).sum())
        gradient = np.zeros_like(tilt)
        gradient[part] = np.exp(log_model) - target
        return float(target @ (log_target - log_model)), gradient

    def minimise(self, tilt: Tilt, size: int) -> tuple[Array, float, float]:
        """L-BFGS from zero, stopped where the held-out points gain no more.

        It must not reach the minimum, which would fit the points' noise. Returns the parameters
        that did best on the held-out points, and the loss there before and after.
        """
        from scipy.optimize import minimize

        best = np.zeros(size)
        latest, _ = tilt(best)  # kept from each evaluation, so that judging a step needs no other
        before, _ = self.divergence(latest, self.held_out)
        least = before
        stale_steps = 0

        def objective(parameters: Array) -> tuple[float, Array]:
            nonlocal latest
            latest, pull_back = tilt(parameters)
            loss, gradient = self.divergence(latest, ~self.held_out)
            return loss, pull_back(gradient)

        def after_step(parameters: Array) -> None:
            nonlocal best, least, stale_steps
            loss, _ = self.divergence(latest, self.held_out)
            if loss < _LEAST_PROGRESS * least:
                stale_steps = 0
            else:
                stale_steps += 1
            if loss < least:
                best = parameters.copy()
                least = loss
            if stale_steps >= _PATIENCE:
                raise StopIteration

        options = {"maxiter": _MOST_STEPS, **_TOLERANCES}
        minimize(objective, best, jac=True, method="L-BFGS-B", callback=after_step, options=options)
        return best, before, least


def _largest_power(log_base: Array, log_ratio: Array, wanted_ess: float) -> float:
    """The largest power, up to 1, at which base x ratio^power has that ESS. By bisection."""

    def is_enough(power: float) -> bool:
        return weight_ess(normalise(log_base + power * log_ratio)) >= wanted_ess

    if is_enough(1.0):
        return 1.0
    low = _LEAST_LOG_POWER
    high = 0.0
    while high - low > _LOG_POWER_TOLERANCE:
        middle = (low + high) / 2
        if is_enough(np.exp(middle)):
            low = middle
        else:
            high = middle
    return float(np.exp(low))
