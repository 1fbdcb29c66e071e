"""Options that several commands share, and progress on standard error."""

import sys
import threading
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
_LOG_FIRST, _LOG_EVERY = 5, 30  # seconds, where there is no terminal to draw a bar on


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
        with _log_lines(label, total, done, then) as advance:
            yield advance
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(f"{label:22}"),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(compact=True),
        bars.TextColumn(then.lstrip(", ")),
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda amount: bar.advance(task, min(amount, bar.tasks[0].remaining or 0))


@contextmanager
def _log_lines(label: str, total: int, before: int, then: str) -> Iterator[Callable[[int], None]]:
    """A thread writes them, so that they go on through one long task."""
    print(
        f"{label}: {total - before:,} to do" + (f", {before:,} already done" if before else ""),
        file=sys.stderr,
    )
    began, done, ended = time.monotonic(), before, threading.Event()

    def advance(amount: int) -> None:
        nonlocal done
        done += amount

    def keep_saying() -> None:
        wait = _LOG_FIRST
        while not ended.wait(wait):
            wait, spent = _LOG_EVERY, time.monotonic() - began
            when = f"after {duration(spent)}"
            if before < done < total:
                when = f"about {duration(spent * (total - done) / (done - before))} left{then}"
            print(f"{label}: {min(done, total):,} of {total:,}, {when}", file=sys.stderr)

    threading.Thread(target=keep_saying, daemon=True).start()
    try:
        yield advance
    finally:
        ended.set()
