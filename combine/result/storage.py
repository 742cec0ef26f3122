"""Posteriors on disk: a NumPy .npz archive of arrays and one JSON header. No pickles.

This file handles the archive, its version and the predictor. schema.py has the keys of each part.
"""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.deferred import Deferred
from combine.core.errors import InputError, require_format
from combine.core.writing import replacing
from combine.result import schema
from combine.result.estimate import Estimate
from combine.result.extras import ModelExtras
from combine.result.findings import Findings
from combine.result.parts import Parts
from combine.result.record import RunRecord

FORMAT = "subposterior.posterior"
VERSION = 3  # version 2 has no sites, and version 1 no predictor either

# Formulas and families belong to `samplers`, which is imported only when a saved fit predicts.
_restored = Deferred("samplers.models.formulas.restoring:restored")

_PREDICTOR_PREFIX = "predictor."  # of its arrays' keys


@dataclass(frozen=True, eq=False)
class StoredPredictor:
    """A formula's predictor as it was saved. Nothing in it is evaluated until it is called."""

    record: dict[str, Any]
    arrays: dict[str, Array]

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What was read, so that a loaded posterior can be saved again."""
        return self.record, self.arrays

    def __call__(self, estimate: Estimate, table: Any) -> Any:
        try:
            predictor = _restored(self.record, self.arrays)
        except (KeyError, AttributeError) as error:
            raise InputError("This saved fit's formula is damaged. Fit again.") from error
        return predictor(estimate, table)


def write(parts: Parts, path: str | PathLike[str]) -> None:
    """Store a result at `path`, whole or not at all."""
    predictor_json, predictor_arrays = _stored_predictor(parts.predictor)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "posterior": {
            **schema.estimate_json(parts),
            **schema.findings_json(parts),
            **schema.record_json(parts),
            **schema.extras_json(parts),
        },
        "predictor": predictor_json,
    }
    entries: dict[str, Any] = {
        "header": json.dumps(header),
        **schema.estimate_arrays(parts),
        **schema.extras_arrays(parts),
        **predictor_arrays,
    }
    # Given a path in place of an open file, NumPy would add ".npz" to it.
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **entries)


def read(path: str | PathLike[str]) -> tuple[Estimate, Findings, RunRecord, ModelExtras]:
    """The parts that `write` stored, in this version of the format or an earlier one."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            require_format(header, FORMAT, VERSION, path)
            stored = header["posterior"]
            if header["version"] == 1:
                stored = schema.OPTIONAL_IN_VERSION_1 | stored
            if header["version"] in (1, 2):
                stored = schema.ADDED_IN_VERSION_3 | stored
            estimate = schema.read_estimate(stored, archive)
            findings = schema.read_findings(stored)
            record = schema.read_record(stored)
            extras = schema.read_extras(stored, archive)
            predictor = _read_predictor(header, archive)
    except InputError:  # a ValueError too, but one that already says what is wrong
        raise
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or is not a saved posterior. Give a file that Posterior.save wrote."
        ) from error
    return estimate, findings, record, replace(extras, predictor=predictor)


def _stored_predictor(predictor: object) -> tuple[schema.Json | None, dict[str, Array]]:
    """Its JSON and its arrays. One that cannot say how to store itself is left out."""
    if not hasattr(predictor, "stored"):
        return None, {}
    record, arrays = predictor.stored()
    return record, {_PREDICTOR_PREFIX + name: array for name, array in arrays.items()}


def _read_predictor(header: schema.Json, archive: Mapping[str, Array]) -> StoredPredictor | None:
    record = header.get("predictor")  # version 1 lacks the key
    if not record:
        return None
    keys = [key for key in archive if key.startswith(_PREDICTOR_PREFIX)]
    arrays = {key.removeprefix(_PREDICTOR_PREFIX): archive[key] for key in keys}
    return StoredPredictor(record, arrays)
