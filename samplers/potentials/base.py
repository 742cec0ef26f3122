"""What every likelihood term provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from combine.arrays import Array
from samplers.potentials.moments import DataMoments


class ScalePeak(NamedTuple):
    scales: Array
    log_sds: Array
    log_mass: float


class Potential(ABC):
    """The log density of one response y given its linear predictor eta, up to a constant.

    Batched arguments are `eta` (points, rows), `y` (rows,) and `scales` (points, s): the values of
    the potential's own positive parameters, such as a noise sd. Most potentials have none.
    """

    name: ClassVar[str]
    support: ClassVar[str]
    scale_names: ClassVar[tuple[str, ...]] = ()
    binary: ClassVar[bool] = False

    @abstractmethod
    def admits(self, y: Array) -> np.ndarray:
        """Which responses lie in `support`."""

    @abstractmethod
    def total(self, eta: Array, y: Array, scales: Array) -> Array:
        """Each point's log density summed over the rows, (points,)."""

    @abstractmethod
    def total_and_slopes(self, eta: Array, y: Array, scales: Array) -> tuple[Array, Array | float]:
        """`total` and its derivatives in the scales. Overwrites eta with the derivatives in eta."""

    @abstractmethod
    def curvature(self, eta: Array, y: Array, scales: Array) -> Array:
        """Minus the second derivative in eta, (rows,), at a single point."""

    def log_constant(self, y: Array) -> float:
        """What `total` leaves out."""
        return 0.0

    def rough_predictor(self, y: Array) -> Array:
        """A value of eta that suits each response, from which to start looking for the mode."""
        return np.zeros(len(y))

    def predictor_scale(self, data: DataMoments) -> tuple[float, float]:
        """A typical value of eta - offset and a typical spread, for the default prior."""
        return 0.0, 1.0

    def scale_peaks(self, design: Array, y: Array, rate: float) -> list[ScalePeak]:
        """The peaks of the scales' marginal posterior; none if it is improper.

        Here the coefficients are standard normal, and each scale is exponential with this rate.
        """
        return [ScalePeak(np.empty(0), np.empty(0), 0.0)]
