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

from combine.core.arrays import Array
from combine.core.errors import InputError
from combine.core.transforms import Bounds
from combine.inputs.draws import Draws
from combine.transport.consistency.channel import CheckedChannel, ProbedEvaluation
from combine.transport.consistency.findings import Findings
from combine.transport.exchange.folder import Folder
from combine.transport.exchange.record import Record
from combine.transport.exchange.request import Request, agree
from combine.transport.exchange.unprobed import findings_at_anchors
from combine.transport.messages import Evaluation

# A replay on another machine gives the points that were sent only to within rounding.
_REPLAY_SDS = 1e-6  # the share of their sd by which they may differ
_REPLAY_RELATIVE = 1e-12  # and of their size, for points that lie many sds from zero


@dataclass(frozen=True)
class Awaited:
    """A site that has still to turn the file `points` into the file `reply`."""

    subset: str
    points: Path
    reply: Path


class Waiting(Exception):
    """The exchange needs replies. Make the same call again once they are there.

    This is no error: it is how `merge` and `fit` stop between the rounds of an exchange. Everything
    needed to go on is in the folder by then. Printed, it lists each site's two files.

    Args:
        number: of the round, from 1.
        awaited: the sites that have not replied.
        answered: the labels of those that have.

    Attributes:
        round: the number of the round.
        awaited: for each of those sites, `subset`, its label; `points`, the path of the file to
            send it; and `reply`, the path at which to put its answer.
        answered: as given.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from combine import merge
        >>> draws = list(np.random.default_rng(0).normal(size=(2, 200, 1)))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     try:
        ...         merge(draws, "method2", exchange=folder, rng=0)
        ...     except Waiting as waiting:
        ...         for site in waiting.awaited:
        ...             print(site.subset, site.points.name, site.reply.name)
        subset 0 round-01-points.csv round-01-reply.csv
        subset 1 round-01-points.csv round-01-reply.csv
    """

    def __init__(
        self, number: int, awaited: Sequence[Awaited], answered: Sequence[str] = ()
    ) -> None:
        super().__init__(number, awaited, answered)
        self.answered = tuple(answered)
        self.round = number
        self.awaited = tuple(awaited)

    def __str__(self) -> str:
        lines = [f"{site.subset}: {site.points} -> {site.reply}" for site in self.awaited]
        sites = "sites" if len(lines) > 1 else "site"
        return "\n  ".join([f"Round {self.round} is waiting for {len(lines)} {sites}:", *lines])


class ExchangeChannel(CheckedChannel):
    """Carries `Evaluate` messages, without gradients. `sites` has each subset's site number."""

    def __init__(
        self,
        folder: Folder,
        sites: Sequence[int],
        draws: Sequence[Draws],
        labels: Sequence[str],
        bounds: Bounds,
    ) -> None:
        super().__init__(sites, draws, labels, bounds)
        self._folder = folder
        self._sites = sites
        self._names = draws[0].names or ()
        self._plan: Mapping[str, Array] = {}  # for the next round's record
        self._first_at_anchors: dict[int, Array] = {}  # by site, as round 1 answered
        self._first_record = self._record(1)

    def pinned(self, plan: Mapping[str, Array]) -> Mapping[str, Array]:
        """The plan that an earlier run stored for the next round, or else this one."""
        record = self._record(self.rounds + 1)
        self._plan = record.plan if record and record.plan else plan
        return self._plan

    def _record(self, number: int) -> Record | None:
        return Record.load(self._folder.record_file(number))

    def _probes(self, k: int) -> Array:
        """Those that were sent, if the round has been. Version 1 of the folder sent none."""
        if self._first_record is None:
            return super()._probes(k)
        return self._first_record.request(self._sites[k]).probes

    def _examine(self, probes: Mapping[int, Array], replies: Mapping[int, Any]) -> Findings:
        if all(len(points) for points in probes.values()):
            return super()._examine(probes, replies)
        assert self._first_record is not None
        anchors = [self._first_record.request(site).anchors for site in self._sites]
        heights = [self._first_at_anchors[site] for site in self._sites]
        self.bytes_moved += sum(part.nbytes for part in anchors + heights)
        draws = [part.values for part in self._draws]
        shared = [reply.log_density for reply in replies.values()]
        return findings_at_anchors(draws, anchors, heights, shared, self.labels)

    def _next_step(self, subsets: Sequence[int]) -> str:
        if len(subsets) > 1:
            return f"Then replace those sites' replies in {self._folder.path}, and run again."
        reply = self._folder.reply_file(self._sites[subsets[0]], 1)
        return f"Then replace {reply}, and run again."

    def _deliver(self, messages: Mapping[int, Any]) -> Iterator[Any]:
        """Write the points that have no reply, and read the replies that there are."""
        requests = self._requests(list(messages.values()))
        awaited = {}
        for site, label in zip(self._sites, self.labels, strict=True):
            points_file = self._folder.points_file(site, self.rounds)
            reply_file = self._folder.reply_file(site, self.rounds)
            if reply_file.exists():
                continue
            awaited[site] = Awaited(label, points_file, reply_file)
            if not points_file.exists():
                requests[site].write(points_file, self._names)

        # These are read even while others are awaited, so that a bad one is named at once.
        answered = [site for site in self._sites if site not in awaited]
        replies = [self._reply(site, requests[site]) for site in answered]
        if awaited:
            labels = dict(zip(self._sites, self.labels, strict=True))
            in_order = [awaited[site] for site in sorted(awaited)]
            raise Waiting(self.rounds, in_order, [labels[site] for site in answered])
        return iter(replies)

    def _requests(self, messages: Sequence[Any]) -> dict[int, Request]:
        """This round's requests as they were first made, by site."""
        record = self._record(self.rounds) or self._new_record(messages)
        self._plan = {}
        requests = {}
        for site, message in zip(self._sites, messages, strict=True):
            requests[site] = record.request(site)
            if not is_replay(requests[site].points, message.points):
                raise InputError(
                    f"Round {self.rounds} of the exchange in {self._folder.path} was sent with "
                    "other options or another prior. Repeat the first command exactly, or use a "
                    "new folder."
                )
        return requests

    def _new_record(self, messages: Sequence[Any]) -> Record:
        """Make this round's requests, and store them before any is sent."""
        no_probes = np.empty((0, len(self._names)))
        requests = {}
        for site, own, message in zip(self._sites, self._draws, messages, strict=True):
            probes = message.probes if self.rounds == 1 else no_probes
            rng = np.random.default_rng([self._folder.seed, self.rounds, site])
            requests[site] = Request.of(message.points, probes, own.values, rng)
            # Any such file is from a record that was lost, and may hold other points.
            self._folder.points_file(site, self.rounds).unlink(missing_ok=True)
        record = Record.of(self._plan, requests)
        record.save(self._folder.record_file(self.rounds))
        return record

    def _reply(self, site: int, request: Request) -> Evaluation:
        """A site may add another constant each round. Refine pools rounds, so it is taken off."""
        from combine.transport.exchange.reply import read_reply  # imports pandas

        path = self._folder.reply_file(site, self.rounds)
        answers = read_reply(path, request, self._names)
        in_first_round = self._first_at_anchors.setdefault(site, answers.at_anchors)
        constant = np.mean(answers.at_anchors - in_first_round)
        if not agree(answers.at_anchors - constant, in_first_round):
            raise InputError(
                f"{path} does not agree with {self._folder.reply_file(site, 1)} at the points they "
                "share, so the model or its data changed. Answer every round with one function."
            )
        if self.rounds == 1:
            return ProbedEvaluation(answers.at_points, at_probes=answers.at_probes)
        if agree(answers.at_anchors, in_first_round):  # then the constant is only rounding
            return Evaluation(answers.at_points)
        return Evaluation(answers.at_points - constant)


def is_replay(sent: Array, asked: Array) -> bool:
    """Whether the method is asking about the points that were sent."""
    if sent.shape != asked.shape:
        return False
    return np.allclose(sent, asked, rtol=_REPLAY_RELATIVE, atol=_REPLAY_SDS * sent.std(axis=0))
