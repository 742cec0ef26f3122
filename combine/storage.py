"""Posteriors on disk: a NumPy .npz of the draws, the weights and a JSON header. No pickles."""

import json
import zipfile
from dataclasses import asdict
from os import PathLike
from typing import Any

import numpy as np

from combine.errors import InputError
from combine.layout import Layout
from combine.posterior import Posterior, ShardReport
from combine.writing import replacing

FORMAT = "subposterior.posterior"
VERSION = 1


def save(posterior: Posterior, path: str | PathLike[str]) -> None:
    fields = asdict(posterior)
    draws, weights = fields.pop("draws"), fields.pop("weights")
    header = json.dumps({"format": FORMAT, "version": VERSION, "posterior": fields})
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=header, draws=draws, weights=weights)


def load(path: str | PathLike[str]) -> Posterior:
    """Read what `Posterior.save` wrote."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if (header["format"], header["version"]) != (FORMAT, VERSION):
                raise InputError(
                    f"{path} has format {header['format']} version {header['version']}; this "
                    f"release reads {FORMAT} version {VERSION}. Upgrade subposterior."
                )
            fields: dict[str, Any] = {
                name: tuple(value) if isinstance(value, list) else value
                for name, value in header["posterior"].items()
            }
            fields["layout"] = Layout(fields["layout"]["kind"], tuple(fields["layout"]["sizes"]))
            fields["shards"] = tuple(ShardReport(**shard) for shard in fields["shards"])
            return Posterior(draws=archive["draws"], weights=archive["weights"], **fields)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or is not a saved posterior. Give a file that Posterior.save wrote."
        ) from error
