"""`subposterior fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from combine import METHODS, Waiting
from samplers.fitting.defaults import default_method
from samplers.fitting.sources import source_of
from subposterior.cli import flags, models, options, output, status
from subposterior.fitting import fit

Data = Annotated[
    list[str] | None,
    Argument(
        help="A table, or for --model also Stan's JSON; or several, or a folder, as shards. "
        "None with --sites.",
        show_default=False,
    ),
]
Shards = Annotated[
    int | None,
    Option(help="Random shards. [default: one per 500 rows, at most 10; fewer if none samples]"),
]
Method = Annotated[
    str | None,
    Option(help=f"One of: {', '.join(METHODS)}. [default: refine, unless there are groups]"),
]
Sampler = Annotated[str | None, Option(help="hmc or emcee. [default: hmc if it can]")]
Scheduler = Annotated[
    str | None, Option(help="A Dask scheduler's address, to run the shards there.")
]
Checkpoint = Annotated[
    Path | None, Option(help="A file that an iterative method saves to and resumes from.")
]
Sites = Annotated[
    list[str] | None, Option(help="Sites that keep their own rows, such as north,south.")
]
Exchange = Annotated[Path | None, Option(help="With --sites: the folder for what they are sent.")]
Without = Annotated[list[str] | None, Option(help="Sites that have dropped out, to go on without.")]

_DRAWS = options.default_of(fit, "draws")


def fit_command(
    data: Data = None,
    formula: options.Formula = None,
    family: options.Family = None,
    model: options.Model = None,
    rows: options.Rows = None,
    group: options.Group = None,
    shards: Shards = None,
    shard_by: options.ShardBy = None,
    method: Method = None,
    option: options.OfMethod = None,
    prior_sd: options.PriorSd = None,
    covariance_scale: options.CovarianceScale = None,
    covariance_df: options.CovarianceDf = None,
    offset: options.Offset = None,
    trials: options.Trials = None,
    weights: options.Weights = None,
    draws: options.Draws = _DRAWS,
    sampler: Sampler = None,
    jobs: options.Jobs = None,
    scheduler: Scheduler = None,
    checkpoint: Checkpoint = None,
    sites: Sites = None,
    exchange: Exchange = None,
    without: Without = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    seed: options.Seed = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Fit a regression or your own model: split the data, sample each shard, and combine."""
    of_formula: dict[str, Any] = {
        "formula": formula,
        "family": family,
        "prior_sd": prior_sd,
        "covariance_scale": flags.numbers("--covariance-scale", covariance_scale),
        "covariance_df": covariance_df,
        "offset": offset,
        "trials": trials,
        "weights": weights,
    }
    own_model = models.chosen(model, rows, group, **of_formula)
    table = data[0] if data and len(data) == 1 else data or None
    kept: dict[str, Any] = {"checkpoint": checkpoint} if checkpoint else {}
    given = dict(map(flags.name_and_value, option or [])) | kept
    if method or table is None:
        takes_options = method or "refine"
    else:
        takes_options = default_method(source_of(table, own_model, **of_formula), given)
    method_options = flags.method_options(takes_options, option) | kept
    if out:
        output.prepare_folder(out)

    try:
        with output.printing_aside():
            posterior = fit(
                table,
                model=own_model,
                shards=shards,
                shard_by=shard_by,
                method=method,
                draws=draws,
                sampler=sampler,
                jobs=jobs,
                scheduler=scheduler,
                rng=seed,
                progress=True,
                encoding=encoding,
                decimal=decimal,
                sites=flags.names(sites) or None,
                exchange=exchange,
                without=flags.names(without) or None,
                **of_formula,
                **method_options,
            )
    except Waiting as waiting:
        at_sites = {"model": model, "rows": ",".join(rows or [])}
        for name in ("formula", "family", "offset", "trials", "weights"):
            at_sites[name] = of_formula[name]
        as_text = output.waiting_for_sites(waiting, at_sites)
        print(output.waiting_as_json(waiting) if json else as_text)
        return

    print(output.as_json(posterior) if json else posterior)
    if out:
        output.save_results(posterior, out, seed)
    status.finish(reliable=posterior.reliable)
