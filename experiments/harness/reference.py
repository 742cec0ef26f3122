"""A truth for a model that has no exact one."""

import numpy as np

from combine import Posterior
from experiments.pipeline import combine_shards, default_method
from samplers.models.base import Model
from samplers.shards.placing import place_shards

_POINTS = 2**16
_DRAWS = 20_000


def reference(model: Model, rng: np.random.Generator) -> tuple[Posterior, str]:
    """A long run on all the rows, and what it was.

    MCMC would need millions of draws to tell the better methods apart, so importance sampling comes
    first. The baseline `global1` in a comparison is then an independent check on it.
    """
    everything, default = {"the full data": np.arange(model.rows)}, default_method(model)
    if default != "ep":
        post = combine_shards(place_shards(model, everything), default, rng=rng, points=_POINTS)
        if post.reliable or default != "refine":
            return post, f"{default} on all the rows, with {len(post.draws):,} points"
    post = combine_shards(place_shards(model, everything, draws=_DRAWS), "global1", rng=rng)
    return post, f"{_DRAWS:,} MCMC draws on all the rows"
