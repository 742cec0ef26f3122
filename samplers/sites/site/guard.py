"""A site's limits on what it will summarise. They are the site's own, and no request can move them.

A sum over one or two rows is nearly those rows. So is a model with nearly a parameter for each row.
No rows at all, as of a level that the site lacks, reveal nobody.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from combine.core.errors import InputError, require_count

MIN_ROWS = 3
"""The usual limit on a level or an outcome, which is also DataSHIELD's."""

MAX_PARAMETER_SHARE = 1 / 3
"""The usual limit on the parameters, over the rows. DataSHIELD's is 0.33."""

_OR_LOWER = "Or, if the site's steward allows it, lower `min_rows` (--min-rows)."


class Refusal(InputError):
    """A limit was met. The message may name a rare level, so it must stay at the site."""


@dataclass(frozen=True)
class Guard:
    """The fields are `site`'s arguments of the same names."""

    min_rows: int = MIN_ROWS
    max_parameter_share: float = MAX_PARAMETER_SHARE

    def __post_init__(self) -> None:
        require_count("min_rows", self.min_rows)
        share = self.max_parameter_share
        if not (isinstance(share, Real) and share > 0):
            raise InputError(f"max_parameter_share must be a positive number, not {share!r}.")

    def require_rows(self, rows: int, parameters: int) -> None:
        if rows < self.min_rows:
            raise Refusal(
                f"This site has {_rows(rows)}, and its limit is {self.min_rows}. Ask the centre to "
                f"go on without it. {_OR_LOWER}"
            )
        if parameters / rows > self.max_parameter_share:
            raise Refusal(
                f"The model has {parameters:,} parameters and this site has {_rows(rows)}. Its "
                f"limit is {self.max_parameter_share:.2g} parameters for each row. Ask the centre "
                "for a smaller model, or to go on without this site. Or, if the site's steward "
                "allows it, raise `max_parameter_share` (--max-parameter-share)."
            )

    def require_common(self, name: str, *factors: Any) -> None:
        """Each level that occurs, or each combination of several factors' levels."""
        import pandas as pd

        table = pd.DataFrame({k: np.asarray(factor) for k, factor in enumerate(factors)})
        counts = table.value_counts(sort=False)
        if counts.min() < self.min_rows:
            level = " with ".join(repr(np.asarray(each).item()) for each in counts.idxmin())
            raise Refusal(
                f"At this site, {name} has the level {level} in only {_rows(counts.min())}, and "
                f"the limit is {self.min_rows}. Merge it with another level, leave out those rows, "
                f"or ask the centre for a model without it. {_OR_LOWER}"
            )

    def require_varied(self, name: str, values: np.ndarray) -> None:
        """Numbers that are the same in all but a row or two, as a rare outcome is."""
        # If so few differ from the commonest value, it is also the commonest among the first rows.
        first, counts = np.unique(values[: 2 * self.min_rows], return_counts=True)
        usual = first[counts.argmax()]
        others = int(np.count_nonzero(values != usual))
        if 0 < others < self.min_rows:
            raise Refusal(
                f"At this site, {name} differs from {usual:g} in only {_rows(others)}, and the "
                f"limit is {self.min_rows}. Ask the centre for a model without it, or to go on "
                f"without this site. {_OR_LOWER}"
            )


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
