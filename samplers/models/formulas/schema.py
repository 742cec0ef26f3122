"""How a predictor is written in a posterior's file: as one JSON record, and some arrays.

The record is that of `samplers.tables.stored_design`, with one more key:

    family        the text that `fit` takes as `family`, with every argument given by name, as in
                  "student-t(df=4.0, scale=None)". It is null for a potential of the user's own.

Only a mixed model has arrays. It has g groups with q effects each, p coefficients, h scales of the
family and n posterior draws. `GroupEffects` explains how effects are drawn from these.

    groups        (g,)               the groups' labels
    basis         (q, q)             from whitened effects to those of the formula
    roots         (n, q, q)          each draw's Cholesky factor of the whitened Sigma
    free_scales   (n, h)             each draw's scales, unbounded
    shift         (g, q)             of the Gaussian that stands in for each group's likelihood
    precision     (g, q, q)          of the same
    coupling      (g, q, p + h)      how the shift falls with the coefficients and free scales
    prior_power   ()                 the power of N(0, Sigma) that multiplies the stand-in
    drift         (g, q, 1 + h + q)  the correction to the effects' mean
    spread        (g, q, q)          that to their covariance, as a square root
    skew          (g, q, q, q)       their standardised third moments

These names are promises to files that already exist. So each is spelt out below, beside the field
that it fills, and a field can be renamed without a change to any file.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError
from samplers.approximate.mixed.group_effects import GroupEffects
from samplers.potentials import FAMILIES, Potential, find_potential
from samplers.tables.design import Designer
from samplers.tables.stored_design import stored_design


def stored_record(designer: Designer, potential: Potential) -> dict[str, Any]:
    """The JSON part of a predictor."""
    design = stored_design(designer)
    return {"formula": design.pop("formula"), "family": stored_family(potential), **design}


def stored_family(potential: Potential) -> str | None:
    """The arguments are those of the public constructor, which users write in `family` too."""
    name = getattr(potential, "name", None)
    # A user's subclass inherits the name of a family, but is another likelihood.
    if name not in FAMILIES or type(potential) is not type(find_potential(name)):
        return None
    arguments = []
    for argument in fields(potential):  # type: ignore[arg-type]
        plain_value = np.asarray(getattr(potential, argument.name)).tolist()
        arguments.append(f"{argument.name}={plain_value!r}")
    return f"{name}({', '.join(arguments)})"


def restored_family(family: str | None) -> Potential:
    """The potential that a record's `family` names."""
    if family is None:
        raise InputError(
            "This fit's family was a potential of your own, which a file cannot hold. Predict "
            "before saving, or use `expect`."
        )
    return find_potential(family)


def stored_effects(effects: GroupEffects | None) -> dict[str, Array]:
    """The arrays of a predictor."""
    if effects is None:
        return {}
    return {
        "groups": effects.groups,
        "basis": effects.basis,
        "roots": effects.roots,
        "free_scales": effects.free_scales,
        "shift": effects.shift,
        "precision": effects.precision,
        "coupling": effects.coupling,
        "prior_power": effects.prior_power,
        "drift": effects.drift,
        "spread": effects.spread,
        "skew": effects.skew,
    }


def restored_effects(arrays: Mapping[str, Array]) -> GroupEffects | None:
    """The inverse of `stored_effects`."""
    if not arrays:
        return None
    return GroupEffects(
        groups=arrays["groups"],
        basis=arrays["basis"],
        roots=arrays["roots"],
        free_scales=arrays["free_scales"],
        shift=arrays["shift"],
        precision=arrays["precision"],
        coupling=arrays["coupling"],
        prior_power=arrays["prior_power"],
        drift=arrays["drift"],
        spread=arrays["spread"],
        skew=arrays["skew"],
    )
