"""What the commands print and write. A result goes to stdout, and all else to stderr."""

import json
import math
import shlex
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from combine import InputError, Posterior, Waiting, caterpillar, forest
from combine.core.writing import make_writable_folder, replacing, write_csv
from combine.result.summary import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def remark(text: str) -> None:
    """Tell the user something that is no part of the result."""
    print(printable(text), file=sys.stderr)


def printing_aside() -> AbstractContextManager[Any]:
    """While the user's own code runs, since what it prints is no part of the result either."""
    return redirect_stdout(sys.stderr)


def strict_json(value: Any) -> str:
    """JSON that any parser reads, so it has no NaN or infinity."""
    return json.dumps(value, allow_nan=False)


def as_json(posterior: Posterior) -> str:
    """What `--json` prints. A Pareto k that is not finite is null."""
    pareto_k = posterior.pareto_k
    if pareto_k is not None and not math.isfinite(pareto_k):
        pareto_k = None
    record = {
        "method": posterior.method,
        "names": posterior.names,
        "mean": posterior.mean.tolist(),
        "sd": posterior.sd.tolist(),
        "ess": posterior.ess,
        "pareto_k": pareto_k,
        "reliable": posterior.reliable,
        "verdict": posterior.verdict,
        "rounds": posterior.rounds,
        "warnings": posterior.warnings,
    }
    if posterior.sites:
        record["sites"] = posterior.sites.sites
    return strict_json(record)


def waiting_as_json(waiting: Waiting) -> str:
    """The round, the two files of each site that has yet to reply, and the sites that have."""
    sites = [
        {"subset": site.subset, "points": str(site.points), "reply": str(site.reply)}
        for site in waiting.awaited
    ]
    return strict_json({"round": waiting.round, "waiting": sites, "answered": waiting.answered})


def waiting_as_text(waiting: Waiting) -> str:
    """Which sites have yet to reply, and what each must do."""
    lines = "\n".join(printable(line) for line in str(waiting).split("\n"))
    return (
        f"{lines}\nEach site evaluates the log density that it sampled at every row of its points, "
        "and writes\nthe columns id__ and log_density to its reply. Then run this command again."
    )


def waiting_for_sites(waiting: Waiting, model_flags: Mapping[str, str | None]) -> str:
    """The same for sites that run `subposterior site`, with these flags."""
    lines = str(waiting).split("\n")
    if waiting.answered:
        lines.append(f"Answered: {', '.join(waiting.answered)}.")
    flags = [part for name, text in model_flags.items() if text for part in (f"--{name}", text)]
    command = shlex.join(["subposterior", "site", "FOLDER", "DATA", *flags])
    lines += [
        "Send each site its request, or its whole folder. There it runs",
        f"  {command}",
        "Put each reply beside its request here, and run this command again.",
    ]
    if waiting.answered:
        lines.append("To go on without a site that has dropped out, add --without NAME.")
    return "\n".join(map(printable, lines))


def prepare_folder(folder: Path) -> None:
    """Find out before the work, not after it, that its results could not be saved."""
    try:
        make_writable_folder(folder)
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
        ) from error


def save_results(
    posterior: Posterior,
    folder: Path,
    seed: int | None,
    pictures: Mapping[str, "Figure"] | None = None,
) -> None:
    """Write posterior.npz for `combine.load`, and tables for any other program, and say so.

    Args:
        seed: for resampling the weighted draws.
        pictures: any further ones to save, by their files' names.
    """
    posterior.save(folder / "posterior.npz")
    weighted_draws = np.column_stack([posterior.draws, posterior.weights])
    tables = {
        "summary.csv": _summary(posterior),
        "draws.csv": _Table([*posterior.names, "weight__"], weighted_draws.tolist()),
        "resampled.csv": _Table(list(posterior.names), posterior.equally_weighted(seed).tolist()),
    }
    figures = {}
    if posterior.grouping and posterior.local:  # a mixed model
        tables["spreads.csv"] = _summary(posterior.spreads)
    if posterior.local and posterior.local.groups:
        tables["effects.csv"] = _of_frame(posterior.local.to_frame())
        figures["effects.png"] = caterpillar(posterior)
    if posterior.sites:
        tables["sites.csv"] = _of_frame(posterior.sites.to_frame())
        figures["forest.png"] = forest(posterior)
    figures.update(pictures or {})

    for name, table in tables.items():
        write_csv(folder / name, table.header, table.rows)
    for name, figure in figures.items():
        with replacing(folder / name) as scratch:
            figure.savefig(scratch, dpi=130)
    remark(f"Saved {', '.join(['posterior.npz', *tables, *figures])} in {folder}")


class _Table(NamedTuple):
    """The contents of a CSV file."""

    header: list[str]
    rows: list[Any]


def _of_frame(frame: Any) -> _Table:
    flat = frame.reset_index()
    return _Table(list(flat), flat.to_numpy().tolist())


def _summary(posterior: Posterior) -> _Table:
    columns = posterior.summary().columns
    numbers = np.column_stack(list(columns.values())).tolist()
    rows = [[name, *row] for name, row in zip(posterior.names, numbers, strict=True)]
    return _Table(["parameter", *columns], rows)
