"""What is sent to a worker for it to hold a shard: the model itself, or a way to make it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import cloudpickle

from combine.errors import InputError
from samplers.models.base import Model


@dataclass(frozen=True)
class FileShard:
    """A table that only a worker reads, and what it makes of it."""

    path: str
    build: Callable[[Any], Any]
    encoding: str | None = None
    decimal: str | None = None
    labels: tuple[str, ...] = ()


Holding = Model | FileShard


@dataclass(frozen=True)
class Load:
    stage: ClassVar[str] = "loading"

    def answer(self, shard: Holding) -> Any:
        if not isinstance(shard, FileShard):
            return shard
        from combine.readers.table import read_table

        table = read_table(
            shard.path, encoding=shard.encoding, decimal=shard.decimal, labels=shard.labels
        )
        return shard.build(table)


def pickled(parcel: object) -> bytes:
    try:
        return cloudpickle.dumps(parcel)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to worker processes ({error}). Pass jobs=1 to run it here."
        ) from error
