"""The two sides of a `Model` that has a density. Points are on its unbounded scale."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.result.posterior import Posterior
from samplers.approximate.climbing import central_differences, either_side
from samplers.approximate.sketches.making import sketched, where_informed
from samplers.approximate.sketches.sketch import Sketch
from samplers.models.base import Model, Unbounded
from samplers.shards.threads import one_blas_thread
from samplers.sites.post.letters import Json, Letter
from samplers.sites.stored_sketch import read_sketch, stored_sketch
from samplers.sites.task import Likelihood, Pooled

_SPAN = 1e-3  # of a difference, in sds: short enough for the slope, long enough to swamp rounding


def in_threads(evaluate: Callable[[Array], Array], points: Array, jobs: int) -> Array:
    """Each thread takes a run of the points."""

    def alone(some: Array) -> Array:
        with one_blas_thread():
            return evaluate(some)

    with ThreadPoolExecutor(jobs) as pool:
        parts = np.array_split(points, min(jobs, len(points)))
        return np.concatenate(list(pool.map(alone, parts)))


class _OfRows:
    """A model's log likelihood: no prior and no Jacobian.

    `widths` are those of the differences that stand in for a gradient, if it has none.
    """

    def __init__(self, model: Model, widths: Array | None = None) -> None:
        self._model = model.likelihood
        self._bounds = Unbounded(model).bounds
        self._widths = widths

    def log_density(self, points: Array) -> Array:
        return self._model.log_density(self._bounds.constrain(points))

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        if not self._model.has_gradient:
            return self.log_density(points), np.array([self._differenced(x) for x in points])
        values, gradient = self._model.log_density_and_gradient(self._bounds.constrain(points))
        with_jacobian = self._bounds.free_gradient(points, gradient)
        return values, with_jacobian - self._bounds.log_jacobian_gradient(points)

    def _differenced(self, point: Array) -> Array:
        assert self._widths is not None
        spans = _SPAN * self._widths
        with np.errstate(invalid="ignore"):
            return central_differences(self.log_density(point + either_side(np.diag(spans))), spans)


class PlainLikelihood(Likelihood):
    """Of a model with all of a site's rows. Its prior only serves to find the site's own modes."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.names = model.names

    def own_modes(self, rng: np.random.Generator) -> Sequence[Gaussian]:
        return self.model.approximations(rng)

    def fit(self, rng: np.random.Generator) -> Json:
        sketches = []
        for frame in self.own_modes(rng):
            widths = 1 / np.linalg.norm(frame.inverse_root, axis=0)  # with the others held
            likelihood = _OfRows(self.model, widths)
            found = sketched(likelihood, frame, rng)
            if self.model.potentials:  # another model's curvature may grow into a funnel's neck
                found = where_informed(likelihood, found, rng)
            sketches.append(stored_sketch(found.sketch))
        return {"names": list(self.names), "sketches": sketches}

    def evaluated(self, points: Array, sites: int, jobs: int) -> tuple[Array, Json]:
        threads = jobs if self.model.compiled else 1
        return in_threads(_OfRows(self.model).log_density, points, threads), {}


def read_sketches(fits: Mapping[str, Letter], d: int) -> dict[str, list[Sketch]]:
    """Each site's, in d coordinates."""
    sketches = {}
    for site, fit in fits.items():
        sketches[site] = [read_sketch(part, d) for part in fit.parts("sketches")]
        if not sketches[site]:
            raise fit.fault("has no sketch")
    return sketches


class PlainPooled(Pooled):
    """For a model that has its whole prior, and no rows."""

    def __init__(self, model: Model, fits: Mapping[str, Letter]) -> None:
        self.names = model.names
        self.sketches = read_sketches(fits, len(model.names))
        self._prior = Unbounded(model)

    def log_prior(self, points: Array) -> Array:
        return self._prior.log_density(points)

    def on_own_scale(self, points: Array) -> Array:
        return self._prior.bounds.constrain(points)

    def reported(self, posterior: Posterior, replies: Mapping[str, Letter]) -> Posterior:
        model = self._prior.model
        draws = self.on_own_scale(posterior.draws)
        posterior = replace(posterior, draws=draws, prior=model.prior_description)
        return posterior.noting(cautions=model.cautions)
