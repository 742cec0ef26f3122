"""A fit over sites that share no rows: `site`, and the part of `fit` that runs at the centre."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from combine import InputError, Posterior
from combine.core.arrays import Seed, generator
from combine.core.errors import require_count, unknown
from combine.transport.messages import new_seed
from samplers import CustomModel
from samplers.models.programs.program import Program
from samplers.sites.site.guard import MAX_PARAMETER_SHARE, MIN_ROWS, Guard

if TYPE_CHECKING:
    from samplers.sites.site.answering import Answered

OPTIONS = ("points", "max_rounds")
"""Those of refine that a fit over sites takes."""


def site(
    folder: str | PathLike[str],
    data: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    model: Program | CustomModel | None = None,
    offset: str | None = None,
    trials: str | None = None,
    weights: str | None = None,
    min_rows: int = MIN_ROWS,
    max_parameter_share: float = MAX_PARAMETER_SHARE,
    jobs: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "Answered":
    """Answer the centre's newest request from this site's own rows, which stay here.

    Only the model that is given here is run. The folder is read as data, and a request for any
    other model is refused. The reply holds exact summaries: this is not differential privacy.

    Args:
        folder: this site's own, which holds the request.
        data: a table or its file, as for `fit`.
        formula, family, model, offset, trials, weights: as the centre gave them to `fit`.
        min_rows: refuse if a level or an outcome occurs, but in fewer rows than this.
        max_parameter_share: refuse if the parameters exceed this share of the rows.
        jobs: threads; by default one for each core.
        encoding, decimal: for a file that leaves them ambiguous.

    Returns:
        An object whose `reply` is the file to send to the centre. Its `summary` and `log` are the
        files for the site's steward, and its `notes` say how the data were read.

    Raises:
        InputError: the request is damaged or is for another model, the data do not suit the model,
            or a limit was met. No reply is written then.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from combine import Waiting
        >>> from subposterior import fit
        >>> rng = np.random.default_rng(0)
        >>> tables = {name: {"y": rng.poisson(np.e, 500)} for name in ["north", "south"]}
        >>> model = {"formula": "y ~ 1", "family": "poisson"}
        >>> with tempfile.TemporaryDirectory() as swap:
        ...     while True:
        ...         try:
        ...             post = fit(sites=list(tables), exchange=swap, **model, rng=0)
        ...             break
        ...         except Waiting as waiting:
        ...             for each in waiting.awaited:
        ...                 _ = site(each.reply.parent, tables[each.subset], **model)
        >>> print(post.mean.round(1), post.verdict, post.rounds)
        [1.] reliable 2
    """
    import joblib

    from samplers.sites.site.answering import answer
    from samplers.sites.tasks import task_of

    guard = Guard(min_rows, max_parameter_share)
    threads = joblib.cpu_count() if jobs in (None, -1) else require_count("jobs", jobs)
    task = task_of(
        model, formula=formula, family=family, offset=offset, trials=trials, weights=weights
    )
    read = partial(task.held, data, guard, encoding, decimal)
    return answer(Path(folder), task, read, guard, threads)


def fit_over_sites(
    sites: Sequence[str] | None,
    exchange: str | PathLike[str] | None,
    without: Sequence[str] | None,
    model: Any,
    of_formula: Mapping[str, Any],
    rng: Seed,
    options: Mapping[str, Any],
) -> Posterior:
    """The arguments are `fit`'s."""
    from samplers.sites.centre.conducting import conduct
    from samplers.sites.tasks import task_of

    if sites is None or exchange is None:
        raise InputError(
            "Give the data. Or, for sites that keep their own, give both their names as `sites` "
            "(--sites) and a folder as `exchange` (--exchange)."
        )
    for option in options:
        if option not in OPTIONS:
            raise unknown("option of a fit over sites", option, OPTIONS)
    task = task_of(model, **of_formula)
    return conduct(task, Path(exchange), sites, without or (), new_seed(generator(rng)), **options)
