"""Combine draws from subset posteriors into one posterior. Start with `merge`."""

from combine.draws import Draws
from combine.errors import InputError
from combine.exchange.channel import Waiting
from combine.gaussian import Gaussian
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
    "Subsets",
    "Waiting",
    "load",
    "merge",
    "plot",
    "read_draws",
]
