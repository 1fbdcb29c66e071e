"""Options that several commands share, and progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML).")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
Jobs = Annotated[
    int | None, typer.Option(metavar="N", help="Worker processes. Default: every core granted.")
]
Figures = Annotated[
    str, typer.Option(metavar="pdf,png", help="Formats for the figures, beside the page's SVG.")
]
DRAWING = ("pandas", "matplotlib.backends.backend_svg", "mlsel.report.figures.style")  # modules
plugins: list[Path] = []  # as given to --plugin, which job scripts must repeat
_WORTH_SAYING = 10  # seconds
_LOG_EVERY = 30  # seconds, where there is no terminal to draw a bar on


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


@contextmanager
def progress(
    label: str, total: int, done: int, later: Mapping[str, float] | None = None
) -> Iterator[Callable[[int], None]]:
    """``later`` has the seconds of work that follow some steps, by their labels."""
    after = (later or {}).get(label, 0)
    then = f", then about {duration(after)} more" * (after > _WORTH_SAYING)
    if not sys.stderr.isatty():
        yield _log_lines(label, total, done, then)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(f"{label:20}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        bars.TextColumn(then.lstrip(", ")),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda amount: bar.advance(task, amount)


def _log_lines(label: str, total: int, before: int, then: str) -> Callable[[int], None]:
    print(
        f"{label}: {total - before:,} to do" + (f", {before:,} already done" if before else ""),
        file=sys.stderr,
    )
    began = said = time.monotonic()
    done = before

    def advance(amount: int) -> None:
        nonlocal done, said
        done += amount
        if (now := time.monotonic()) > said + _LOG_EVERY and before < done < total:
            said, left = now, (now - began) * (total - done) / (done - before)
            print(
                f"{label}: {done:,} of {total:,}, about {duration(left)} left{then}",
                file=sys.stderr,
            )

    return advance
