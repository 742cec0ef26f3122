"""Summaries of a regression's rows, which can be pooled without the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combine.arrays import Array


@dataclass(frozen=True, eq=False)
class DataMoments:
    """All that the default prior needs of the rows. The last column is y - offset."""

    rows: int
    means: Array
    sds: Array
    y_total: float
    log_exposure: float

    @classmethod
    def of(cls, design: Array, y: Array, offset: Array) -> "DataMoments":
        y = y if y.ndim == 1 else y[:, 0]
        columns = [*design.T, y - offset]
        means = [column.mean() if np.ptp(column) else column[0] for column in columns]
        sds = [column.std() if np.ptp(column) else 0.0 for column in columns]
        exposure = float(np.logaddexp.reduce(offset))
        return cls(len(y), np.array(means), np.array(sds), float(y.sum()), exposure)

    @classmethod
    def pooled(cls, parts: Sequence["DataMoments"]) -> "DataMoments":
        rows = np.array([part.rows for part in parts])
        gaps = np.array([part.means - parts[0].means for part in parts])  # keeps a constant exact
        shift = rows @ gaps / rows.sum()
        variances = rows @ (np.square([part.sds for part in parts]) + (gaps - shift) ** 2)
        return cls(
            int(rows.sum()),
            parts[0].means + shift,
            np.sqrt(variances / rows.sum()),
            sum(part.y_total for part in parts),
            float(np.logaddexp.reduce([part.log_exposure for part in parts])),
        )
