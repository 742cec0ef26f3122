"""Combine draws from subset posteriors into one posterior. Start with `merge`."""

from combine.errors import InputError
from combine.gaussian import Gaussian
from combine.merging import merge
from combine.methods import METHODS, Method
from combine.posterior import Posterior
from combine.storage import load
from combine.subsets import Subsets

__all__ = ["METHODS", "Gaussian", "InputError", "Method", "Posterior", "Subsets", "load", "merge"]
