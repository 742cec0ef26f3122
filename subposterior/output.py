"""What the commands print and write."""

import csv
import json
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from combine import InputError, Posterior
from combine.storage import replacing


def as_json(posterior: Posterior) -> str:
    """Strict JSON, which has no infinity: a Pareto k that is not finite is null."""
    k = posterior.pareto_k
    record = {
        "method": posterior.method,
        "names": posterior.names,
        "mean": posterior.mean.tolist(),
        "sd": posterior.sd.tolist(),
        "ess": posterior.ess,
        "pareto_k": k if k is not None and math.isfinite(k) else None,
        "reliable": posterior.reliable,
        "rounds": posterior.rounds,
        "warnings": posterior.warnings,
    }
    return json.dumps(record, allow_nan=False)


def prepare_folder(folder: Path) -> None:
    """Find out before the work, not after it, that its results could not be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
        ) from error


def write_results(posterior: Posterior, folder: Path) -> None:
    """posterior.npz for `combine.load`; summary.csv and weighted draws.csv for anything else."""
    posterior.save(folder / "posterior.npz")
    names, columns = [_as_text(name) for name in posterior.names], posterior.summary().columns
    values = np.column_stack(list(columns.values())).tolist()
    rows = [[name, *row] for name, row in zip(names, values, strict=True)]
    _write_csv(folder / "summary.csv", [["parameter", *columns], *rows])
    draws = np.column_stack([posterior.draws, posterior.weights]).tolist()
    _write_csv(folder / "draws.csv", [[*names, "weight__"], *draws])


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if re.match(r"\s*[=+\-@]", name) else name


def _write_csv(path: Path, rows: list[list[Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
