"""Posteriors on disk: a NumPy .npz of the draws, the weights and a JSON header. No pickles."""

import json
import zipfile
from dataclasses import asdict, replace
from os import PathLike
from typing import Any

import numpy as np

from combine.errors import InputError, require_format
from combine.layout import Layout
from combine.posterior import Posterior
from combine.reports import Local, RoundReport, ShardReport
from combine.writing import replacing

FORMAT = "subposterior.posterior"
VERSION = 1


def save(posterior: Posterior, path: str | PathLike[str]) -> None:
    fields = asdict(replace(posterior, predictor=None))
    del fields["predictor"]
    arrays = {name: fields.pop(name) for name in ("draws", "weights", "loo")}
    arrays = {name: values for name, values in arrays.items() if values is not None}
    for name, value in list((fields["local"] or {}).items()):
        if isinstance(value, np.ndarray):
            arrays[f"local.{name}"] = fields["local"].pop(name)
    header = json.dumps({"format": FORMAT, "version": VERSION, "posterior": fields})
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=header, **arrays)


def load(path: str | PathLike[str]) -> Posterior:
    """Read what `Posterior.save` wrote."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            require_format(header, FORMAT, VERSION, path)
            fields = _with_tuples(header["posterior"])
            fields["layout"] = Layout(**_with_tuples(fields["layout"]))
            fields["shards"] = tuple(ShardReport(**shard) for shard in fields["shards"])
            fields["history"] = tuple(RoundReport(**_with_tuples(r)) for r in fields["history"])
            if fields["local"]:
                arrays = {name[6:]: archive[name] for name in archive if name.startswith("local.")}
                fields["local"] = Local(**_with_tuples(fields["local"]), **arrays)
            arrays = {
                name: archive[name] for name in ("draws", "weights", "loo") if name in archive
            }
            return Posterior(**arrays, **fields, predictor=None)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or is not a saved posterior. Give a file that Posterior.save wrote."
        ) from error


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}
