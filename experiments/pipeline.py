"""From a model to a posterior: sample the shards, combine them, and attach the diagnostics."""

from typing import Any

from combine import Method, Posterior, merge
from combine.arrays import Seed
from combine.methods import Combiner, find_method
from samplers import SampledShards


def combine_shards(
    shards: SampledShards,
    method: str | Method | Combiner | None = None,
    *,
    rng: Seed = None,
    **options: Any,
) -> Posterior:
    """Merge sampled shards, counting their samplers' failures against the result.

    Call it again with another method to compare them on the same draws.
    """
    from threadpoolctl import threadpool_limits

    row = find_method(method, has_log_densities=True, target=shards.target)
    if row.name == "refine" and shards.model.rival_modes:
        options.setdefault("start", shards.model.rival_modes)
    with threadpool_limits(1):  # the centre's matrices are small, and the shards need the cores
        return shards.annotate(merge(**shards.inputs, method=row, rng=rng, **options), row)
