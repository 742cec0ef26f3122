"""The part of a result that only some models have. Draws from subsets alone give none of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from combine.core.arrays import Array, frozen
from combine.result.reports import BySite, Local

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelExtras:
    """What a fit knows about its model beyond the parameters' draws.

    Attributes:
        log_evidence: the log marginal likelihood, from the methods that approximate it.
        loo: from glm-ep, each row's log predictive density given all the others.
        local: a hierarchical model's local parameters, or a mixed model's effects.
        grouping: a mixed model's grouping factor.
        predictor: a fitted formula, which `predict` calls as `predictor(posterior, table)`.
        dims: for each variable whose axes have names, those names. `to_arviz` passes them on.
        sites: from a fit over sites, each one's own estimates.
    """

    log_evidence: float | None = None
    loo: Array | None = None
    local: Local | None = None
    grouping: str = ""
    predictor: "Callable[..., pd.DataFrame] | None" = None
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    sites: BySite | None = None

    def __post_init__(self) -> None:
        dims = {variable: tuple(axes) for variable, axes in self.dims.items()}
        object.__setattr__(self, "dims", dims)
        if self.loo is not None:
            object.__setattr__(self, "loo", frozen(np.array(self.loo)))
