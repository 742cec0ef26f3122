"""Combine draws from subset posteriors into one posterior. Start with `merge`."""

from combine.core.errors import InputError, ShardError
from combine.core.gaussian import Gaussian
from combine.inputs.draws import Draws
from combine.inputs.readers.sources import read_draws
from combine.inputs.subsets import Subsets
from combine.iterative.tilt import Tilted
from combine.merging import merge
from combine.methods import METHODS
from combine.propagating import propagate
from combine.result.plotting import caterpillar, forest, plot
from combine.result.posterior import Posterior, load
from combine.running import Method
from combine.transport.exchange.channel import Waiting

__all__ = [
    "METHODS",
    "Draws",
    "Gaussian",
    "InputError",
    "Method",
    "Posterior",
    "ShardError",
    "Subsets",
    "Tilted",
    "Waiting",
    "caterpillar",
    "forest",
    "load",
    "merge",
    "plot",
    "propagate",
    "read_draws",
]
