"""Likelihood terms, each written once for every engine."""

from importlib import import_module

from combine.errors import unknown
from samplers.potentials.base import Potential

# family -> class, in the module of the family's name. Loading one imports numba, so it waits.
FAMILIES = {"probit": "Probit", "logit": "Logit", "poisson": "Poisson", "gaussian": "Normal"}


def find_potential(family: str) -> Potential:
    if family not in FAMILIES:
        raise unknown("family", family, FAMILIES)
    return getattr(import_module(f"{__name__}.{family}"), FAMILIES[family])()
