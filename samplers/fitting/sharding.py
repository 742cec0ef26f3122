"""From the user's data to placed shards: one table to split, or a file for each shard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike, fspath
from os.path import abspath, isfile
from typing import TYPE_CHECKING, Any

import numpy as np

from combine.core.errors import InputError, unknown
from combine.core.names import in_natural_order
from combine.inputs.readers.frames import as_frame, is_frame
from combine.running import Method
from samplers.fitting.sources import Built, Source
from samplers.models.base import Model
from samplers.models.programs.data import DataFile, is_json
from samplers.shards.folder import find_files
from samplers.shards.partition import Partition, random_partition, shards_by, unsplit
from samplers.shards.placing import (
    USUAL_DRAWS,
    Backend,
    Shards,
    checked_sampling,
    place_shards,
    unchanged,
)

if TYPE_CHECKING:
    from samplers.tables.reading import Reading


@dataclass(frozen=True)
class Split:
    """How to divide the rows: into random `shards`, by a `column`, or with neither, as is usual."""

    shards: int | Sequence[int] | None = None
    column: str | None = None

    @classmethod
    def of(cls, shards: int | Sequence[int] | str | None, shard_by: str | None) -> "Split":
        """From `fit`'s arguments."""
        if shards is not None and shard_by is not None:
            raise InputError("Give either a number of shards or a column to shard by, not both.")
        if isinstance(shards, str):
            return cls(column=shards)
        return cls(shards, shard_by)

    @property
    def is_given(self) -> bool:
        """Whether the user said how."""
        return self.shards is not None or self.column is not None

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that it needs of the table."""
        return () if self.column is None else (self.column,)

    def partition(self, built: Built, method: Method, rng: np.random.Generator) -> Partition:
        if method.whole_data:
            return unsplit(built.model.rows)
        if self.column is not None:
            return by_column(built.table, self.column)
        return at_random(built.model, self.shards, method, rng)


@dataclass(frozen=True, kw_only=True)
class Request:
    """All that the user said about the model, how to read its table, and how to shard it.

    Attributes:
        may_be_quick: the user named no method, option, sampler or number of draws.
    """

    source: Source
    split: Split
    encoding: str | None = None
    decimal: str | None = None
    draws: int = USUAL_DRAWS
    sampler: str | None = None
    may_be_quick: bool = False

    @property
    def reading(self) -> "Reading":
        """How to read the table, if it is in files."""
        from samplers.tables.reading import Reading  # imports pandas

        by = self.split.columns
        usual = Reading(encoding=self.encoding, decimal=self.decimal, required=by, codes=by)
        return self.source.reading(usual)


def placed(
    built: Built, partition: Partition, request: Request, method: Method, backend: Backend
) -> Shards:
    """One table's shards, ready for messages."""
    shards = place_shards(
        built.model,
        partition,
        backend,
        draws=request.draws,
        target=method.target,
        sampler=request.sampler,
    )
    return replace(shards, predictor=built.predictor)


def whole_model(table: Any, request: Request) -> Built:
    """The model of one table, which may be a file."""
    reading_notes: Sequence[str] = ()
    if request.source.reads_json and is_json(table):
        file = DataFile(fspath(table), request.encoding)
        table = file.content
        reading_notes = file.notes
    elif isinstance(table, str | PathLike):
        read = request.reading.whole(table)
        table = read.frame
        reading_notes = read.notes
    built = request.source.build(table, request.split.columns)
    return replace(built, notes=(*reading_notes, *built.notes))


def by_column(table: Any, name: str) -> Partition:
    """A shard for each value of the table's column."""
    if is_frame(table):
        table = as_frame(table)
    columns = list(table.keys()) if hasattr(table, "keys") else []
    if name not in columns:
        raise unknown("column", name, columns)
    return shards_by(table[name], name)


def at_random(
    model: Model, shards: int | Sequence[int] | None, method: Method, rng: np.random.Generator
) -> Partition:
    """Without a number of shards, as many as suit the model and the method."""
    if shards is None:
        shards = model.usual_shards(method.least_rows)
    return random_partition(model, shards, rng)


def shard_files(table: Any, backend: Backend) -> list[str]:
    """The files of a list, a folder or a glob. On a cluster, only the workers may have them."""
    if isinstance(table, list | tuple) and table and isinstance(table[0], str | PathLike):
        return [abspath(path) for path in table]
    if not isinstance(table, str | PathLike) or isfile(table):
        return []
    found = set(find_files(fspath(table)))
    if backend.client is not None and not found:
        found_by_worker = backend.client.run(find_files, fspath(table))
        found = set().union(*found_by_worker.values())
    return in_natural_order(found)


def from_files(
    paths: list[str], request: Request, method: Method, backend: Backend
) -> tuple[Shards, list[str]]:
    """A shard for each file, and notes on what was assumed or left out."""
    from samplers.fitting.files import file_model  # imports pandas

    if request.split.is_given:
        raise InputError("Each file is a shard. Leave out `shards` and `shard_by`.")
    if method.whole_data and len(paths) > 1:
        raise InputError(f"{method.name} needs all the rows in one place. Give them as one table.")
    request.source.check_for_files()

    files = file_model(paths, request.reading, request.source, backend)
    model = files.outline
    model.require_suited(method)
    sampling = checked_sampling(model, method.target, request.sampler, request.draws)
    place = partial(files.place, method.target, backend)
    shards = Shards(
        model=model,
        channel=place(unchanged),
        sizes=files.sizes,
        predictor=files.predictor,
        place=place,
        **sampling._asdict(),
    )
    return shards, list(files.notes)
