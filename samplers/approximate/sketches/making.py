"""How a `Sketch` is made: by regressing the gradient on steps about the mode."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.weighted.refine.tempering import quadratic_terms
from samplers.approximate.climbing import either_side
from samplers.approximate.modes import modes_from
from samplers.approximate.sketches.sketch import Polynomials, Sketch, matrix_power
from samplers.models.base import Target

# Steps in the frame's sds. Short ones give a smooth likelihood's own derivatives. Long ones average
# over kinks, as in a quantile regression.
_SHORT = 0.02
_LONG = 1.0

MOST_FOR_CHANGE = 40  # coordinates. The change in the curvature has as many numbers as their cube.
_SPARE_PAIRS = 16  # of points, beyond the terms that are fitted
_TEST_POINTS = 32  # at which the short and the long steps are compared
_TEST_REACH = 0.25  # of those: well beyond the short steps, yet where a Taylor series holds
_SMOOTH = 1e-3  # an error there, in log likelihood, that leaves long steps nothing to gain
_MOST_IMPOSSIBLE = 0.1  # of the frame's own draws. More show an edge, which no slope describes.

_PULL = 2.0  # on the anchor. A level without events is then expanded as if it had about two.
_WORTH_A_MOVE = 0.7  # of the anchor, in the log of the curvature: about a doubling
_MOST_GROWTH = 2.0  # likewise, in one move, which is about as far as a sketch can be trusted
_ABOVE_MODE = 0.5  # in log likelihood: about all that such a tail gains beyond a weak prior's mode
_MOST_MOVES = 8  # these cross a factor of ten million


@dataclass(frozen=True, eq=False)
class _Whitened:
    """A density in a frame's coordinates. Any further columns of its gradient are left out."""

    target: Target
    frame: Gaussian

    def log_density(self, z: Array) -> Array:
        return self.target.log_density(self.frame.colour(z))

    def log_density_and_gradient(self, z: Array) -> tuple[Array, Array]:
        values, gradients = self.target.log_density_and_gradient(self.frame.colour(z))
        return values, gradients[:, : z.shape[1]] @ self.frame.root


def at_peak(posterior: Target, near: Gaussian) -> Gaussian:
    """Laplace's approximation of a smooth density, from another Gaussian.

    Down a flat tail, a mean lies so far beyond the mode that the rows have no curvature left there.
    """
    start = np.zeros((1, len(near.mean)))
    return near.coloured(modes_from(_Whitened(posterior, near), start)[0])


class Sketched(NamedTuple):
    """A sketch, and polynomials for any columns of the gradient beyond the frame's coordinates."""

    sketch: Sketch
    further: Polynomials | None = None


def sketched(likelihood: Target, frame: Gaussian, rng: np.random.Generator) -> Sketched:
    """By short steps or long ones, whichever better predicts some further points.

    If the likelihood ends at a hard edge within the frame, the frame itself is the sketch.
    """
    d = len(frame.mean)
    zero = np.zeros(d)
    best = Sketched(Sketch(frame, zero, 0.0, zero, np.eye(d)))
    noise = rng.standard_normal((_TEST_POINTS, d))
    if np.mean(likelihood.log_density(frame.colour(noise)) == -np.inf) > _MOST_IMPOSSIBLE:
        return best

    test_points = frame.colour(_TEST_REACH * noise)
    truth = likelihood.log_density(test_points)
    least_error = np.inf
    for step in (_SHORT, _LONG):
        found = _about(likelihood, frame, zero, step * np.eye(d), rng)
        if found is None:
            continue
        if step == _LONG:  # over such steps, a second difference is mostly noise
            found = found._replace(sketch=replace(found.sketch, change=None))
        error = np.median(np.abs(found.sketch.log_density(test_points) - truth))
        if error < least_error:
            best = found
            least_error = error
        if error < _SMOOTH:
            break
    return best


def sketched_over(density: Target, frame: Gaussian, rng: np.random.Generator) -> Sketch | None:
    """Of a smooth density, to be good where the frame's own draws lie. None if it is zero there."""
    d = len(frame.mean)
    found = _about(density, frame, np.zeros(d), _LONG * np.eye(d), rng)
    return found.sketch if found else None


def where_informed(likelihood: Target, found: Sketched, rng: np.random.Generator) -> Sketched:
    """The sketch again, about a point where the rows have some curvature in every direction.

    Where a site or one of its levels has no events, its own mode lies far down a flat tail. From
    there the curvature would have to be extrapolated by a factor of thousands. So the anchor climbs

        log likelihood + _PULL log det H,

    which is Firth's (1993) penalty, made stronger. With many events it does not move.
    """
    ceiling = found.sketch.height + _ABOVE_MODE
    for _ in range(_MOST_MOVES):
        sketch = found.sketch
        if sketch.change is None:
            break
        slope = sketch.slope + _PULL * np.einsum("jii->j", sketch.rates)
        move = matrix_power(sketch.curvature, -1.0, least=1.0) @ slope
        growth = np.linalg.eigvalsh(np.tensordot(move, sketch.rates, axes=1))[-1]
        if growth < _WORTH_A_MOVE:
            break
        anchor = sketch.anchor + move * min(1, _MOST_GROWTH / growth)

        # The frame is wide along such a tail, so the steps must be short for the rates there too.
        quickness = np.tensordot(sketch.rates, sketch.rates, axes=((1, 2), (1, 2)))
        steps = _SHORT * matrix_power(sketch.curvature + quickness, -0.5, least=1.0)
        moved = _about(likelihood, sketch.frame, anchor, steps, rng)
        if moved is None:
            break
        found = moved._replace(sketch=replace(moved.sketch, ceiling=ceiling))
    return found


def _about(
    likelihood: Target, frame: Gaussian, anchor: Array, steps: Array, rng: np.random.Generator
) -> Sketched | None:
    """From polynomials for the gradient in z. None if the likelihood is zero nearby."""
    gradient = _gradient_about(likelihood, frame, anchor, steps, rng)
    height = float(likelihood.log_density(frame.colour(anchor)[None])[0])
    if gradient is None or not np.isfinite(height):
        return None
    d = len(anchor)
    slope, linear, quadratic = gradient.part(slice(d))
    # Derivatives are the same in any order. The quadratics already are in their last two axes.
    curvature = -(linear + linear.T) / 2
    change = -2 * (quadratic + quadratic.transpose(1, 2, 0) + quadratic.transpose(2, 0, 1)) / 3
    sketch = Sketch(frame, anchor, height, slope, curvature, change if change.any() else None)
    return Sketched(sketch, gradient.part(slice(d, None)))


def _gradient_about(
    likelihood: Target, frame: Gaussian, anchor: Array, steps: Array, rng: np.random.Generator
) -> Polynomials | None:
    """Least squares on pairs of points either side of the anchor. None if some are impossible.

    The difference within a pair gives the linear terms, and the sum gives the others.

    Args:
        steps: (d, d) and symmetric. The points lie at standard normal noise times this.
    """
    d = len(frame.mean)
    is_quadratic = d <= MOST_FOR_CHANGE
    pairs = _SPARE_PAIRS + d + (quadratic_terms(d) if is_quadratic else d)
    noise = rng.standard_normal((pairs, d))
    points = frame.colour(anchor + either_side(noise @ steps))
    values, gradients = likelihood.log_density_and_gradient(points)
    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
        return None
    gradients[:, :d] = gradients[:, :d] @ frame.root
    ahead, behind = np.split(gradients, 2)
    linear = np.linalg.lstsq(noise, (ahead - behind) / 2)[0].T

    rows, columns = np.tril_indices(d if is_quadratic else 0)
    features = np.column_stack([np.ones(pairs), noise[:, rows] * noise[:, columns]])
    even = np.linalg.lstsq(features, (ahead + behind) / 2)[0].T
    lower = np.zeros((len(even), d, d))
    lower[:, rows, columns] = even[:, 1:]

    per_step = np.linalg.inv(steps)
    return Polynomials(even[:, 0], linear @ per_step, per_step @ (lower + lower.mT) @ per_step / 2)
