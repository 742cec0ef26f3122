"""How a site's questions about all the rows travel.

The code that builds a design asks a `Pool` whenever it needs a summary of all the rows. Shard files
take a round for each question. Sites cannot, so in round 1 a site notes every question and carries
on with a stand-in for its answer. Later, the agreement holds the real answers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from combine.core.errors import InputError
from samplers.sites.post.letters import Json, Letter
from samplers.tables.kinds import Census
from samplers.tables.levels import Levels
from samplers.tables.pool import Merge, Pool
from samplers.tables.powers import Powers


class NeedsRowValues(ValueError):
    """A term learns a least value, a greatest or a quantile, and each of those is one row's."""


class _AtSite(Pool, ABC):
    """Sorts the questions by what they are about. Any other is answered by the site's own rows."""

    holds_all_rows = False
    asks_once = True

    def require_row_values(self) -> None:
        raise NeedsRowValues(
            "it needs the least, the greatest or a quantile of a column. Those are single rows' "
            "values, which no site sends. Write the numbers into the formula, as in ns(age, "
            "knots=c(40, 60), boundary_knots=c(18, 90)) or cut(age, c(0, 40, 60, Inf))"
        )

    def __call__(self, merge: Merge, own: Any) -> Any:
        if isinstance(own, Powers):
            return self._powers(own)
        if merge == "max":
            return self._are_proportions(bool(own))
        if isinstance(own, dict):
            return {name: self._of_variable(name, part) for name, part in own.items()}
        return own

    def _of_variable(self, name: str, own: Census | Levels) -> Census | Levels:
        return self._census(name, own) if isinstance(own, Census) else self._levels(name, own)

    @abstractmethod
    def _powers(self, own: Powers) -> Powers: ...

    @abstractmethod
    def _are_proportions(self, own: bool) -> bool: ...

    @abstractmethod
    def _census(self, column: str, own: Census) -> Census: ...

    @abstractmethod
    def _levels(self, variable: str, own: Levels) -> Levels: ...


class Noting(_AtSite):
    """For round 1. `shift` moves the stand-ins, which shows whether a question depends on one."""

    def __init__(self, shift: float = 0.0) -> None:
        self.kinds: dict[str, str] = {}
        self.levels: dict[str, Levels] = {}
        self.powers: list[Powers] = []
        self.are_proportions = False
        self._shift = shift

    def _powers(self, own: Powers) -> Powers:
        """A column may be constant at one site, so some made-up values are added about its mean."""
        self.powers.append(own)
        steps = np.linspace(-1, 1, len(own.sums) + 1) + self._shift
        values = own.mean + np.multiply.outer(steps, 1 + np.abs(own.mean))
        return Powers.pooled([own, Powers.of(values, len(own.sums) - 1)])

    def _are_proportions(self, own: bool) -> bool:
        self.are_proportions = own
        return own

    def _census(self, column: str, own: Census) -> Census:
        self.kinds[column] = own.taken_for
        return own

    def _levels(self, variable: str, own: Levels) -> Levels:
        self.levels[variable] = own
        return own

    def stored(self) -> Json:
        """The questions, for the outline."""
        levels = {
            variable: {"found": own.in_order(variable), "order": list(own.order)}
            for variable, own in self.levels.items()
        }
        return {
            "kinds": self.kinds,
            "levels": levels,
            "powers": [stored_powers(each) for each in self.powers],
            "proportions": self.are_proportions,
        }


def require_one_round(ask: Callable[[Pool], object]) -> None:
    """No question may depend on the answer to another. `ask` puts a formula's to a pool."""
    pools = [Noting(), Noting(shift=1.0)]
    for pool in pools:
        ask(pool)
    first, second = ([stored_powers(each) for each in pool.powers] for pool in pools)
    if first != second:
        raise InputError(
            "The formula scales a term that is itself scaled, as scale(scale(x)^2) does, which "
            "would take more rounds. Write the inner numbers into it."
        )


class Agreed(_AtSite):
    """For the later rounds."""

    def __init__(self, agreement: Letter) -> None:
        self._agreement = agreement
        self._remaining: Iterator[Letter] = iter(agreement.parts("powers"))

    def _powers(self, own: Powers) -> Powers:
        part = next(self._remaining, None)
        if part is None or part.any_numbers("sums").shape != own.sums.shape:
            raise self._agreement.fault("does not have the scaling that the formula needs")
        return read_powers(part)

    def _are_proportions(self, own: bool) -> bool:
        return self._agreement.truth("proportions")

    def _census(self, column: str, own: Census) -> Census:
        """Codes that are numbers here are labels, if they are text at another site."""
        is_text = column in self._agreement.texts("text")
        return replace(own, kind="text") if is_text else own

    def _levels(self, variable: str, own: Levels) -> Levels:
        levels = self._agreement.part("levels").labels(variable)
        return Levels(frozenset(levels), tuple(levels))


def stored_powers(powers: Powers) -> Json:
    return {"count": powers.count, "mean": powers.mean.tolist(), "sums": powers.sums.tolist()}


def read_powers(part: Letter) -> Powers:
    """The inverse of `stored_powers`."""
    mean = part.any_numbers("mean")
    return Powers(part.count("count"), mean, part.numbers("sums", None, *mean.shape))
