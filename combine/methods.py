"""The method table. The command line, the error messages and the docs all read it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

from combine.errors import InputError, unknown
from combine.oneshot.average import average
from combine.oneshot.consensus import consensus
from combine.oneshot.density_product import kde, semiparametric
from combine.oneshot.gaussian_product import gaussian
from combine.posterior import Posterior
from combine.weighted.baselines import global1, global2
from combine.weighted.liu import method1, method2
from combine.weighted.multiple_is import multiple_is
from combine.weighted.refine import refine

Combiner = Callable[..., Posterior]
"""A function of `Subsets` and keyword options."""

TARGETS = ("fractional", "full-prior", "inflated")


@dataclass(frozen=True)
class Method:
    """A combiner, and what it asks of the subsets.

    Attributes:
        target: the density each subset must have sampled.
        whole_data: a baseline, whose single subset is all the data.
        draws_only_seed: the draws are a starting point and do not enter the estimate.
    """

    name: str
    function: Combiner
    needs: Literal["draws", "log densities"]
    description: str
    target: str = "fractional"
    whole_data: bool = False
    draws_only_seed: bool = False

    def check_options(self, options: Mapping[str, object]) -> None:
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return
        known = [parameter.name for parameter in parameters]
        for option in options:
            if option not in known:
                raise unknown(f"{self.name} option", option, known)

    def check_target(self, target: str) -> None:
        if target not in TARGETS:
            raise unknown("target", target, TARGETS)
        if target != self.target:
            able = ", ".join(row.name for row in METHODS.values() if row.target == target)
            raise InputError(
                f"{self.name} needs draws from the {self.target} target, not {target}. "
                + (f"Use one of: {able}." if able else "Sample the subsets under that target.")
            )


_ROWS = (
    Method("average", average, "draws", "plain average of one draw from each subset"),
    Method("consensus", consensus, "draws", "precision-weighted average (Scott et al.)"),
    Method("gaussian", gaussian, "draws", "product of Gaussians fitted to the subsets"),
    Method("kde", kde, "draws", "product of kernel density estimates (Neiswanger et al.)"),
    Method("semiparametric", semiparametric, "draws", "kernel product with a Gaussian start"),
    Method("method1", method1, "log densities", "consensus draws, exact weights (Liu)"),
    Method("method2", method2, "log densities", "consensus draws, Gaussian weights (Liu)"),
    Method("multiple-is", multiple_is, "log densities", "each subset as a proposal (Liu)"),
    Method("refine", refine, "log densities", "adaptive importance sampling", draws_only_seed=True),
    Method("global1", global1, "draws", "full-data MCMC", whole_data=True),
    Method("global2", global2, "log densities", "full-data MCMC, reweighted", whole_data=True),
)
METHODS: Mapping[str, Method] = MappingProxyType({row.name: row for row in _ROWS})


def find_method(method: str | Method | Combiner | None, has_log_densities: bool) -> Method:
    """The row for a name, for the default, or for the user's own function."""
    if method is None:
        method = "refine" if has_log_densities else "consensus"
    if isinstance(method, Method):
        row = method
    elif callable(method):
        row = Method(getattr(method, "__name__", "custom"), method, "draws", "the user's own")
    elif isinstance(method, str) and method in METHODS:
        row = METHODS[method]
    else:
        raise unknown("method", method, METHODS)
    if row.needs != "draws" and not has_log_densities:
        able = [r.name for r in METHODS.values() if r.needs == "draws" and not r.whole_data]
        raise InputError(
            f"{row.name} evaluates each subset's log density. Pass `log_densities`, one function "
            f"for each subset, or use a draws-only method: {', '.join(able)}."
        )
    return row
