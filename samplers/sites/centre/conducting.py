"""One run at the centre: go through the rounds so far, and send the next or return the result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from combine.core.arrays import Array
from combine.core.errors import InputError, require_count
from combine.core.limits import MOST_SUBSETS, require_within
from combine.core.names import checked_names, listed
from combine.result.posterior import Posterior
from combine.transport.messages import Channel, Evaluation
from samplers.shards.threads import one_blas_thread
from samplers.sites.centre import differences
from samplers.sites.centre.proposals import Proposer
from samplers.sites.post.folder import RESTORE, Folder
from samplers.sites.post.letters import Json, Letter
from samplers.sites.post.rounds import Replies, Rounds
from samplers.sites.task import Gathered, Pooled, Task

# Even from a proposal that only just passes refine's checks, so many give each mean to 0.015 sd.
USUAL_POINTS = 16_384
MOST_ROUNDS = 8  # of points. A posterior that needs more is unlikely to be worth the days.

_LEAST_POINTS = 1024  # fewer could hardly reach the ESS that refine asks for
_TELLING_ROWS = 30  # two sites with so many rows do not have the same ones by chance


def conduct(
    task: Task,
    path: Path,
    sites: Sequence[str],
    without: Sequence[str],
    seed: int,
    *,
    points: int = USUAL_POINTS,
    max_rounds: int = MOST_ROUNDS,
) -> Posterior:
    """The posterior of all the sites' rows.

    Args:
        without: sites to go on without.
        seed: for a new exchange. One that has begun keeps its own.
        points, max_rounds: in a round of evaluations, and the most such rounds.

    Raises:
        Waiting: some sites have yet to reply.
    """
    points = require_count("points", points, least=_LEAST_POINTS)
    max_rounds = require_count("max_rounds", max_rounds)
    folder = Folder.open(path, _checked_sites(sites), task.description, task.prior, seed)
    rounds = Rounds(folder, checked_names(without))

    with one_blas_thread():
        gathered = _gathered(task, rounds)
        pooled = task.pooled(gathered)
        channel = _Evaluations(rounds, pooled, gathered)
        posterior = Proposer(pooled, rounds, channel).refined(points, max_rounds)
        rounds.keep_replies()

        result = replace(posterior, names=pooled.names, method="refine", checked=True)
        result = pooled.reported(result, channel.replies_behind(posterior))
        rows = {site: rounds.done[0][site].count("rows") for site in rounds.active}
        by_site, disagreements = differences.compared(pooled, rows, result.names)
    result = replace(result, rounds=len(rounds.done), bytes_moved=rounds.bytes_moved, sites=by_site)
    return replace(result, cautions=(*_absences(rounds), *disagreements, *result.cautions))


def _checked_sites(sites: Sequence[str]) -> tuple[str, ...]:
    names = checked_names(sites, " among the sites")
    if len(names) < 2 or not all(name.strip() for name in names):
        raise InputError("Give a name for each of at least two sites, such as north,south.")
    require_within(len(names), MOST_SUBSETS, "sites", "Use fewer.")
    return names


def _gathered(task: Task, rounds: Rounds) -> Gathered:
    """The outlines and the fits, which take one round or two."""
    first = rounds.ask({"ask": "outline"})
    _refuse_twins({site: first[site] for site in rounds.active})

    if sent := rounds.upcoming:
        agreement = sent.part("agreement")
        needs_fits = sent.text("ask") == "fit"
    else:
        made = task.agreement({site: first[site].part("outline") for site in rounds.active})
        agreement = Letter(made.content, "The agreement", RESTORE)
        has_fits = all(first[site].has("fit") for site in rounds.active)
        needs_fits = not (made.changes_nothing and has_fits)
    with_fits = rounds.ask({"ask": "fit", "agreement": agreement.content}) if needs_fits else first

    sites = rounds.sites_of(len(rounds.done) + 1)
    fits = {site: with_fits[site].part("fit") for site in sites}
    _require_same_parameters(fits)
    outlines = {site: first[site].part("outline") for site in sites}
    return Gathered(agreement, outlines, fits, rounds.active)


def _refuse_twins(replies: Replies) -> None:
    homes: dict[str, str] = {}
    for site, reply in replies.items():
        home = homes.setdefault(reply.text("data"), site)
        if home != site and reply.count("rows") >= _TELLING_ROWS:
            raise reply.fault(
                f"comes from the same rows as that of {home}, which would count twice"
            )


def _require_same_parameters(fits: Mapping[str, Letter]) -> None:
    first, *_ = fits
    names = fits[first].texts("names")
    for site, fit in fits.items():
        if fit.texts("names") != names:
            odd = listed(sorted({*names} ^ {*fit.texts("names")})) or "their order"
            raise InputError(
                f"The model has other parameters at {site} than at {first}: they differ in {odd}. "
                "Give every site the same sizes, columns and release of subposterior."
            )


def _absences(rounds: Rounds) -> list[str]:
    cautions = []
    for site in rounds.folder.sites:
        if site in rounds.active:
            continue
        caution = f"This result is without the site {site}, whose rows are not in it."
        if site in rounds.sites_of(2):
            caution += " It did count when the levels and any scaling were settled."
        cautions.append(caution)
    return cautions


class _Evaluations(Channel):
    """Carries refine's points to the sites, and adds the prior to their answers.

    It has a subset for each site that was first sent points. One that has left since answers zero,
    so every earlier round still serves.
    """

    def __init__(self, rounds: Rounds, pooled: Pooled, gathered: Gathered) -> None:
        super().__init__([], list(gathered.fits))
        self._rounds = rounds
        self._pooled = pooled
        self._agreement = gathered.agreement
        self._plan: Mapping[str, Array] = {}
        self._answered: list[tuple[Array, Replies]] = []

    def pinned(self, plan: Mapping[str, Array]) -> Mapping[str, Array]:
        self._plan = self._rounds.upcoming_plan() or plan
        return self._plan

    def _deliver(self, messages: Mapping[int, Any]) -> Iterator[Any]:
        points = messages[0].points
        active = self._rounds.active
        asks: Json = {
            "ask": "evaluate",
            "agreement": self._agreement.content,
            "sites": len(active),
            "names": list(self._pooled.names),
        }
        replies = self._rounds.ask(asks, self._pooled.sent(points), self._plan)
        self._answered.append((points, {site: replies[site] for site in active}))

        share_of_prior = self._pooled.log_prior(points) / len(active)
        for site in self.labels:
            if site in active:
                values = replies[site].numbers("log_likelihood", len(points), null=-np.inf)
                yield Evaluation(values + share_of_prior)
            else:
                yield Evaluation(np.zeros(len(points)))

    def replies_behind(self, posterior: Posterior) -> Replies:
        """Those of the round that refine chose."""
        first = posterior.draws[0]
        return next(each for points, each in self._answered if np.array_equal(points[0], first))
