"""Rows that are nobody's, on which a model has the parameters and the prior that it has at a site.

Each holds the same typical values, except that the levels which the model counts take turns.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from combine.core.errors import InputError
from samplers.models.programs.language import Data
from samplers.models.programs.rows import Rows
from samplers.sites.post.letters import Json, Letter

Levels = Mapping[str, Sequence[Any]]

_LEAST_ROWS = 4  # so that no model takes a column for a single number

_TYPES: dict[str, Any] = {"truth": bool, "whole": np.int64, "real": float, "text": object}
_TYPE_OF_KIND = {"b": "truth", "i": "whole", "u": "whole", "f": "real", "O": "text", "U": "text"}


@dataclass(frozen=True, eq=False)
class MadeUp:
    """A description of such rows.

    Attributes:
        constants: the entries that do not have a value for each row.
        typical: for each of the others, one row.
    """

    rows: Rows
    constants: Data
    typical: Mapping[str, np.ndarray]

    def data(self, levels: Levels, count: int | None = None) -> dict[str, Any]:
        """The entries of so many rows, or else of as few as hold every level."""
        count = count or max([_LEAST_ROWS, *map(len, levels.values())])
        data = {**self.constants, **dict.fromkeys(self.rows.sizes, count)}
        for name, axis in self.rows.axes.items():
            row = self.typical[name]
            if name in levels:
                data[name] = np.resize(np.array(levels[name], row.dtype), count)
            else:
                data[name] = np.repeat(np.expand_dims(row, axis), count, axis)
        return data

    def stored(self) -> Json:
        return {
            "axes": dict(self.rows.axes),
            "sizes": list(self.rows.sizes),
            "constants": {name: _stored(name, each) for name, each in self.constants.items()},
            "typical": {name: _stored(name, each) for name, each in self.typical.items()},
        }

    @classmethod
    def read(cls, part: Letter) -> "MadeUp":
        """The inverse of `stored`."""
        axes = part.part("axes")
        rows = Rows({name: axes.count(name) for name in axes.content}, part.texts("sizes"))
        typical = {name: _read(part.part("typical").part(name)) for name in rows.axes}
        if any(axis > typical[name].ndim for name, axis in rows.axes.items()):
            raise part.fault("has no valid 'axes'")
        given = part.part("constants")
        arrays = {name: _read(given.part(name)) for name in given.content}
        constants = {name: each if each.ndim else each.item() for name, each in arrays.items()}
        return cls(rows, constants, typical)


def _stored(name: str, value: Any) -> Json:
    """Infinity, as in an open bound, is written as text."""
    array = np.asarray(value)
    kind = _TYPE_OF_KIND.get(array.dtype.kind)
    cells = array.ravel().tolist()
    if kind is None or (kind == "text" and not all(isinstance(each, str) for each in cells)):
        raise InputError(
            f"The entry {name!r} holds neither numbers nor text, so the centre cannot be told of "
            "it. Give it as an array, or write it into the model."
        )
    if kind == "real":
        cells = [each if np.isfinite(each) else str(each) for each in cells]
    return {"type": kind, "shape": list(array.shape), "values": cells}


def _read(part: Letter) -> np.ndarray:
    try:
        values = np.array(part.labels("values"), _TYPES[part.text("type")])
        return values.reshape(part.labels("shape"))
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise part.fault("has an entry that is not valid") from error


def candidates(rows: Rows, data: Data, min_rows: int) -> Iterator[MadeUp]:
    """With each column's mean; and then with the commonest value, where enough rows share one.

    The first keeps an order between columns, such as successes below trials. The second is a value
    that a column of codes really takes.
    """
    in_rows = {*rows.axes, *rows.sizes}
    constants = {name: value for name, value in data.items() if name not in in_rows}
    for least_shared in (np.inf, min_rows):
        typical = {}
        for name, axis in rows.axes.items():
            by_row = np.moveaxis(as_array(data[name]), axis, -1)
            columns = by_row.reshape(-1, by_row.shape[-1])
            cells = [_typical(column, least_shared) for column in columns]
            typical[name] = np.array(cells, by_row.dtype).reshape(by_row.shape[:-1])
        yield MadeUp(rows, constants, typical)


def as_array(entry: Any) -> np.ndarray:
    """Even of a sparse matrix."""
    return entry.toarray() if hasattr(entry, "tocsr") else np.asarray(entry)


def _typical(column: np.ndarray, least_shared: float) -> Any:
    is_text = column.dtype.kind not in "biuf"
    if not is_text:
        column = column[np.isfinite(column)]
        if len(column) == 0:
            return np.nan
    if is_text or least_shared < np.inf:
        values, counts = np.unique(column.astype(str) if is_text else column, return_counts=True)
        if is_text or counts.max() >= least_shared:
            return values[counts.argmax()].item()
    is_whole = column.dtype.kind != "f" or not np.any(column % 1)
    return np.round(column.mean()) if is_whole else column.mean()
