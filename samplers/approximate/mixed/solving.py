"""The two methods, from shards of whole groups to a `Posterior`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from combine.errors import InputError, unknown
from combine.limits import require_room
from combine.messages import Channel
from combine.posterior import LEAST_GAUSSIAN_DRAWS, Posterior
from samplers.approximate.mixed.effects import Draw, EffectSampler, natural_order, summaries
from samplers.approximate.mixed.passes import Centre, State
from samplers.approximate.mixed.precision import BACKBONES
from samplers.approximate.mixed.running import converge, roughly
from samplers.models.covariance import elements
from samplers.models.mixed import MixedRegression

_NARROW = (
    "EP-S treats Sigma as independent of the effects. When groups hold little information, it can "
    "be a whole sd off and several times too narrow. mixed-corrected repairs that."
)
_FAR = 25.0  # a ratio of variances


def solve(
    model: MixedRegression,
    channel: Channel,
    method: str,
    draws: int,
    joint_draws: int,
    rng: np.random.Generator,
    options: Mapping[str, Any],
) -> tuple[Posterior, EffectSampler]:
    rounds, moved, exact = channel.rounds, channel.bytes_moved, method == "mixed-corrected"
    settings = dict(options)
    if (backbone := settings.pop("backbone", "sparse")) not in list(BACKBONES):
        raise unknown("backbone", backbone, BACKBONES)
    if exact and not model.fixed.has_gradient:
        raise InputError(
            f"The {model.fixed.potential.name} family has a hard edge, which the integrals over "
            "the effects cannot follow. Use mixed-ep, or a smooth family."
        )
    centre = Centre(model, channel, backbone)
    require_room(joint_draws * centre.first_sites.groups.shift.size, "the draws", "Ask for fewer.")
    if exact:
        from samplers.approximate.mixed.corrected import corrected, guides

        run = roughly(centre)
        conditionals = guides(centre, run.state)
        posterior = corrected(centre, run.state, conditionals, rng, **settings)
    else:
        run = converge(centre, **settings)
        conditionals = centre.conditionals(run.state.sites)
        posterior = _from_ep(centre, run.state, draws, rng)
        posterior = replace(posterior, sweeps=run.sweeps, failures=run.failures)
        posterior = posterior.noting(cautions=[*run.cautions, _NARROW])
    sampler, order = EffectSampler(conditionals, exact), natural_order(centre.groups)
    if joint_draws and posterior.local:
        shared = posterior.resample(joint_draws, rng)
        asked = [
            Draw(sampler.of(span), shared, int(rng.integers(2**63))) for span in centre.group_spans
        ]
        effects = np.concatenate(list(channel.ask(asked)), axis=1)[:, order]
        posterior = replace(posterior, local=replace(posterior.local, draws=effects, shared=shared))
    posterior = replace(
        posterior.noting(cautions=_prior_cautions(centre)), names=model.names, method=method,
        grouping=model.grouping, rounds=channel.rounds - rounds,
        bytes_moved=channel.bytes_moved - moved,
    )  # fmt: skip
    return posterior, sampler.of(order)


def _from_ep(centre: Centre, state: State, draws: int, rng: np.random.Generator) -> Posterior:
    model, effects = centre.model, state.marginals[1]
    n, p = (
        max(draws, LEAST_GAUSSIAN_DRAWS, 4 * len(model.names)),
        len(model.fixed.coefficient_names),
    )
    shared = Posterior.from_gaussian(state.shared, n, rng).draws
    scales = model.fixed.potential.scale_at(shared[:, p:])
    points = np.hstack([shared[:, :p], scales, elements(state.covariance.sample_roots(n, rng))])
    local = summaries(centre.groups, model.effect_names, effects.mean, effects.sd)
    return replace(Posterior.from_draws(points), local=local)


def _prior_cautions(centre: Centre) -> list[str]:
    """An inverse Wishart is informative about scale, and the default's ignores the data's units."""
    model, wide = centre.model, centre.wide_variances
    expected = np.diag(model.covariance_prior.scale)
    if not np.array_equal(model.covariance_prior.scale, np.eye(len(wide))):
        return []
    odd = (wide > _FAR * expected) | (expected > 10 * wide)
    return [
        f"The default prior of Sigma is not scaled to the data. It expects the effect "
        f"{model.effect_names[i]!r} to have an sd near 1, where the units allow up to about "
        f"{np.sqrt(wide[i]):.2g}. That can erase a real group effect, or invent one. Standardise "
        "the columns, or set covariance_scale to the variances that you expect."
        for i in np.flatnonzero(odd)[:1]
    ]
