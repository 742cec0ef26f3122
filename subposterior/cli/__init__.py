"""The command line. Each command has a file of its own, and `status` lists the exit statuses.

Only `compare`, `reproduce` and `demo` need the `experiments` package, and they import it when they
run. So a user's own experiments.py in the working folder cannot break the other commands.
"""

import gc
import sys
from typing import NoReturn

import typer

from combine import InputError, ShardError
from combine.result.summary import printable
from subposterior.cli.combine_command import combine_command
from subposterior.cli.compare_command import compare_command
from subposterior.cli.demo_command import demo_command
from subposterior.cli.fit_command import fit_command
from subposterior.cli.reproduce_command import WithStudiesInHelp, reproduce_command
from subposterior.cli.site_command import site_command
from subposterior.cli.status import BAD_INPUT, WORKER_FAILED

# New objects between collections of garbage. Python's own threshold is at most a few thousand,
# which the libraries pass again and again as they load.
_COLLECTION_THRESHOLD = 100_000

app = typer.Typer(
    help="Divide-and-conquer Bayesian inference that says when it cannot be trusted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("fit")(fit_command)
app.command("site")(site_command)
app.command("combine")(combine_command)
app.command("compare")(compare_command)
app.command("reproduce", cls=WithStudiesInHelp)(reproduce_command)
app.command("demo")(demo_command)


def main() -> None:
    """Run the command in `sys.argv`. An error that a user can mend is shown without a traceback."""
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no crash
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Click would expand a quoted glob on Windows, and make a subset of each chain.
        app(prog_name="subposterior", windows_expand_args=False)
    except (InputError, OSError) as error:
        _fail(error, BAD_INPUT)
    except ShardError as error:
        _fail(error, WORKER_FAILED)


def _fail(error: Exception, status: int) -> NoReturn:
    first, *rest = map(printable, str(error).split("\n"))
    # Indented, so that a line break inside a name cannot pass for a message of its own.
    print(f"Error: {first}", *(f"  {line}" for line in rest), sep="\n", file=sys.stderr)
    sys.exit(status)


def script() -> None:
    """`main` in a process of its own.

    Collecting garbage among the libraries' many objects, as they load and at exit, would take a
    good part of a short run. So it is made rare, and left out at the end.
    """
    gc.set_threshold(_COLLECTION_THRESHOLD)
    try:
        main()
    finally:
        gc.freeze()
