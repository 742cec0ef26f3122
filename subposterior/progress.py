"""Progress bars on stderr."""

from collections.abc import Iterator
from contextlib import contextmanager

from combine.messages import Progress


@contextmanager
def progress_bars(shown: bool) -> Iterator[Progress | None]:
    """A callback for a channel, which draws one bar for each round."""
    if not shown:
        yield None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("shards"),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, redirect_stdout=False) as display:

        def report(stage: str, done: int, total: int) -> None:
            if done == 0:
                display.add_task(stage, total=total)
            display.update(display.task_ids[-1], completed=done)

        yield report
