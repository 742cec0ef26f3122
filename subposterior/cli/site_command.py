"""`subposterior site`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from combine.result.summary import paragraph, printable
from subposterior.cli import models, options, output
from subposterior.sites import site

Folder = Annotated[Path, Argument(help="This site's own folder, which holds the centre's request.")]
Data = Annotated[str, Argument(help="This site's table, or for --model also Stan's JSON.")]
MinRows = Annotated[int, Option(help="Refuse if a level or an outcome has fewer rows, but some.")]
MaxParameterShare = Annotated[
    float,
    Option(help="Refuse if the parameters exceed this share of the rows.", show_default="1/3"),
]
Jobs = Annotated[int | None, Option(help="Threads. [default: all cores]")]

_MIN_ROWS = options.default_of(site, "min_rows")
_MAX_PARAMETER_SHARE = options.default_of(site, "max_parameter_share")


def site_command(
    folder: Folder,
    data: Data,
    formula: options.Formula = None,
    family: options.Family = None,
    model: options.Model = None,
    rows: options.Rows = None,
    offset: options.Offset = None,
    trials: options.Trials = None,
    weights: options.Weights = None,
    min_rows: MinRows = _MIN_ROWS,
    max_parameter_share: MaxParameterShare = _MAX_PARAMETER_SHARE,
    jobs: Jobs = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    json: options.Json = False,
) -> None:
    """Answer the centre's request from this site's rows, which stay here."""
    of_formula: dict[str, Any] = {
        "formula": formula,
        "family": family,
        "offset": offset,
        "trials": trials,
        "weights": weights,
    }
    own_model: Any = models.chosen(model, rows, None, **of_formula)
    with output.printing_aside():
        done = site(
            folder,
            data,
            model=own_model,
            min_rows=min_rows,
            max_parameter_share=max_parameter_share,
            jobs=jobs,
            encoding=encoding,
            decimal=decimal,
            **of_formula,
        )

    if json:
        files = {"reply": str(done.reply), "summary": str(done.summary), "log": str(done.log)}
        facts = {"site": done.site, "round": done.round, "new": done.is_new}
        print(output.strict_json({**facts, **files, "warnings": done.notes}))
        return
    for note in done.notes:
        print(paragraph(note, "- "))
    state = "is answered" if done.is_new else "was already answered, and no newer request is here"
    print(printable(f"Round {done.round} for {done.site} {state}."))
    print(printable(f"  What would leave is listed in {done.summary}"))
    print(printable(f"  Send the centre {done.reply}"))
