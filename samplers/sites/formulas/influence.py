"""`fit`'s check of whether the prior has moved an estimate, with the sketches in place of rows."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian, qr_root
from combine.result.posterior import Posterior
from combine.transport.messages import Channel
from samplers.approximate.climbing import central_differences, either_side, principal_curvatures
from samplers.fitting.prior_influence import prior_cautions
from samplers.models.base import Unbounded
from samplers.models.regression.model import Regression

_SPAN = 0.01  # of the differences, in posterior sds, since a flat tail's curvature changes quickly
_LEAST_CURVATURE = 1e-4  # in those units. A direction with less is flat, and has no peak to seek.


def cautions_on_prior(
    fixed: Regression, sketched: Callable[[Array], Array], posterior: Posterior
) -> list[str]:
    """`sketched` is the log likelihood of the coefficients and any unbounded scale."""
    if not posterior.reliable:
        return []
    p = len(fixed.coefficient_names)
    centred = (posterior.draws - posterior.mean)[:, :p] * np.sqrt(posterior.weights)[:, None]
    frame = Gaussian(posterior.mean[:p], qr_root(centred))
    return prior_cautions(fixed, _FromSketches(fixed, sketched, frame), posterior)


class _FromSketches(Channel):
    """Answers `Quadratic` as one shard with all the rows would, by differences."""

    def __init__(
        self, fixed: Regression, sketched: Callable[[Array], Array], frame: Gaussian
    ) -> None:
        super().__init__([], ["the sketches"])
        self._bounds = Unbounded(fixed).bounds
        self._sketched = sketched
        self._frame = frame

    def _deliver(self, messages: Mapping[int, Any]) -> Iterator[Any]:
        point = self._bounds.unconstrain(messages[0].point[: len(self._bounds.lower)])
        p = len(self._frame.mean)
        steps = np.zeros((2 * p, len(point)))
        steps[:, :p] = either_side(_SPAN * self._frame.root.T)
        around = point + steps[:, None] + steps
        heights = self._sketched(around.reshape(-1, len(point))).reshape(2 * p, 2 * p)
        slopes = central_differences(heights, _SPAN).T  # a step to either side of the point
        curvatures, axes = principal_curvatures(central_differences(slopes, _SPAN))

        roots = np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
        matrix = (axes * roots).T @ self._frame.inverse_root
        pulls = np.where(curvatures > _LEAST_CURVATURE, slopes.mean(axis=0) @ axes / roots, 0)
        yield np.column_stack([matrix, pulls])
