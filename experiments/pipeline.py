"""From shards to a posterior: sample them if need be, combine, and attach the diagnostics."""

from dataclasses import replace
from typing import Any

from combine import InputError, Method, Posterior, merge
from combine.arrays import Seed, generator
from combine.errors import require_count
from combine.iterative.running import run_iterative
from combine.methods import Combiner, find_method
from samplers import SampledShards
from samplers.models.base import Model
from samplers.shards.placing import Shards


def method_for(
    model: Model, method: str | Method | Combiner | None, target: str = "fractional"
) -> Method:
    """The row for `method`. The default is refine, or ep where that cannot be used."""
    row = find_method(method or ("refine" if model.has_density else "ep"), True, target)
    if row.needs == "log densities":
        model.require_density()
    return row


def combine_shards(
    shards: Shards,
    method: str | Method | Combiner | None = None,
    *,
    rng: Seed = None,
    joint_draws: int = 0,
    **options: Any,
) -> Posterior:
    """Combine shards, counting their samplers' failures against the result.

    Given sampled shards, call it again with another method to compare them on the same draws.
    """
    from threadpoolctl import threadpool_limits

    row, rng = method_for(shards.model, method, shards.target), generator(rng)
    if require_count("joint_draws", joint_draws, least=0) and shards.model.has_density:
        raise InputError("Only a hierarchical model has local parameters. Leave out `joint_draws`.")
    with threadpool_limits(1):  # the centre's matrices are small, and the shards need the cores
        if row.needs == "inference":
            row.check_target(shards.target, has_prior=False)
            posterior = Shards.annotate(shards, run_iterative(row, shards.sites(rng), options), row)
        else:
            shards = shards if isinstance(shards, SampledShards) else SampledShards.of(shards, rng)
            if row.name == "refine" and shards.model.rival_modes:
                options.setdefault("start", shards.model.rival_modes)
            posterior = shards.annotate(merge(**shards.inputs, method=row, rng=rng, **options), row)
        if not joint_draws:
            return posterior
        from samplers.shards.locals import conditional_draws

        joint = conditional_draws(shards.channel, posterior.resample(joint_draws, rng), rng)
    local = replace(posterior.local or joint, draws=joint.draws, shared=joint.shared)
    return replace(posterior, local=local)
