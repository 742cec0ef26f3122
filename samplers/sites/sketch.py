"""A site's log likelihood in a few numbers, which stay good far from its own mode.

Real sites differ, so the pooled posterior may lie tens of sds from a site's own. A quadratic
fails there, since the curvature has changed on the way. A cubic knows that, but it has no peak.
So a sketch lets the curvature H change by a factor, as it does in a Poisson regression:

    H(z) = R exp(A) R,    where R R = H(0), and A is linear in z.

Integrating twice along the line from 0 to z gives

    log likelihood = height + slope . z - z' R psi(A) R z / 2,    psi(A) = 2 (e^A - 1 - A) / A^2.

That has the Taylor series of the truth to third order, and psi is always positive. A sketch only
places the points at which the sites are then asked. It never enters the estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.weighted.refine.tempering import quadratic_terms
from samplers.approximate.climbing import either_side
from samplers.models.base import Target
from samplers.sites.post.letters import Json, Letter, rounded

# Steps in the frame's sds. Short ones give a smooth likelihood's own derivatives. Long ones average
# over kinks, as in a quantile regression.
_SHORT = 0.02
_LONG = 1.0

_MOST_FOR_CHANGE = 40  # coordinates. The change in the curvature has as many numbers as their cube.
_SPARE_PAIRS = 16  # of points, beyond the terms that are fitted
_TEST_POINTS = 32  # at which the short and the long steps are compared
_TEST_REACH = 0.25  # of those: well beyond the short steps, yet where a Taylor series holds

_PULL = 2.0  # on the anchor. A level without events is then expanded as if it had about two.
_WORTH_A_MOVE = 0.7  # of the anchor, in the log of the curvature: about a doubling
_MOST_GROWTH = 2.0  # likewise, in one move, which is about as far as a sketch can be trusted
_MOST_MOVES = 8  # these cross a factor of ten million

_LEAST_CURVATURE = (
    0.01  # below it, the site's rows say less than a hundredth of what the prior does
)
_MOST_EXPONENT = 30.0  # the density is nil long before its curvature has grown by this
_NEAR_ZERO = 1e-4  # here psi's formula has lost half of its digits, and its series has eight
_TILE = 2**20  # numbers held at once, so that memory does not grow with the points
_DIGITS = 8  # of the numbers in the frame's units, far more than a sketch is good to


class Polynomials(NamedTuple):
    """k functions of z, each constant + linear . z + z' quadratic z.

    Their shapes are (k,), (k, d) and (k, d, d).
    """

    constant: Array
    linear: Array
    quadratic: Array

    def part(self, functions: slice) -> "Polynomials":
        return Polynomials(*(each[functions] for each in self))

    def at(self, z: Array) -> Array:
        """(n, k) values at (n, d) points."""
        squares = [np.sum(z @ matrix * z, axis=1) for matrix in self.quadratic]
        return self.constant + z @ self.linear.T + np.transpose(squares)


@dataclass(frozen=True, eq=False)
class Sketch:
    """The formula above, in the whitened coordinates z of a frame.

    Attributes:
        frame: a Gaussian approximation of the site's own posterior.
        anchor: the z about which it is expanded. That is nearly always zero.
        height, slope, curvature: there.
        change: (d, d, d), the derivative of the curvature in each z. None if it is left out.
    """

    frame: Gaussian
    anchor: Array
    height: float
    slope: Array
    curvature: Array
    change: Array | None = None

    @classmethod
    def of_gradient(
        cls, frame: Gaussian, anchor: Array, height: float, gradient: Polynomials
    ) -> "Sketch":
        """From polynomials for the gradient in z, about the anchor."""
        curvature = -(gradient.linear + gradient.linear.T) / 2
        change = -2 * gradient.quadratic  # which is symmetric in its last two axes already
        change = (change + change.transpose(1, 2, 0) + change.transpose(2, 0, 1)) / 3
        slope = gradient.constant
        return cls(frame, anchor, height, slope, curvature, change if change.any() else None)

    @cached_property
    def _root(self) -> Array:
        """R. A direction that curves the wrong way is taken to be flat."""
        return matrix_power(self.curvature, 0.5, least=0.0)

    @cached_property
    def rates(self) -> Array:
        """(d, d, d): A is the sum over j of z_j times the j-th matrix."""
        inverse_root = matrix_power(self.curvature, -0.5, _LEAST_CURVATURE)
        return inverse_root @ self.change @ inverse_root

    def log_density(self, points: Array) -> Array:
        """(n,) values at (n, d) points, in the coordinates that the sites share."""
        z = self.frame.whiten(points) - self.anchor
        return self.height + z @ self.slope - self.fall(z)

    def fall(self, z: Array) -> Array:
        """z' R psi(A) R z / 2, for (n, d) steps from the anchor."""
        length = max(_TILE // z.shape[1] ** 2, 1)
        return np.concatenate([self._fall(z[i : i + length]) for i in range(0, len(z), length)])

    def _fall(self, z: Array) -> Array:
        """Along the eigenvectors of A, psi is a function of numbers."""
        scaled = z @ self._root
        if self.change is None:
            return np.square(scaled).sum(axis=1) / 2
        exponents, axes = np.linalg.eigh(np.tensordot(z, self.rates, axes=1))
        along = np.einsum("nij,ni->nj", axes, scaled)
        return (_psi(exponents) * along**2).sum(axis=1) / 2

    @property
    def data_shares(self) -> Array:
        """For each coordinate, the share of its precision that is the rows' and not the prior's."""
        directions = self.frame.root / self.frame.sd[:, None]
        return np.sum(directions @ self.curvature * directions, axis=1)

    def stored(self) -> Json:
        return {
            "mode": self.frame.mean.tolist(),
            "root": self.frame.root.tolist(),
            "anchor": self.anchor.tolist(),
            "height": self.height,
            "slope": rounded(self.slope, _DIGITS),
            "curvature": rounded(self.curvature, _DIGITS),
            "change": None if self.change is None else rounded(self.change, _DIGITS),
        }

    @classmethod
    def read(cls, part: Letter, d: int) -> "Sketch":
        """The inverse of `stored`."""
        frame = Gaussian(part.numbers("mode", d), part.numbers("root", d, d))
        if not frame.is_valid(d):
            raise part.fault("has no valid 'root'")
        return cls(
            frame=frame,
            anchor=part.numbers("anchor", d),
            height=part.number("height"),
            slope=part.numbers("slope", d),
            curvature=part.numbers("curvature", d, d),
            change=part.numbers("change", d, d, d) if part.has("change") else None,
        )


def matrix_power(matrices: Array, power: float, least: float) -> Array:
    """Of one symmetric matrix or a stack, whose eigenvalues are first raised to `least`."""
    values, axes = np.linalg.eigh(matrices)
    return axes * np.maximum(values, least)[..., None, :] ** power @ axes.mT


def _psi(exponents: Array) -> Array:
    is_tiny = np.abs(exponents) < _NEAR_ZERO
    a = np.where(is_tiny, 1.0, np.minimum(exponents, _MOST_EXPONENT))
    return np.where(is_tiny, 1 + exponents / 3, 2 * (np.expm1(a) - a) / a**2)


def sketched(
    likelihood: Target, frame: Gaussian, rng: np.random.Generator
) -> tuple[Sketch, Polynomials | None]:
    """The sketch, by short steps or long ones, that better predicts some further points.

    The likelihood's gradient may have more columns than the frame has coordinates. Polynomials for
    those are returned too. If the likelihood has a hard edge nearby, the frame itself is the
    sketch, and there are none.
    """
    d = len(frame.mean)
    test_points = frame.colour(_TEST_REACH * rng.standard_normal((_TEST_POINTS, d)))
    height, *truth = likelihood.log_density(np.vstack([frame.mean, test_points]))
    zero = np.zeros(d)
    best: tuple[Sketch, Polynomials | None] = Sketch(frame, zero, 0.0, zero, np.eye(d)), None
    least_error = np.inf
    for step in (_SHORT, _LONG):
        gradient = _gradient_about(likelihood, frame, zero, step * np.eye(d), rng)
        if gradient is None:
            continue
        sketch = Sketch.of_gradient(frame, zero, float(height), gradient.part(slice(d)))
        if step == _LONG:  # over such steps, a second difference is mostly noise
            sketch = replace(sketch, change=None)
        error = np.median(np.abs(sketch.log_density(test_points) - truth))
        if error < least_error:
            best = sketch, gradient.part(slice(d, None))
            least_error = error
    return best


def where_informed(likelihood: Target, sketch: Sketch, rng: np.random.Generator) -> Sketch:
    """The sketch again, about a point where the rows have some curvature in every direction.

    Where a site or one of its levels has no events, its own mode lies far down a flat tail. From
    there the curvature would have to be extrapolated by a factor of thousands. So the anchor climbs

        log posterior + _PULL log det H,

    which is Firth's (1993) penalty, made stronger. With many events it does not move.
    """
    frame = sketch.frame
    for _ in range(_MOST_MOVES):
        if sketch.change is None:
            break
        # The prior's pull is left out. Where the anchor moves at all, it is slight.
        slope = sketch.slope + _PULL * np.einsum("jii->j", sketch.rates)
        move = matrix_power(sketch.curvature, -1.0, least=1.0) @ slope
        growth = np.linalg.eigvalsh(np.tensordot(move, sketch.rates, axes=1))[-1]
        if growth < _WORTH_A_MOVE:
            break
        anchor = sketch.anchor + move * min(1, _MOST_GROWTH / growth)

        # The frame is wide along such a tail, so the steps must be short for the rates there too.
        quickness = np.tensordot(sketch.rates, sketch.rates, axes=((1, 2), (1, 2)))
        steps = _SHORT * matrix_power(sketch.curvature + quickness, -0.5, least=1.0)
        gradient = _gradient_about(likelihood, frame, anchor, steps, rng)
        if gradient is None:
            break
        height = float(likelihood.log_density(frame.colour(anchor)[None])[0])
        sketch = Sketch.of_gradient(frame, anchor, height, gradient)
    return sketch


def _gradient_about(
    likelihood: Target, frame: Gaussian, anchor: Array, steps: Array, rng: np.random.Generator
) -> Polynomials | None:
    """Least squares on pairs of points either side of the anchor. None if some are impossible.

    The difference within a pair gives the linear terms, and the sum gives the others.

    Args:
        steps: (d, d) and symmetric. The points lie at standard normal noise times this.
    """
    d = len(frame.mean)
    is_quadratic = d <= _MOST_FOR_CHANGE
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
