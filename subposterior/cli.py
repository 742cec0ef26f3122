"""The command line. Exit status: 0; 2 for bad input; 3 for a result that is unreliable."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from combine import METHODS, InputError, Posterior
from combine.errors import unknown
from combine.summary import printable
from samplers.potentials import FAMILIES
from subposterior import output
from subposterior.fitting import fit
from subposterior.progress import progress_bars

app = typer.Typer(
    help="Divide-and-conquer Bayesian inference that says when it cannot be trusted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

SeedOption = Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
DrawsOption = Annotated[int, typer.Option(help="Draws from each shard.")]
JobsOption = Annotated[int | None, typer.Option(help="Shards run at a time. [default: all cores]")]


@app.command("fit")
def fit_command(
    data: Annotated[Path, typer.Argument(help="A CSV or other delimited table with a header.")],
    formula: Annotated[str, typer.Option(help='Such as "y ~ a + log(b) + offset(log(days))".')],
    family: Annotated[str, typer.Option(help=f"One of: {', '.join(FAMILIES)}.")],
    shards: Annotated[
        int | None, typer.Option(help="Random shards. [default: one per 500 rows, at most 10]")
    ] = None,
    shard_by: Annotated[str | None, typer.Option(help="A column; a shard for each value.")] = None,
    method: Annotated[str, typer.Option(help=f"One of: {', '.join(METHODS)}.")] = "refine",
    option: Annotated[
        list[str] | None, typer.Option(help="A method's option, such as max_rounds=20. Repeatable.")
    ] = None,
    prior_sd: Annotated[
        float | None, typer.Option(help="N(0, S^2) on every coefficient. [default: weak, scaled]")
    ] = None,
    offset: Annotated[str | None, typer.Option(help="A column added to the predictor.")] = None,
    draws: DrawsOption = 2000,
    sampler: Annotated[str, typer.Option(help="hmc or emcee.")] = "hmc",
    jobs: JobsOption = None,
    encoding: Annotated[str | None, typer.Option(help="Of the file, such as cp1251.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The file's decimal mark: . or ,")] = None,
    seed: SeedOption = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the draws and summary.")] = None,
    json: JsonOption = False,
) -> None:
    """Fit a regression: split the table, sample each shard, and combine."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    options = dict(map(_parse_option, option or []))
    METHODS[method].check_options(options)
    if out:
        output.prepare_folder(out)
    posterior = fit(
        data, formula, family=family, shards=shards, shard_by=shard_by, method=method,
        prior_sd=prior_sd, offset=offset, draws=draws, sampler=sampler, jobs=jobs, rng=seed,
        progress=True, encoding=encoding, decimal=decimal, **options,
    )  # fmt: skip
    print(output.as_json(posterior) if json else posterior)
    _finish(posterior, out)


@app.command("demo")
def demo_command(
    draws: DrawsOption = 1000,
    jobs: JobsOption = None,
    seed: SeedOption = 0,
    out: Annotated[Path, typer.Option(help="A folder for the picture.")] = Path(
        "subposterior-demo"
    ),
    json: JsonOption = False,
) -> None:
    """Compare four combiners with full-data MCMC on real flights."""
    from experiments.demo import run_demo

    output.prepare_folder(out)
    with progress_bars(True) as report:
        demo = run_demo(draws=draws, jobs=jobs, rng=seed, progress=report)
    refined = demo.posteriors["refine"].noting(cautions=demo.notes)
    print(output.as_json(refined) if json else demo)
    demo.save_picture(out / "demo.png")
    print(f"\nPicture: {out / 'demo.png'}", file=sys.stderr if json else sys.stdout)
    _finish(refined, out)


def _parse_option(text: str) -> tuple[str, Any]:
    import json

    name, _, value = text.partition("=")
    try:
        parsed = json.loads(value.lower())
    except ValueError:
        parsed = None
    if not isinstance(parsed, int | float):
        raise InputError(f"Write --option {text!r} as NAME=NUMBER, NAME=true or NAME=false.")
    return name.strip().replace("-", "_"), parsed


def _finish(posterior: Posterior, out: Path | None) -> None:
    if out:
        output.write_results(posterior, out)
        print(f"Saved posterior.npz, summary.csv and draws.csv in {out}", file=sys.stderr)
    raise typer.Exit(0 if posterior.reliable else 3)


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no crash
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="subposterior")
    except (InputError, OSError) as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
