"""Divide-and-conquer Bayesian inference. Start with `fit`, or `merge` for given draws."""

from subposterior import shadowing  # noqa: F401  first, to check that the packages below are ours

# isort: split
from combine import InputError, Posterior
from samplers import CustomModel, HierarchicalModel
from samplers.models.programs.numpyro.model import NumPyroModel
from samplers.models.programs.pymc.model import PyMCModel
from samplers.models.programs.stan.model import StanModel
from subposterior.comparing import compare
from subposterior.fitting import fit
from subposterior.merging import merge
from subposterior.sites import site

__all__ = [
    "CustomModel",
    "HierarchicalModel",
    "InputError",
    "NumPyroModel",
    "Posterior",
    "PyMCModel",
    "StanModel",
    "compare",
    "fit",
    "merge",
    "site",
]
