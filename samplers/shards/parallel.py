"""Shards run side by side through joblib, each on one BLAS thread.

Compiled models run in threads, and their rows are never copied. The user's own functions hold the
interpreter's lock, so they run in worker processes: each shard is written once to a private
folder, and a worker reads it the first time it is asked about that shard.
"""

import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import joblib
from threadpoolctl import threadpool_limits

from combine.errors import InputError, require_count
from combine.messages import Channel, Message, Progress, Reply, answer
from samplers.models.base import Model


@cache
def _shards_read_from(folder: str) -> dict[int, Model]:
    """A worker's shards. Those of an earlier run are let go."""
    _shards_read_from.cache_clear()
    return {}


def _answer_in_worker(message: Message[Reply], folder: str, k: int, label: str) -> Reply:
    shards = _shards_read_from(folder)
    if k not in shards:
        shards[k] = cloudpickle.loads(Path(folder, str(k)).read_bytes())
    return answer(message, shards[k], label)


class ParallelChannel(Channel):
    """`jobs` shards at a time; by default, one for each core."""

    def __init__(
        self,
        shards: Sequence[Model],
        labels: Sequence[str],
        jobs: int | None = None,
        progress: Progress | None = None,
    ) -> None:
        super().__init__(shards, labels, has_gradient=shards[0].has_gradient, progress=progress)
        jobs = joblib.cpu_count() if jobs in (None, -1) else require_count("jobs", jobs)
        self._jobs = min(jobs, len(shards))
        self._folder = None  # removed when the channel is collected, or at exit
        if self._jobs > 1 and not shards[0].compiled:
            self._folder = tempfile.TemporaryDirectory(prefix="subposterior-")
            for k, shard in enumerate(shards):
                Path(self._folder.name, str(k)).write_bytes(_pickled(shard))

    def _deliver(self, messages: Sequence[Message[Reply]]) -> Iterator[Reply]:
        numbered = enumerate(zip(messages, self.labels, strict=True))
        settings: dict[str, Any] = {"backend": "threading"}
        if self._folder is None:
            calls = [
                joblib.delayed(answer)(m, self._shards[k], label) for k, (m, label) in numbered
            ]
        else:
            settings = {"backend": "loky", "inner_max_num_threads": 1}
            folder = self._folder.name
            calls = [
                joblib.delayed(_answer_in_worker)(m, folder, k, label) for k, (m, label) in numbered
            ]
        with threadpool_limits(1), joblib.parallel_config(**settings):
            yield from joblib.Parallel(self._jobs, return_as="generator", max_nbytes=None)(calls)


def _pickled(shard: Model) -> bytes:
    try:
        return cloudpickle.dumps(shard)
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to worker processes ({error}). Pass jobs=1 to run it here."
        ) from error
