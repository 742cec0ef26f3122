"""The centre's mixed model. It has no rows and no groups.

Its points hold the coefficients, any scale unbounded, and Sigma's whitened, unbounded coordinates.
With few groups, the first two are scaled by a `Funnel`. These coordinates are set by the sites that
were first sent points, so they stay the same if one leaves.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.gaussian import Gaussian
from combine.result.posterior import Posterior
from combine.result.reports import Local
from samplers.approximate.mixed.chart import has_funnel
from samplers.approximate.mixed.effects import summaries
from samplers.approximate.mixed.group_effects import GroupEffects, Residuals
from samplers.fitting.sources import Formula
from samplers.models.base import Unbounded
from samplers.models.mixed.cholesky import triangular
from samplers.models.mixed.covariance import covariance_prior
from samplers.models.mixed.model import MixedRegression
from samplers.models.regression.model import Regression
from samplers.potentials.base.moments import DataMoments
from samplers.sites.formulas import integrals
from samplers.sites.formulas.between import Between
from samplers.sites.formulas.funnel import Funnel
from samplers.sites.formulas.influence import cautions_on_prior
from samplers.sites.formulas.mixed_site import EFFECT_POINTS
from samplers.sites.formulas.pooled import Fixed, read_moments
from samplers.sites.plain import read_sketches
from samplers.sites.post.letters import Letter
from samplers.sites.task import Gathered, Pooled

_LEAST_GROUPS = 2  # one group's effects cannot be told from the fixed ones
_REACH = 4.0  # of a start in the whitened Sigma. A site that lacks a slope knows nothing of its sd.


class PooledMixed(Pooled):
    """Its result has the effects of only those groups that are whole sites."""

    def __init__(self, source: Formula, gathered: Gathered) -> None:
        self._fits = {site: gathered.fits[site] for site in gathered.active}
        self._fixed = Fixed.of(source, gathered, gathered.active)
        self._model = _outline(source, self._fixed, self._fits)
        everyone = Fixed.of(source, gathered, tuple(gathered.fits))
        self._chart = _outline(source, everyone, gathered.fits).covariance
        self._of_fixed = Unbounded(self._fixed.model)
        self._d = len(self._fixed.model.names)

        self.names = self._model.names
        self.sketches = read_sketches(gathered.fits, self._d)
        q = len(self._model.effect_names)
        self._between = {
            site: Between.read(fit.part("between"), q, self._d)
            for site, fit in gathered.fits.items()
            if fit.has("between")
        }
        self._funnel = None
        groups = sum(fit.count("groups") for fit in gathered.fits.values())
        if has_funnel(groups, q, self._d) and len(self._between) == len(gathered.fits):
            self._funnel = self._centred_funnel(everyone.model)

    def _centred_funnel(self, fixed: Regression) -> Funnel:
        sites = list(self._between)
        free = np.mean([self._own_sigma(site) for site in sites], axis=0)
        prior = Unbounded(fixed)
        likelihood = self._given_sigma(sites, free)
        parts = [(self.sketches[site][0], self._between[site]) for site in sites]
        funnel = Funnel.of(parts, fixed.prior.standardiser)
        return funnel.centred(lambda x: prior.log_density(x) + likelihood(x), self._factor(free))

    def _given_sigma(self, sites: Sequence[str], free: Array) -> Callable[[Array], Array]:
        """Those sites' sketched log likelihood of the coefficients and any unbounded scale."""
        factor = self._factor(free)
        return lambda shared: self._sketched(sites, shared, np.tile(factor, (len(shared), 1, 1)))

    def _factor(self, free: Array) -> Array:
        """A square root of Sigma in the formula's units, from its coordinates."""
        return self._chart.basis @ self._chart.roots_at(free[None])[0]

    def _factors(self, points: Array) -> Array:
        """The same, (n, q, q), from whole points."""
        return self._chart.basis @ self._chart.roots_at(points[:, self._d :])

    def _shared(self, points: Array) -> tuple[Array, Array]:
        """The coefficients and any unbounded scale, and the funnel's log Jacobian."""
        if self._funnel is None:
            return points[:, : self._d], np.zeros(len(points))
        return self._funnel.widened(points[:, : self._d], self._factors(points))

    def sent(self, points: Array) -> Array:
        shared, _ = self._shared(points)
        return np.hstack([shared, triangular(self._factors(points))[:, *self._chart.entries]])

    def log_prior(self, points: Array) -> Array:
        shared, of_funnel = self._shared(points)
        prior = self._model.covariance
        free = prior.finite_free_at(triangular(np.linalg.solve(prior.basis, self._factors(points))))
        of_sigma = prior.log_density(free) - prior.log_jacobian(free)
        of_chart = self._chart.log_jacobian(points[:, self._d :])
        return self._of_fixed.log_density(shared) + of_sigma + of_chart + of_funnel

    def sketched(self, sites: Sequence[str], points: Array) -> Array:
        shared, _ = self._shared(points)
        return self._sketched(sites, shared, self._factors(points))

    def _sketched(self, sites: Sequence[str], shared: Array, factors: Array) -> Array:
        total = np.zeros(len(shared))
        for site in sites:
            (sketch,) = self.sketches[site]
            if between := self._between.get(site):
                total += between.log_density(sketch, shared, factors)
            else:
                total += sketch.log_density(shared)
        return total

    def _own_sigma(self, site: str) -> Array:
        """The coordinates of a site's own estimate."""
        between = self._between.get(site)
        if between is None:
            return np.zeros(len(self.names) - self._d)
        factor = between.basis @ np.linalg.cholesky(between.sigma)
        roots = triangular(np.linalg.solve(self._chart.basis, factor)[None])
        return np.clip(self._chart.finite_free_at(roots)[0], -_REACH, _REACH)

    def modes(self, site: str) -> list[Gaussian]:
        """Each group is one observation of Sigma, so its sds fall as 1 / sqrt(groups)."""
        from scipy.linalg import block_diag

        free = self._own_sigma(site)
        shared = self.sketches[site][0].frame
        if self._funnel:
            shared = self._funnel.narrowed(shared, self._factor(free))
        groups = self._between[site].groups if site in self._between else 0
        root = block_diag(shared.root, np.eye(len(free)) / np.sqrt(groups + 1))
        return [Gaussian(np.append(shared.mean, free), root)]

    def on_own_scale(self, points: Array) -> Array:
        return self._of_fixed.bounds.constrain(points)

    def reported(self, posterior: Posterior, replies: Mapping[str, Letter]) -> Posterior:
        shared, _ = self._shared(posterior.draws)
        free_sigma = posterior.draws[:, self._d :]
        roots = self._chart.roots_at(free_sigma)
        draws = np.hstack([self.on_own_scale(shared), self._chart.elements(roots)])
        posterior = replace(
            posterior,
            draws=draws,
            prior=self._model.prior_description,
            grouping=self._model.grouping,
            local=self._site_effects(posterior.weights, replies),
            predictor=self._fixed.predictor.with_effects(self._no_known_groups(shared, roots)),
        )
        posterior = integrals.with_sites_errors(posterior, draws, replies)
        typical = posterior.weights @ free_sigma
        on_prior = cautions_on_prior(
            self._fixed.model, self._given_sigma(list(replies), typical), posterior
        )
        notes = [*self._model.cautions, *on_prior, *self._notes_on_groups(), *self._fixed.notes]
        return posterior.noting(cautions=notes)

    def _site_effects(self, weights: Array, replies: Mapping[str, Letter]) -> Local:
        """Each is a mixture of Gaussians, one for each point, and is summarised by its moments."""
        names = self._model.effect_names
        weights = weights[:EFFECT_POINTS] / weights[:EFFECT_POINTS].sum()
        sites = [site for site, reply in replies.items() if reply.has("effects")]
        if not sites:
            return Local((), names, *np.empty((4, 0, len(names))))
        parts = [replies[site].part("effects") for site in sites]
        means = np.array([part.numbers("mean", len(weights), len(names)) for part in parts])
        sds = np.array([part.numbers("sd", len(weights), len(names)) for part in parts])

        mean = weights @ means
        gaps = means - mean[:, None]
        sd = np.sqrt(weights @ (gaps**2 + sds**2))
        skew = weights @ (gaps**3 + 3 * gaps * sds**2) / sd**3
        return summaries(sites, names, mean, sd, skew)

    def _no_known_groups(self, shared: Array, roots: Array) -> GroupEffects:
        """So every row is predicted as that of a new group."""
        q = roots.shape[1]
        p = len(self._fixed.model.coefficient_names)
        residuals = Residuals.standard(0, q, self._d - p)
        return GroupEffects(
            groups=np.array([], dtype=str),
            basis=self._chart.basis,
            roots=roots,
            free_scales=shared[:, p:].copy(),
            shift=np.empty((0, q)),
            precision=np.empty((0, q, q)),
            coupling=np.empty((0, q, self._d)),
            prior_power=np.array(1.0),
            **residuals._asdict(),
        )

    def _notes_on_groups(self) -> list[str]:
        """Labels never leave a site, so only a whole set of them can be seen to repeat."""
        grouping = self._model.grouping
        for one, other in combinations(self._fits, 2):
            if self._fits[one].text("labels") == self._fits[other].text("labels"):
                return [
                    f"{one} and {other} have the same labels in {grouping}, and their groups were "
                    "taken to be different ones. If a group has rows at several sites, this result "
                    "is wrong."
                ]
        if all(fit.count("groups") == 1 for fit in self._fits.values()):
            return []
        return [
            f"Each group in {grouping} was taken to lie within one site. That cannot be checked, "
            "since the groups' labels and effects stay at the sites."
        ]


def _outline(source: Formula, fixed: Fixed, fits: Mapping[str, Letter]) -> MixedRegression:
    """The model with the prior that these sites' rows would give it."""
    first = next(iter(fits.values()))
    names = first.texts("effect_names")
    grouping = ":".join(fixed.predictor.designer.formula.grouping)
    if sum(fit.count("groups") for fit in fits.values()) < _LEAST_GROUPS:
        raise InputError(f"Only one group of {grouping} is left. Fit the model without it.")

    parts = [read_moments(fit.part("effect_moments"), len(names)) for fit in fits.values()]
    prior = covariance_prior(
        DataMoments.pooled(parts),
        fixed.model.prior.typical_scale,
        first.numbers("blocks", None).astype(int).tolist(),
        source.covariance_scale,
        source.covariance_df,
    )
    no_rows = np.empty(0, int)
    slopes = np.empty((0, len(names)))
    model = MixedRegression(fixed.model, slopes, no_rows, no_rows, grouping, names, prior)
    model.covariance.require_distinct(names)
    return model
