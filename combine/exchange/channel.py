"""A channel whose sites answer later.

Nothing waits in memory. Each run starts the method afresh and feeds it the replies so far, until
it finishes or asks something new. Its random choices are pinned to those that were sent, so the
replies still fit on another machine, or after an upgrade.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from combine.arrays import Array
from combine.consistency import PROBES
from combine.errors import InputError
from combine.exchange.folder import Folder
from combine.exchange.request import Request, agree
from combine.gaussian import Gaussian
from combine.messages import Channel, Evaluation

_PLAN = "plan."


@dataclass(frozen=True)
class Awaited:
    """A site that has still to turn the file `points` into the file `reply`."""

    subset: str
    points: Path
    reply: Path


class Waiting(Exception):
    """The exchange needs replies. Call `merge` again, in the same way, once they are there."""

    def __init__(self, number: int, awaited: Sequence[Awaited]) -> None:
        super().__init__(number, awaited)
        self.round = number
        self.awaited = tuple(awaited)

    def __str__(self) -> str:
        lines = [f"{site.subset}: {site.points} -> {site.reply}" for site in self.awaited]
        count = f"{len(lines)} site{'s' * (len(lines) > 1)}"
        return "\n  ".join([f"Round {self.round} is waiting for {count}:", *lines])


class ExchangeChannel(Channel):
    """Carries `Evaluate` messages, without gradients."""

    def __init__(
        self,
        folder: Folder,
        sites: Sequence[int],
        draws: Sequence[Array],
        labels: Sequence[str],
        names: Sequence[str],
    ) -> None:
        super().__init__(draws, labels)
        self._folder, self._sites, self._names = folder, sites, names
        self._plan: Mapping[str, Array] = {}
        self._first_anchors: dict[int, Array] = {}
        self.failures: list[str] = []

    def pinned(self, plan: Mapping[str, Array]) -> Mapping[str, Array]:
        record = self._folder.record(self.rounds + 1) or {}
        sent = {key[len(_PLAN) :]: part for key, part in record.items() if key.startswith(_PLAN)}
        self._plan = sent or plan
        return self._plan

    @property
    def at_probes(self) -> list[Array]:
        """Each subset's log density at `probes` of its draws."""
        return [self._first_anchors[site] for site in self._sites]

    def _deliver(self, messages: Mapping[int, Any]) -> Iterator[Any]:
        folder, number = self._folder, self.rounds
        requests = self._requests([message.points for message in messages.values()])
        replies, awaited = [], {}
        for site, label, request in zip(self._sites, self.labels, requests, strict=True):
            files = folder.points_file(site, number), folder.reply_file(site, number)
            if not files[1].exists():
                awaited[site] = Awaited(label, *files)
                if not files[0].exists():
                    request.write(files[0], self._names)
        for site, request in zip(self._sites, requests, strict=True):
            if site not in awaited:
                replies.append(self._reply(site, request))
        if awaited:
            raise Waiting(number, [awaited[site] for site in sorted(awaited)])
        if number == 1:
            self._note_twins(replies)
        return map(Evaluation, replies)

    def _requests(self, points: Sequence[Array]) -> list[Request]:
        """This round's requests as they were first made. Points that all share are stored once."""
        folder, number = self._folder, self.rounds
        if (record := folder.record(number)) is None:
            record = {_PLAN + key: part for key, part in self._plan.items()}
            for site, own, asked in zip(self._sites, self._shards, points, strict=True):
                request = Request.of(asked, own, np.random.default_rng([folder.seed, number, site]))
                record["points" if asked is points[0] else f"points.{site}"] = asked
                record[f"anchors.{site}"], record[f"order.{site}"] = request.anchors, request.order
                folder.points_file(site, number).unlink(missing_ok=True)  # its record was lost
            folder.save_record(number, record)
        self._plan = {}
        requests = []
        for site, asked in zip(self._sites, points, strict=True):
            sent = record.get(f"points.{site}", record["points"])
            slack = 1e-6 * sent.std(axis=0)
            if sent.shape != asked.shape or not np.allclose(sent, asked, rtol=1e-12, atol=slack):
                raise InputError(
                    f"Round {number} of the exchange in {folder.path} was sent with other options "
                    "or another prior. Repeat the first command exactly, or use a new folder."
                )
            requests.append(Request(sent, record[f"anchors.{site}"], record[f"order.{site}"]))
        return requests

    def _reply(self, site: int, request: Request) -> Array:
        """A site may add another constant each round. Refine pools rounds, so it is taken off."""
        path = self._folder.reply_file(site, self.rounds)
        values, anchors = request.read_reply(path, self._names)
        first = self._first_anchors.setdefault(site, anchors)
        shift = np.mean(anchors - first)
        if not agree(anchors - shift, first):
            raise InputError(
                f"{path} does not agree with {self._folder.reply_file(site, 1)} at the points they "
                "share, so the model or its data changed. Answer every round with one function."
            )
        return values if agree(anchors, first) else values - shift

    def _note_twins(self, replies: Sequence[Array]) -> None:
        """Equal replies, up to a constant, from sites whose draws differ."""
        heads = np.array([np.maximum(values[:PROBES], -1e100) for values in replies])
        heads -= heads.max(axis=1, keepdims=True)
        for k, head in enumerate(heads):
            for j in np.flatnonzero(np.abs(heads[:k] - head).max(axis=1) < 2e-3).tolist():
                gap = Gaussian.fit(self._shards[j]).whiten(self._shards[k].mean(axis=0))
                if np.mean(gap**2) > 0.1:
                    self.failures = [
                        f"{self.labels[j]} and {self.labels[k]} returned the same log densities, "
                        "though their draws differ. One answered for the other; correct that."
                    ]
