"""From a table's rows to a design matrix, an offset and a response: first rows and new ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from combine.arrays import Array
from combine.errors import InputError, unknown
from samplers.models.columns import RowLabels, numeric, plain
from samplers.models.parsing import CONTEXT, formula_errors, is_offset
from samplers.potentials import Potential


@dataclass(frozen=True, eq=False)
class Designer:
    """Remembers the levels and the transforms of the rows that were fitted.

    Attributes:
        specs: formulaic's, with `lhs` and `rhs`.
        inputs, outputs: the columns that the two sides use.
        levels: of the inputs that are factors.
        offset, trials: names of columns.
    """

    formula: str
    potential: Potential
    specs: Any
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    levels: Mapping[str, Sequence[Any]]
    offset: str | None = None
    trials: str | None = None

    def predictors(self, right: pd.DataFrame, table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """The design, and the sum of the offsets."""
        offsets = [name for name in right.columns if is_offset(name)]
        total: Array = right[offsets].to_numpy(float).sum(axis=1)
        if self.offset:
            total = total + numeric(plain(table[self.offset]), RowLabels(table)).to_numpy()
        return right.drop(columns=offsets), total

    def response(self, left: pd.DataFrame, table: pd.DataFrame) -> tuple[Array, Array | None]:
        """The response, and any numbers of trials."""
        values = left.to_numpy(float)
        if values.shape[1] == 2 and self.formula.lstrip().startswith("cbind("):
            if self.trials:
                raise InputError("cbind(successes, failures) gives the trials. Leave out `trials`.")
            return values[:, 0], values.sum(axis=1)
        if values.shape[1] != 1:
            name = self.formula.partition("~")[0].strip()
            raise InputError(f"The response {name!r} must be one column of numbers.")
        if not self.trials:
            return values[:, 0], None
        return values[:, 0], numeric(plain(table[self.trials]), RowLabels(table)).to_numpy()

    def rows(self, table: pd.DataFrame) -> tuple[Array, Array, Array | None]:
        """The design and offset of new rows, and their response if the table has it."""
        if table.empty:
            raise InputError("The table has no rows to predict.")
        self._data(table, [self.offset] if self.offset else [])
        right, offset = self.predictors(self._matrix(self.specs.rhs, table, self.inputs), table)
        design = right.to_numpy(float)
        if not (good := np.isfinite(design).all(axis=1) & np.isfinite(offset)).all():
            where = RowLabels(table)[int(good.argmin())]
            raise InputError(f"The formula is not finite in {where}. Correct or remove it.")
        needed = [*self.outputs, *([self.trials] if self.trials else [])]
        if not set(needed) <= set(table.columns) or table[needed].isna().any(axis=None):
            return design, offset, None
        y, trials = self.response(self._matrix(self.specs.lhs, table, self.outputs), table)
        if self.potential.counts_trials:
            y = np.column_stack([y, np.ones(len(y)) if trials is None else trials])
        return design, offset, self.potential.responses(y, len(y))

    def _matrix(self, spec: Any, table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        with formula_errors(self.formula):
            return spec.get_model_matrix(self._data(table, names), context=CONTEXT)

    def _data(self, table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        labels, data = RowLabels(table), pd.DataFrame(index=range(len(table)))
        for name in names:
            if name not in table.columns:
                raise unknown("column", name, table.columns)
            if (gaps := table[name].isna().to_numpy()).any():
                raise InputError(f"Column {name!r} is empty in {labels[int(gaps.argmax())]}.")
            column = plain(table[name], name in self.levels).reset_index(drop=True)
            if name not in self.levels:
                data[name] = numeric(column, labels, binary=True)
                continue
            if not (known := column.isin(self.levels[name]).to_numpy()).all():
                raise unknown(f"level of {name!r}", column.iloc[known.argmin()], self.levels[name])
            codes = pd.Index(self.levels[name]).get_indexer(column)
            data[name] = pd.Categorical.from_codes(codes, self.levels[name])
        return data
