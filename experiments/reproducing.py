"""Run a study, and save its tables and figures."""

from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from combine.errors import require_count, unknown
from combine.messages import Progress
from experiments.harness.running import run_experiment
from experiments.studies import SIZES, STUDIES

if TYPE_CHECKING:
    from experiments.harness.report import Comparison


def reproduce(
    study: str,
    size: str = "quick",
    *,
    data_dir: str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> dict[str, "Comparison"]:
    """One result for each of the study's figures. With `out`, each gets a folder there, and an
    interrupted run resumes."""
    from threadpoolctl import threadpool_limits

    from experiments.harness.report import Comparison

    for kind, given, choices in [("study", study, STUDIES), ("size", size, SIZES)]:
        if given not in choices:
            raise unknown(kind, given, choices)
    module = import_module(f"experiments.studies.{study.replace('-', '_')}")
    results = {}
    for part in module.parts(size, None if data_dir is None else Path(data_dir)):
        name = f"{study}-{part.name}"
        folder = None if out is None else Path(out, size, name)
        with threadpool_limits(1):
            make, notes, sound = part.prepare(require_count("seed", seed, least=0))
        records = run_experiment(
            make, part.methods, part.grid, part.trials, seed=seed, jobs=jobs,
            folder=folder and folder / "trials", identity=part.identity, progress=progress,
        )  # fmt: skip
        results[name] = Comparison(part.title, records, tuple(notes), sound)
        if folder:
            results[name].save(folder)
    return results
