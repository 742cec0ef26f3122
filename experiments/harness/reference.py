"""A truth for a model that has no exact one."""

from collections.abc import Sequence

import numpy as np

from combine import Posterior
from experiments.harness.truth import Truth
from experiments.pipeline import combine_shards, default_method
from samplers.models.base import Model
from samplers.shards.partition import unsplit
from samplers.shards.placing import place_shards

_DRAWS = 20_000


def reference(model: Model, rng: np.random.Generator, points: int = 2**16) -> tuple[Posterior, str]:
    """A long run on all the rows, and what it was.

    MCMC would need millions of draws to tell the better methods apart, so importance sampling comes
    first. The baseline `global1` in a comparison is then an independent check on it.
    """
    everything, default = unsplit(model.rows), default_method(model)
    if default != "ep":
        post = combine_shards(place_shards(model, everything), default, rng=rng, points=points)
        if post.reliable or default != "refine":
            return post, f"{default} on all the rows, with {len(post.draws):,} points"
    post = combine_shards(place_shards(model, everything, draws=_DRAWS), "global1", rng=rng)
    return post, f"{_DRAWS:,} MCMC draws on all the rows"


def notes_on(truth: Truth, source: str, failures: Sequence[str]) -> list[str]:
    error = (truth.mean_error / truth.sd).max()
    flagged = [f"The truth is UNRELIABLE, and so is every error below. {why}" for why in failures]
    return [f"The truth is {source}. Its means are good to {error:.2g} sd.", *flagged[:1]]
