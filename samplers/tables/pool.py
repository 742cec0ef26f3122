"""Summaries of all the rows, whether one table holds them or several files do.

Code that needs such a summary computes its own table's part and hands that to a `Pool`. With one
table the part is the answer. With files, each runs the same code with a `Replay`, which stops at
the first summary that is not yet known. The centre merges the files' parts, and they run again.
So there is one way to build a design, and a folder gives what its rows give as one table.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from combine.core.errors import InputError

Merge = Literal["sum", "min", "max", "union", "pooled"]


def _pooled(parts: Sequence[Any]) -> Any:
    """Summaries that have a `pooled` method of their own, or dicts of them."""
    if isinstance(parts[0], dict):
        return {key: _pooled([part[key] for part in parts]) for key in parts[0]}
    return parts[0].pooled(parts)


MERGES: dict[Merge, Callable[[Sequence[Any]], Any]] = {
    "sum": lambda parts: np.sum(parts, axis=0),
    "min": lambda parts: np.min(parts, axis=0),
    "max": lambda parts: np.max(parts, axis=0),
    "union": lambda parts: np.unique(np.concatenate(parts)),
    "pooled": _pooled,
}


class Pool:
    """For a table that holds all the rows."""

    holds_all_rows = True
    asks_once = False  # whether every question must be put before any is answered
    path = ""  # of this table, if it is one of several

    def __call__(self, merge: Merge, own: Any) -> Any:
        """The summary of all the rows, given that of this table's."""
        return own

    def require_row_values(self) -> None:
        """Called before a question whose answer is some row's own value. A site refuses."""
        return

    def once(self, merge: Merge, own: Callable[[], Any]) -> Any:
        """The same for a part that is costly to make. A replay that knows the answer skips it."""
        return self(merge, own())


class AllRowsError(InputError):
    """A fault that a summary shows, so that it is no more one file's than another's."""


class Unpooled(BaseException):
    """Stops a replay. It is no `Exception`, so that nothing on its way mistakes it for an error."""

    def __init__(self, merge: Merge, own: Any) -> None:
        self.merge = merge
        self.own = own


class Replay(Pool):
    """For one file of several. `answers` are the summaries known so far, in the order asked."""

    holds_all_rows = False

    def __init__(self, answers: Sequence[Any], path: str) -> None:
        self.path = path
        self._answers = list(reversed(answers))

    def __call__(self, merge: Merge, own: Any) -> Any:
        if not self._answers:
            raise Unpooled(merge, own)
        return self._answers.pop()

    def once(self, merge: Merge, own: Callable[[], Any]) -> Any:
        return self(merge, None if self._answers else own())
