"""A table's columns made ready for a formula: typed, complete, and free of obvious slips."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from combine.errors import InputError, unknown
from combine.names import in_natural_order
from combine.readers.cells import TRUTH

_MOST_LEVELS = 1000


class RowLabels(Sequence[str]):
    """How errors refer to a table's rows: by index label, or by the line of the file."""

    def __init__(self, table: pd.DataFrame | pd.Series) -> None:
        self._index = table.index

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, i: Any) -> Any:
        return f"{'the row on line' if self._index.name == 'line' else 'row'} {self._index[i]}"


def complete_rows(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The rows with a value in all these columns, and a note that counts the rest."""
    for name in columns:
        if name not in table.columns:
            raise unknown("column", name, table.columns)
        if list(table.columns).count(name) > 1:
            raise InputError(f"The table has two columns named {name!r}. Rename one.")
    gaps = table[list(dict.fromkeys(columns))].isna()
    dropped = gaps.any(axis=1).to_numpy()
    counts = ", ".join(f"{name}: {count:,}" for name, count in gaps.sum().items() if count)
    if dropped.all():
        detail = f" Missing values in {counts}. Leave out the empty columns." if counts else ""
        raise InputError(f"The table has no complete rows.{detail}")
    if not dropped.any():
        return table, []
    note = f"Dropped {dropped.sum():,} of {len(table):,} rows with missing values ({counts})."
    return table[~dropped], [note]


def plain(column: pd.Series, as_factor: bool = False) -> pd.Series:
    """The column in a type that formulaic treats as a number or a factor, as one would expect."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    column = column.infer_objects()
    if as_factor and pd.api.types.is_integer_dtype(column):
        return column.astype(np.int64)
    if column.dtype.kind in "biuf":  # floats cannot overflow in a product or a power
        return column.astype(float)
    if column.dtype.kind in "mMc":
        raise InputError(f"Column {column.name!r} has type {column.dtype}. Convert it to numbers.")
    text = column.astype(str).astype(object)
    words = text.str.lower()
    return (words == "true").astype(float) if words.isin(["true", "false"]).all() else text


def numeric(column: pd.Series, labels: RowLabels, binary: bool = False) -> pd.Series:
    """The column as floats; if `binary`, yes/no and true/false count as 1 and 0."""
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = column.astype(str).str.strip()
    values = pd.to_numeric(text, errors="coerce")
    values = values.fillna(text.str.lower().map(TRUTH)) if binary else values
    if (bad := values.isna().to_numpy()).any():
        i = int(bad.argmax())
        wanted = "0 or 1, yes or no, or true or false" if binary else "a number"
        raise InputError(
            f"Column {column.name!r} is {text.iloc[i]!r} in {labels[i]}, but must be {wanted}. "
            "Recode it, or leave the cell empty if the value is missing."
        )
    return values.astype(float)


def check_factor(column: pd.Series, declared: bool) -> list[str]:
    """Refuse text that is no factor, unless `declared` one, and note levels that look alike."""
    column = column.dropna()
    if pd.api.types.is_numeric_dtype(column.infer_objects()):
        return []
    name, text = column.name, column.astype(str)
    levels = pd.Series(text.unique())
    numbers = levels[levels.str.fullmatch(r"\W*\d[\d\s.,]*(?:e[-+]?\d+)?\W*", case=False)]
    declared = declared or isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and text.isin(numbers).mean() > 0.5:
        odd = ~text.isin(numbers)
        i = int((odd if odd.any() else pd.to_numeric(text, errors="coerce").isna()).argmax())
        raise InputError(
            f"Column {name!r} looks numeric but holds the text {text.iloc[i]!r} in "
            f"{RowLabels(text)[i]}. Correct or empty that cell, or write C({name}) for a factor."
        )
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"Column {name!r} is text with {len(levels):,} distinct values, and each would get a "
            "coefficient. Leave it out, or group its values."
        )
    return look_alikes(name, levels)


def look_alikes(name: object, levels: pd.Series) -> list[str]:
    spellings = levels.map(
        lambda level: unicodedata.normalize("NFKC", level).casefold().strip(". ")
    )
    if len(twins := levels[spellings.duplicated(keep=False)]):
        shown = ", ".join(map(repr, sorted(twins, key=str.casefold)[:4]))
        return [f"Column {name!r} has levels that look alike and were kept apart: {shown}."]
    return []


def as_frame(table: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot make a table of this {type(table).__name__} ({error}). "
            "Give a DataFrame, a dict of equally long columns, or the path of a CSV file."
        ) from error


def group_label(level: object) -> str:
    """One spelling, though a gap has made floats of whole numbers or a date has gained a time."""
    if isinstance(level, float | np.floating) and level % 1 == 0:
        return str(int(level))
    return re.sub(r"^(-?\d+)\.0$|^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1\2", str(level))


def grouped(table: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The groups' labels in natural order, and each row's position among them."""
    parts = []
    for name in columns:
        try:
            codes, levels = pd.factorize(table[name])
        except TypeError as error:
            raise InputError(
                f"Column {name!r} must hold labels, such as text or numbers."
            ) from error
        texts = [group_label(level) for level in levels]
        if len(columns) > 1:  # so that a:b with c differs from a with b:c
            texts = [f"({text})" if ":" in text else text for text in texts]
        parts.append(np.array(texts, dtype=object)[codes])
    joined = parts[0]
    for part in parts[1:]:
        joined = joined + ":" + part
    labels = np.array(in_natural_order(sorted(set(joined))), dtype=object)
    return labels, pd.Index(labels).get_indexer(joined)
