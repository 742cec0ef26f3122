"""How the centre talks to shards: one message to each, one reply from each.

Every backend is a `Channel` that carries the same messages, so rounds and bytes are counted here
and nowhere else. A message that needs randomness brings its own seed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from combine.arrays import Array
from combine.errors import InputError

Reply = TypeVar("Reply", covariant=True)
Progress = Callable[[str, int, int], None]
"""Called as `progress(stage, shards_done, shards)`."""


class Message(Protocol[Reply]):
    stage: ClassVar[str]

    def answer(self, shard: Any) -> Reply:
        """Runs where the shard's rows are."""


class Density(Protocol):
    """A shard as `Evaluate` sees it. Points are (n, d), on the parameters' own scale."""

    def log_density(self, points: Array) -> Array: ...

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class Evaluation:
    log_density: Array
    gradient: Array | None = None


@dataclass(frozen=True, eq=False)
class Evaluate:
    """Ask for the log density at these points, and perhaps its gradient."""

    stage: ClassVar[str] = "evaluating"
    points: Array
    gradient: bool = False

    def answer(self, shard: Density) -> Evaluation:
        if self.gradient:
            return Evaluation(*shard.log_density_and_gradient(self.points))
        return Evaluation(shard.log_density(self.points))


def answer(message: Message[Reply], shard: object, label: str) -> Reply:
    """Have a shard answer, naming it in any failure."""
    try:
        return message.answer(shard)
    except InputError as error:
        raise InputError(f"In {label}: {error}") from error
    except Exception as error:
        error.add_note(f"Raised while {message.stage} {label}.")
        raise


def _payload_bytes(parcel: object) -> int:
    return sum(part.nbytes for part in vars(parcel).values() if isinstance(part, np.ndarray))


class Channel:
    """Shards in this process, asked in turn. Other backends override `_deliver`."""

    def __init__(
        self,
        shards: Sequence[Any],
        labels: Sequence[str],
        *,
        has_gradient: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self._shards = shards
        self._progress = progress or (lambda stage, done, total: None)
        self.labels = tuple(labels)
        self.has_gradient = has_gradient
        self.rounds = 0
        self.bytes_moved = 0
        self.cautions: list[str] = []

    def pinned(self, plan: Mapping[str, Array]) -> Mapping[str, Array]:
        """A channel that outlives the run returns the plan of the next round as it was sent."""
        return plan

    def ask(self, messages: Sequence[Message[Reply]]) -> Iterator[Reply]:
        """One round. Replies come in the shards' order, so sums never depend on timing."""
        self.rounds += 1
        stage, total = messages[0].stage, len(messages)
        self._progress(stage, 0, total)
        for k, reply in enumerate(self._deliver(messages)):
            self.bytes_moved += _payload_bytes(messages[k]) + _payload_bytes(reply)
            self._progress(stage, k + 1, total)
            yield reply

    def _deliver(self, messages: Sequence[Message[Reply]]) -> Iterator[Reply]:
        for message, shard, label in zip(messages, self._shards, self.labels, strict=True):
            yield answer(message, shard, label)
