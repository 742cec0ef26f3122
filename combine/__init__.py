"""Combine draws from subset posteriors into one posterior. Start with `merge`."""

from combine.draws import Draws
from combine.effects import caterpillar
from combine.errors import InputError, ShardError
from combine.exchange.channel import Waiting
from combine.gaussian import Gaussian
from combine.iterative.running import propagate
from combine.iterative.tilt import Tilted
from combine.merging import merge
from combine.methods import METHODS, Method
from combine.plotting import plot
from combine.posterior import Posterior
from combine.readers.sources import read_draws
from combine.storage import load
from combine.subsets import Subsets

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
    "load",
    "merge",
    "plot",
    "propagate",
    "read_draws",
]
