"""refine from a given Gaussian, for shards that have not sampled."""

import numpy as np

from combine.core.arrays import Array
from combine.core.gaussian import Gaussian
from combine.core.transforms import Bounds
from combine.inputs.subsets import Subsets
from combine.transport.messages import Channel

# refine only picks its scouts from these draws, so a few hundred will do.
_LEAST_DRAWS = 256
_DRAWS_PER_PARAMETER = 4


def stand_in_draws(start: Gaussian, rng: np.random.Generator) -> Array:
    """As many as refine needs of a subset."""
    return start.sample(max(_LEAST_DRAWS, _DRAWS_PER_PARAMETER * len(start.mean)), rng)


def stand_ins(
    start: Gaussian,
    channel: Channel,
    names: tuple[str, ...],
    bounds: Bounds,
    rng: np.random.Generator,
) -> Subsets:
    """Draws from `start` stand in for each shard's, so only its neighbourhood is scouted."""
    m = len(channel.labels)
    draws = bounds.constrain(stand_in_draws(start, rng))
    return Subsets(
        sampled=(draws,) * m,
        fits=(start,) * m,
        names=names,
        labels=channel.labels,
        bounds=bounds,
        rng=rng,
        channel=channel,
    )
