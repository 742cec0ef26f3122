"""What a fitted formula says about new rows."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from combine.arrays import Array
from combine.posterior import Posterior
from combine.readers.table import read_table
from samplers.models.columns import as_frame
from samplers.models.design import Designer
from samplers.potentials import Potential

_TILE = 2**20  # draws x rows at a time


@dataclass(frozen=True, eq=False)
class Predictor:
    designer: Designer

    def __call__(self, posterior: Posterior, table: Any) -> pd.DataFrame:
        frame = new_rows(table)
        design, offset, y = self.designer.rows(frame)
        coefficients, scales = np.split(posterior.draws, [design.shape[1]], axis=1)
        parts = [
            summarised(
                self.designer.potential, coefficients @ design[rows].T + offset[rows],
                None if y is None else y[rows], scales, posterior.weights,
            )
            for rows in tiles(len(frame), len(coefficients))
        ]  # fmt: skip
        return pd.concat(parts).set_axis(frame.index)


def new_rows(table: Any, labels: tuple[str, ...] = ()) -> pd.DataFrame:
    is_path = isinstance(table, str | PathLike)
    return read_table(table, labels=labels).frame if is_path else as_frame(table)


def tiles(rows: int, draws: int) -> list[slice]:
    size = max(_TILE // draws, 1)
    return [slice(start, start + size) for start in range(0, rows, size)]


def summarised(
    potential: Potential, eta: Array, y: Array | None, scales: Array, weights: Array
) -> pd.DataFrame:
    """From (draws, rows) linear predictors."""
    eta, scales, weights = eta[weights > 0], scales[weights > 0], weights[weights > 0]
    with np.errstate(over="ignore"):
        mean, expected = weights @ eta, potential.mean_response(eta, scales)
    low, high = np.quantile(
        expected, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf"
    )
    columns = {
        "predictor": mean, "predictor sd": np.sqrt(weights @ (eta - mean) ** 2),
        "expected": weights @ expected, "2.5%": low, "97.5%": high,
    }  # fmt: skip
    if y is not None:
        columns["log density"] = np.array([
            logsumexp(potential.total(eta[:, [j]].copy(), y[[j]], scales), b=weights)
            + potential.log_constant(y[[j]])
            for j in range(len(y))
        ])  # fmt: skip
    return pd.DataFrame(columns)
