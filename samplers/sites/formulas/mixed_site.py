"""A site's likelihood in a mixed model, with its groups' effects integrated out.

The integrals are those of `mixed-corrected`, with their nodes placed by a run of EP on the site's
own rows. Nothing about a single group leaves, unless that group is the whole site.

A request's points hold the coefficients, any scale unbounded, and the entries of Sigma's Cholesky
factor, all in the formula's own units. The site works in whitened coordinates of its own.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian, qr_root
from combine.transport.messages import Channel
from samplers.approximate.integrating import rules
from samplers.approximate.integrating.bound import climbed
from samplers.approximate.integrating.refining import Refining
from samplers.approximate.mixed import starts
from samplers.approximate.mixed.integrals import AtPoints, Integrate, Tile
from samplers.approximate.mixed.integrated import Integrated
from samplers.approximate.mixed.passes import Centre, State, guides
from samplers.approximate.mixed.precision import Conditionals
from samplers.approximate.mixed.running import roughly
from samplers.approximate.sketches.making import at_peak, sketched, where_informed
from samplers.models.base import Target
from samplers.models.mixed.cholesky import triangular
from samplers.models.mixed.covariance import BlockDiagonal
from samplers.models.mixed.inverse_wishart import InverseWishart
from samplers.models.mixed.model import MixedRegression
from samplers.models.mixed.principal_sds import PrincipalSds
from samplers.sites.formulas import integrals
from samplers.sites.formulas.between import Between
from samplers.sites.formulas.pooled import stored_fit, stored_moments
from samplers.sites.post.letters import Json, rounded
from samplers.sites.stored_sketch import stored_sketch
from samplers.sites.task import Likelihood
from samplers.tables.design import Designer

# The site's own prior on the whitened Sigma only places nodes and sketches, and must leave even one
# group a posterior. It is an inverse Wishart whose sds are about half of the predictor's spread.
_OWN_SCALE = 0.08
_OWN_SPARE_DF = 3
# Added to each effect's column, as a share of its size, since a site may lack a level of a slope.
_RIDGE = 1e-4

# Of the checksum of all the groups' labels: enough to show a repeat, and too few to give them away.
_LABEL_DIGITS = 5

EFFECT_POINTS = 2048
"""The first points of a request, at which a site that is one group reports its effects."""
_EFFECT_DIGITS = 6  # which are far more than their Monte Carlo error leaves


@dataclass(frozen=True, eq=False)
class _OfGroups:
    """The log likelihood alone, at points in the site's own coordinates, with `size` nodes."""

    model: MixedRegression
    guides: Conditionals
    size: int

    def with_size(self, size: int) -> "_OfGroups":
        return replace(self, size=size)

    def log_density(self, points: Array) -> Array:
        return Integrate(self.guides, points, self.size, False).answer(self.model).log_density

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        reply = Integrate(self.guides, points, self.size, True).answer(self.model)
        assert reply.gradient is not None
        return reply.log_density, reply.gradient


@dataclass(frozen=True, eq=False)
class _GivenSigma:
    """A density at one Sigma, in the formula's coefficients. The gradient has Sigma's part too."""

    target: Target
    frame: Gaussian  # from the site's own coefficients and scale to the formula's
    free_sigma: Array

    def own_points(self, points: Array) -> Array:
        return np.hstack([self.frame.whiten(points), np.tile(self.free_sigma, (len(points), 1))])

    def log_density(self, points: Array) -> Array:
        return self.target.log_density(self.own_points(points))

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.target.log_density_and_gradient(self.own_points(points))
        d = points.shape[1]
        gradients[:, :d] = gradients[:, :d] @ self.frame.inverse_root
        return values, gradients


class MixedLikelihood(Likelihood):
    """Of a model that was built at the site, under the default priors."""

    def __init__(self, model: MixedRegression, designer: Designer) -> None:
        from scipy.linalg import block_diag

        self.names = model.names
        self._given = model
        self._designer = designer
        self._ladder = rules.Ladder.of(len(model.effect_names), None, None)

        blocks = tuple(map(_with_ridge, model.covariance.blocks))
        ridged = replace(model, covariance_prior=BlockDiagonal(blocks))
        # It is one block even if the formula has several, so that a sketch has every slope.
        q = len(model.effect_names)
        own_prior = InverseWishart(_OWN_SCALE * np.eye(q), q + _OWN_SPARE_DF)
        self._model = replace(ridged.whitened, covariance_prior=own_prior)
        self._basis = ridged.covariance.basis
        scales = len(model.fixed.potential.scale_names)
        of_coefficients = ridged.coefficient_frame
        self._frame = Gaussian(
            np.append(of_coefficients.mean, np.zeros(scales)),
            block_diag(of_coefficients.root, np.eye(scales)),
        )

    @cached_property
    def _by_ep(self) -> tuple[State, Conditionals]:
        """EP's result, and its stand-ins for the groups' likelihoods."""
        centre = Centre(self._model, Channel([self._model], ["this site"]), "sparse")
        state = roughly(centre).state
        return state, guides(centre.conditionals(state.sites), state)

    def fit(self, rng: np.random.Generator) -> Json:
        model = self._model
        state, stand_ins = self._by_ep
        start = starts.from_ep(state, rng)
        channel = Channel([model], ["this site"])
        posterior = Integrated(model, channel, [stand_ins], self._ladder.sizes[0])
        refining = Refining(model.names, model.rows, self._ladder, None, 1, rng)
        size = refining.rough_size(posterior, start)
        posterior = posterior.with_size(size)
        own = climbed(posterior, start, rng).fit

        d = len(model.fixed.names)
        free_sigma = own.mean[d:]
        frame = self._frame.coloured(Gaussian(own.mean[:d], own.root[:d, :d]))
        if model.fixed.potential.smooth:
            frame = at_peak(_GivenSigma(posterior, self._frame, free_sigma), frame)
        given_sigma = _GivenSigma(_OfGroups(model, stand_ins, size), self._frame, free_sigma)
        sketch, slopes = where_informed(given_sigma, sketched(given_sigma, frame, rng), rng)
        between = None
        if slopes is not None:
            anchor = given_sigma.own_points(frame.colour(sketch.anchor)[None])
            (tile,) = self._tiles(anchor, size)
            _, spreads = _moments(tile.details.nodes[0], tile.details.weights[0])
            between = Between.of(model.covariance, self._basis, free_sigma, spreads, slopes)

        labels = hashlib.sha256(repr(list(model.groups)).encode()).hexdigest()[:_LABEL_DIGITS]
        return {
            "names": list(self.names),
            "sketches": [stored_sketch(sketch)],
            **stored_fit(self._given.fixed, self._designer),
            "effect_names": list(model.effect_names),
            "blocks": list(self._given.covariance.sizes),
            "effect_moments": stored_moments(self._given.effect_moments),
            "groups": len(model.groups),
            "labels": labels,
            "between": between.stored() if between else None,
        }

    def evaluated(self, points: Array, sites: int, jobs: int) -> tuple[Array, Json]:
        model = self._model
        own = self._own_points(points)
        target = _OfGroups(model, self._by_ep[1], self._ladder.sizes[0])
        values, checked = integrals.integrated(target, self._ladder, model.rows, own, sites, jobs)
        more: Json = {"integrals": integrals.stored_check(checked)}
        if len(model.groups) == 1:
            more["effects"] = self._effects(own[:EFFECT_POINTS], checked.size)
        return values, more

    def _own_points(self, points: Array) -> Array:
        covariance = self._model.covariance
        d = len(self._frame.mean)
        factors = np.zeros((len(points), *self._basis.shape))
        factors[:, *self._given.covariance.entries] = points[:, d:]
        roots = triangular(np.linalg.solve(self._basis, factors))
        return np.hstack([self._frame.whiten(points[:, :d]), covariance.finite_free_at(roots)])

    def _tiles(self, points: Array, size: int) -> Iterator[Tile]:
        rule = rules.rule(len(self._basis), size)
        return AtPoints(self._by_ep[1], points).tiles(self._model, rule, with_nodes=True)

    def _effects(self, points: Array, size: int) -> Json:
        """The mean and sd of the one group's effects, given each point."""
        means = []
        sds = []
        for tile in self._tiles(points, size):
            effects = self._basis @ tile.roots @ tile.details.nodes[:, 0]
            mean, covariance = _moments(effects, tile.details.weights[:, 0])
            means.append(mean)
            sds.append(np.sqrt(np.einsum("nii->ni", covariance)))
        moments = {"mean": np.vstack(means), "sd": np.vstack(sds)}
        return {key: rounded(np.nan_to_num(each), _EFFECT_DIGITS) for key, each in moments.items()}


def _moments(nodes: Array, weights: Array) -> tuple[Array, Array]:
    """The (n, q) means and (n, q, q) covariances of (n, q, k) nodes with (n, k) weights."""
    means = nodes @ weights[..., None]
    centred = nodes - means
    return means[..., 0], centred * weights[:, None] @ centred.mT


def _with_ridge(block: PrincipalSds | InverseWishart) -> PrincipalSds:
    assert isinstance(block, PrincipalSds)
    sizes = np.linalg.norm(block.gram_root, axis=0)
    ridge = np.diag(np.where(sizes > 0, _RIDGE * sizes, 1))
    return replace(block, gram_root=qr_root(np.vstack([block.gram_root, ridge])).T)
