"""Delimited text, as people and spreadsheets save it.

The delimiter, a title above the header and R's row names are worked out from the first rows.
Every later row must then have the same number of fields: a row cut short is an error, never a row
of missing values.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from pathlib import Path

import pandas as pd

from combine.errors import InputError
from combine.readers.cells import typed_column
from combine.readers.text import read_text

_DELIMITERS = "\t;|, "  # a comma or a space may also be part of a cell, so they lose ties
_SAMPLE = 200
_CHUNK = 20_000

Row = tuple[int, list[str]]
"""A line number and the fields on that line."""


@dataclass(frozen=True)
class Table:
    """A frame indexed by line number, and what was assumed or skipped in reading it."""

    frame: pd.DataFrame
    notes: tuple[str, ...]


def read_table(
    path: str | PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> Table:
    """Read a table with a header row. Numbers become numbers; all else stays text.

    Args:
        encoding: needed only for a file that is neither Unicode nor Windows-1252.
        decimal: "." or ",", needed only where the file leaves it ambiguous.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    text, notes = read_text(path, encoding)
    delimiter = _delimiter(text, path)
    top = list(islice(_rows(text, delimiter, path), _SAMPLE))
    start = _header_position(top, path)
    header, width = top[start][1], len(top[start][1])
    if start:
        notes.append(
            f"{path}: the header is on line {top[start][0]}; the lines above were skipped."
        )
    if all(len(fields) == width + 1 for _, fields in top[start + 1 :]):
        header = _padded_header(header, top[start + 1 :], path)

    rows = islice(_rows(text, delimiter, path), start + 1, None)
    frame = pd.concat(_chunks(rows, len(header), path))
    frame.index.name = "line"
    columns = {}
    for j, name in enumerate(name.strip() for name in header):
        if name in columns:
            raise InputError(f"{path} has two columns named {name!r}. Rename one.")
        if name:  # a column without a name holds row names, or nothing
            columns[name] = typed_column(frame[j], f"{path}, column {name!r}", delimiter, decimal)
    return Table(pd.DataFrame(columns), tuple(notes))


def _rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    """The rows that are not empty."""
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            if reader.line_num > line and any(_holds_a_row(f, fields, delimiter) for f in fields):
                raise csv.Error("a quoted cell runs on over whole rows")
            if "".join(fields).strip():
                yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read at line {line} ({error}). Look for a stray quote."
        ) from error


def _holds_a_row(cell: str, fields: list[str], delimiter: str) -> bool:
    return any(part.count(delimiter) >= len(fields) - 1 for part in cell.split("\n")[1:])


def _usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of fields, and the share of rows that have it."""
    counts = Counter(len(fields) for _, fields in reversed(rows))
    width, count = counts.most_common(1)[0]
    return width, count / len(rows)


def _delimiter(text: str, path: Path) -> str:
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        return declared[1]
    scores = {}
    for delimiter in _DELIMITERS:
        rows: list[Row] = []
        with suppress(InputError):  # reported later, if this turns out to be the delimiter
            rows.extend(islice(_rows(text, delimiter, path), _SAMPLE))
        width, share = _usual_width(rows) if rows else (0, 0.0)
        if width > 1 and any(len(fields) >= max(2, width - 1) for _, fields in rows[:20]):
            scores[delimiter] = share
    marks = {delimiter: share for delimiter, share in scores.items() if delimiter != " "}
    best = max(marks or scores or {",": 1.0}, key=lambda mark: round(scores.get(mark, 0), 1))
    # Decimal commas between spaces split the rows evenly too, but not the header.
    if best == "," and " " in scores and "," not in text.lstrip().partition("\n")[0]:
        first = next(_rows(text, " ", path))[1]
        if ", " not in text[:2000] and len(first) > 1 and scores[" "] == 1:
            return " "
    return best


def _header_position(rows: list[Row], path: Path) -> int:
    """The first row wide and full enough to be a header; those above are a title or comments."""
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data. Give a header row and then the data.")
    width = _usual_width(rows[1:])[0]
    used = sum(
        any(len(fields) > j and fields[j].strip() for _, fields in rows) for j in range(width)
    )
    for i, (line, fields) in enumerate(rows[:-1]):
        filled = [field for field in fields if field.strip()]
        is_comment = fields[0].startswith("#") and len(fields) != width
        full_follows = len(rows[i + 1][1]) == len(fields) + 1 and _is_words(rows[i + 1][1])
        if len(filled) < max(used - 1, min(used, 2)) or is_comment or full_follows:
            continue
        if any(re.fullmatch(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?\s*", f, re.I) for f in filled) and (
            i > 0 or not any(_is_words([field]) for field in filled)
        ):
            raise InputError(
                f"{path} has no header: line {line} holds numbers. Put one name for each of its "
                f"{width} columns on the line above."
            )
        return i
    raise InputError(f"{path} has no header that fits its {width} columns. Add or repair it.")


def _is_words(fields: list[str]) -> bool:
    return all(re.match(r"\s*[^\W\d]", field) for field in fields)


def _padded_header(header: list[str], rows: list[Row], path: Path) -> list[str]:
    """A header one short: the rows end in a delimiter, or begin with R's row names."""
    if not any(fields[-1].strip() for _, fields in rows):
        return [*header, ""]
    names = [fields[0] for _, fields in rows]
    if len(set(names)) == len(names) and not any(re.fullmatch(r"-?\d*[.,]\d+", n) for n in names):
        return ["", *header]
    raise InputError(
        f"{path} has {len(header)} names in its header but {len(header) + 1} fields on line "
        f"{rows[0][0]}. Name every column, and quote any cell that contains the delimiter."
    )


def _chunks(rows: Iterator[Row], width: int, path: Path) -> Iterator[pd.DataFrame]:
    while chunk := list(islice(rows, _CHUNK)):
        for line, fields in chunk:
            if len(fields) < width or "".join(fields[width:]).strip():
                raise InputError(
                    f"{path}, line {line}: the row has {len(fields)} fields but the header has "
                    f"{width}. Complete or remove the row, and quote any cell that contains the "
                    "delimiter."
                )
        yield pd.DataFrame(
            [fields[:width] for _, fields in chunk], index=[line for line, _ in chunk], dtype=object
        )
