"""One file of an exchange: JSON that a person can read, with a checksum of its content.

The checksum is of the values, not of the bytes, so a mail program may change the line ends. It
shows a slip or a damaged copy. It is no signature, since anyone can compute it.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError, require_format
from combine.core.writing import replacing

FORMAT = "subposterior.sites"
VERSION = 1  # of every file in the folder

Json = dict[str, Any]

_MOST_BYTES = 2**30  # far more than any request, and little enough to parse
_PER_LINE = 8  # values of a long list, so that a line fits a wide window


def checksum(content: Mapping[str, Any]) -> str:
    """The SHA-256 of the content as compact JSON, with its keys in order."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def sealed(kind: str, content: Mapping[str, Any]) -> Json:
    """The content as a file holds it."""
    whole = {"format": FORMAT, "version": VERSION, "kind": kind, **content}
    return {**whole, "checksum": checksum(whole)}


def write(path: Path, letter: Mapping[str, Any]) -> None:
    """Whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        scratch.write_text(_laid_out(letter, "") + "\n", "utf-8")


def _laid_out(value: Any, indent: str) -> str:
    """A line for each key, and for each row of a matrix."""
    deeper = indent + " "
    if isinstance(value, Mapping) and value:
        items = [f"{json.dumps(key)}: {_laid_out(each, deeper)}" for key, each in value.items()]
        brackets = "{}"
    elif isinstance(value, list) and value and isinstance(value[0], list | Mapping):
        is_matrix = all(isinstance(row, list) and _is_flat(row) for row in value)
        items = [json.dumps(row) if is_matrix else _laid_out(row, deeper) for row in value]
        brackets = "[]"
    elif isinstance(value, list) and len(value) > _PER_LINE:
        starts = range(0, len(value), _PER_LINE)
        items = [json.dumps(value[i : i + _PER_LINE])[1:-1] for i in starts]
        brackets = "[]"
    else:
        return json.dumps(value)
    lines = ",\n".join(deeper + item for item in items)
    return f"{brackets[0]}\n{lines}\n{indent}{brackets[1]}"


def _is_flat(values: list[Any]) -> bool:
    return not values or not isinstance(values[0], list | Mapping)


def rounded(values: Array, digits: int) -> Any:
    """As lists, to so many significant digits, which keeps a file short."""
    flat = [float(f"{value:.{digits}g}") for value in np.ravel(values)]
    return np.reshape(flat, np.shape(values)).tolist()


@dataclass(frozen=True, eq=False)
class Letter:
    """A file's content, or a part of it. Each getter refuses what is not of its type.

    Attributes:
        place: names the file in an error, and its site if it has one.
        remedy: ends such an error.
    """

    content: Json
    place: str
    remedy: str

    @classmethod
    def read(cls, path: Path, kind: str, place: str, remedy: str) -> "Letter":
        """Raises an InputError unless the file is as it was written."""
        if path.is_symlink() or not path.is_file():
            raise InputError(f"{place} is a link, or no ordinary file. {remedy}")
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{place} is far too large. {remedy}")
        try:
            content = json.loads(path.read_bytes())
            written = content.pop("checksum")
            is_unchanged = written == checksum(content)
            content["checksum"] = written
            _ = content["format"], content["version"]
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
            raise InputError(
                f"{place} is cut short or damaged, or is not a {kind}. {remedy}"
            ) from error
        if not is_unchanged:
            raise InputError(f"{place} was edited or damaged after it was written. {remedy}")
        require_format(content, FORMAT, VERSION, place)
        letter = cls(content, place, remedy)
        if letter.text("kind") != kind:
            raise letter.fault(f"is a {letter.text('kind')}, not a {kind}")
        return letter

    def fault(self, what: str) -> InputError:
        """The error that says `what` of this file."""
        return InputError(f"{self.place} {what}. {self.remedy}")

    def has(self, key: str) -> bool:
        return self.content.get(key) is not None

    def _typed(self, key: str, kind: type) -> Any:
        value = self.content.get(key)
        if type(value) is not kind:
            raise self._malformed(key)
        return value

    def _malformed(self, key: str) -> InputError:
        return self.fault(f"has no valid {key!r}")

    def text(self, key: str) -> str:
        return self._typed(key, str)

    def truth(self, key: str) -> bool:
        return self._typed(key, bool)

    def count(self, key: str) -> int:
        if self._typed(key, int) < 0:
            raise self._malformed(key)
        return self.content[key]

    def part(self, key: str) -> "Letter":
        return Letter(self._typed(key, dict), self.place, self.remedy)

    def parts(self, key: str) -> list["Letter"]:
        return [Letter(each, self.place, self.remedy) for each in self._list(key, (dict,))]

    def texts(self, key: str) -> tuple[str, ...]:
        return tuple(self._list(key, (str,)))

    def labels(self, key: str) -> list[Any]:
        """A factor's levels, which may be numbers."""
        return self._list(key, (str, int, float, bool))

    def _list(self, key: str, kinds: tuple[type, ...]) -> list[Any]:
        values = self._typed(key, list)
        if not all(type(value) in kinds for value in values):
            raise self._malformed(key)
        return values

    def numbers(self, key: str, *shape: int | None, null: float | None = None) -> Array:
        """Finite ones, in this shape, where None is any length. A null may stand for `null`."""
        values = self.any_numbers(key, null)
        if values.ndim != len(shape):
            raise self._malformed(key)
        if any(want not in (None, got) for want, got in zip(shape, values.shape, strict=True)):
            raise self._malformed(key)
        return values

    def any_numbers(self, key: str, null: float | None = None) -> Array:
        """The same in any shape."""
        try:
            values = np.array(self.content[key], dtype=float)
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise self._malformed(key) from error
        is_null = np.isnan(values)
        if np.isinf(values).any() or (null is None and is_null.any()):
            raise self._malformed(key)
        return values if null is None else np.where(is_null, null, values)

    def number(self, key: str) -> float:
        return float(self.numbers(key))
