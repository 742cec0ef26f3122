"""One run at a site: answer the newest request in its folder.

A request is data: an agreement, and points. The model is the site's own, and the request's
description of it is only compared with that. The reply is written last, so whatever can leave is
already in the summary and the log.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from combine.core.errors import InputError
from combine.core.writing import replacing
from samplers.shards.threads import one_blas_thread
from samplers.sites.post import letters
from samplers.sites.post.folder import SiteFolder
from samplers.sites.post.letters import Json, Letter
from samplers.sites.site import steward
from samplers.sites.site.guard import Guard, Refusal
from samplers.sites.task import Held, Task, difference

_SEED = 0  # any would do. With a fixed one, the same request and rows give the same reply.
_DECIMALS = 4  # of a log likelihood, which leaves a weight good to a hundredth of a percent
_LONG_DIGITS = 12  # at most, so that a value far down in a tail does not lengthen the file


@dataclass(frozen=True)
class Answered:
    """What a site's run did.

    Attributes:
        site, round: whom the request was for, and its number.
        reply: the file to send to the centre.
        summary, log: the files for the site's steward.
        is_new: false if that reply was already there.
        notes: on how the data were read. They are in no file.
    """

    site: str
    round: int
    reply: Path
    summary: Path
    log: Path
    is_new: bool
    notes: tuple[str, ...]


def answer(path: Path, task: Task, read: Callable[[], Held], guard: Guard, jobs: int) -> Answered:
    """`read` gives the site's data. It is called only for a request that has the site's model."""
    folder = SiteFolder(path)
    number = _newest_round(folder)
    file = folder.request(number)
    request = Letter.read(file, "request", str(file), "Ask the centre to send it again.")
    if request.count("round") != number:
        raise request.fault(f"is the request of round {request.count('round')}")

    if changes := difference(request.part("model").content, task.description, "centre", "here"):
        steward.add_to_log(folder, f"round {number}: refused a request for another model")
        raise InputError(
            f"{file} asks for another model than the one given here, so it was not answered. If "
            f"the site has agreed to the centre's, give that one.\n{changes}"
        )
    try:
        with one_blas_thread():
            held = read()
            data = _salted(held, request)
            is_new = not _is_answered(folder, request, data)
            if is_new:
                _send(folder, request, _reply(request, held, data, jobs), guard)
    except Refusal:
        steward.add_to_log(folder, f"round {number}: refused under the site's limits")
        raise
    files = folder.reply(number), folder.summary(number), folder.log
    return Answered(request.text("site"), number, *files, is_new, tuple(dict.fromkeys(held.notes)))


def _newest_round(folder: SiteFolder) -> int:
    if rounds := folder.rounds():
        return rounds[-1]
    if (folder.path / "exchange.json").exists():
        remedy = f"Give the site's own folder, such as {folder.path / 'site-1'}."
    elif any(folder.path.glob("round-*-points.csv")):
        remedy = "Its points come from `combine --exchange`, which your own script answers."
    else:
        remedy = "Put the centre's file there under its own name, such as round-01-request.json."
    raise InputError(f"There is no request in {folder.path}. {remedy}")


def _salted(held: Held, request: Letter) -> str:
    """A checksum of the rows, which must be the one that the centre has."""
    data = hashlib.sha256(request.text("exchange").encode() + held.digest).hexdigest()
    if request.has("data") and request.text("data") != data:
        raise InputError(
            f"These are not the rows with which {request.text('site')} answered round 1. Give the "
            "same data. If they had to be corrected, ask the centre to start again."
        )
    return data


def _is_answered(folder: SiteFolder, request: Letter, data: str) -> bool:
    number = request.count("round")
    try:
        reply = Letter.read(folder.reply(number), "reply", "", "")
    except InputError:
        return False
    is_same = reply.text("request") == request.text("checksum") and reply.text("data") == data
    return is_same and folder.summary(number).exists()


def _reply(request: Letter, held: Held, data: str, jobs: int) -> Json:
    address = {
        "exchange": request.text("exchange"),
        "site": request.text("site"),
        "round": request.count("round"),
        "request": request.text("checksum"),
    }
    content = _content(request, held, jobs)
    return letters.sealed("reply", {**address, "data": data, "rows": held.rows, **content})


def _content(request: Letter, held: Held, jobs: int) -> Json:
    rng = np.random.default_rng(_SEED)
    ask = request.text("ask")
    if ask == "outline":
        outline, own = held.outline()
        return {"outline": outline, "fit": own.fit(rng) if own else None}
    if ask not in ("fit", "evaluate"):
        raise request.fault(f"asks for {ask!r}, which no site answers")

    likelihood = held.under(request.part("agreement"))
    if ask == "fit":
        return {"fit": likelihood.fit(rng)}
    if request.texts("names") != likelihood.names:
        raise request.fault("names other parameters than the model has at this site")
    points = request.numbers("points", None, len(likelihood.names))
    values, more = likelihood.evaluated(points, max(request.count("sites"), 1), jobs)
    return {"log_likelihood": [_written(value) for value in values.tolist()], **more}


def _written(value: float) -> float | None:
    """JSON has no infinity, so a null stands for a point that the rows rule out."""
    return float(f"{round(value, _DECIMALS):.{_LONG_DIGITS}g}") if np.isfinite(value) else None


def _send(folder: SiteFolder, request: Letter, reply: Json, guard: Guard) -> None:
    number = request.count("round")
    with replacing(folder.summary(number)) as scratch:
        scratch.write_text(steward.summary(reply, guard), "utf-8")
    steward.add_to_log(
        folder,
        f"round {number}: answered {request.text('ask')!r} from {reply['rows']:,} rows in "
        f"{folder.reply(number).name}, checksum {reply['checksum']}; min_rows {guard.min_rows}, "
        f"max_parameter_share {guard.max_parameter_share:.2g}",
    )
    letters.write(folder.reply(number), reply)
