"""Split text into rows of fields, by the delimiter that fits its first rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from combine.errors import InputError

SAMPLE = 200
_DELIMITERS = "\t;|, "  # a comma or a space may also be part of a cell, so they lose ties

Row = tuple[int, list[str]]
"""A line number and the fields on that line."""


def split_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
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


def usual_width(rows: list[Row]) -> tuple[int, float]:
    """The commonest number of fields, and the share of rows that have it."""
    counts = Counter(len(fields) for _, fields in reversed(rows))
    width, count = counts.most_common(1)[0]
    return width, count / len(rows)


def find_delimiter(text: str, path: Path) -> str:
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        return declared[1]
    scores = {}
    for delimiter in _DELIMITERS:
        rows: list[Row] = []
        with suppress(InputError):  # reported later, if this turns out to be the delimiter
            rows.extend(islice(split_rows(text, delimiter, path), SAMPLE))
        width, share = usual_width(rows) if rows else (0, 0.0)
        if width > 1 and any(len(fields) >= max(2, width - 1) for _, fields in rows[:20]):
            scores[delimiter] = share
    marks = {delimiter: share for delimiter, share in scores.items() if delimiter != " "}
    best = max(marks or scores or {",": 1.0}, key=lambda mark: round(scores.get(mark, 0), 1))
    # Decimal commas between spaces split the rows evenly too, but not the header.
    if best == "," and " " in scores and "," not in text.lstrip().partition("\n")[0]:
        first = next(split_rows(text, " ", path))[1]
        if ", " not in text[:2000] and len(first) > 1 and scores[" "] >= scores[","]:
            return " "
    if best == "," and _is_one_column(text, path):
        return ";"
    return best


def _is_one_column(text: str, path: Path) -> bool:
    """One name above numbers that have decimal commas. Any other delimiter leaves them whole."""
    header, *rows = [row for _, row in islice(split_rows(text, ";", path), SAMPLE)] or [[""]]
    cells = [row[0] for row in rows]
    is_counted = len({cell.partition(",")[0] for cell in cells}) == len(cells)  # R's row names
    return (
        "," not in header[0]
        and any("," in cell for cell in cells)
        and all(re.fullmatch(r"\s*[-+]?(\d+(,\d+)?(e[-+]?\d+)?|inf)\s*", c, re.I) for c in cells)
        and not is_counted
    )
