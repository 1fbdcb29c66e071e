"""The command line: arguments and printing. Commands import what they need only when they run."""

import gc
import io
import logging
import runpy
import signal
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from mlsel.errors import InputError, MlselError
from mlsel.runs.paths import expanded
from mlsel.version import __version__

from . import clusters, console, projections, reports, simulations, studies, submit
from .tuning import tune_process


def _with_paths_expanded(command: Callable[..., None]) -> Callable[..., None]:
    def expand(value: Any) -> Any:
        if isinstance(value, list):
            return [expand(item) for item in value]
        return expanded(value) if isinstance(value, Path) else value

    @wraps(command)
    def run(**given: Any) -> None:
        command(**{name: expand(value) for name, value in given.items()})

    return run


app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    studies.example,
    studies.init,
    studies.check,
    studies.run,
    reports.report,
    reports.draws,
    clusters.plan,
    clusters.fit,
    clusters.status,
    submit.submit,
    simulations.simulate,
    simulations.bootstrap,
    projections.forecast,
    projections.project,
):
    app.command()(_with_paths_expanded(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mlsel {__version__}")
        raise typer.Exit


@app.callback()
@_with_paths_expanded
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    plugin: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE.py", help="Run this first, to register your own likelihood."),
    ] = None,
) -> None:
    """Model selection and averaging for wildlife survival. New here? Try `mlsel example`."""
    console.plugins[:] = plugin or ()
    for path in console.plugins:
        if not path.is_file():
            raise InputError(f"--plugin {path} does not exist, or is a folder. Give a Python file.")
        runpy.run_path(str(path))


class _Stopped(BaseException):
    """Ctrl-C, or a scheduler's time limit."""


def _stop(*_: object) -> None:
    raise _Stopped


class _CurrentStderr(logging.Handler):
    """Looks up sys.stderr each time, since a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    tune_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("mlsel"), _CurrentStderr()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    previous = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        app(arguments, prog_name="mlsel")
    except MlselError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print(
            "Error: There is not enough memory. Finished work is safe. Run the same command with "
            "fewer --jobs or, on a cluster, submit it again with more --memory.",
            file=sys.stderr,
        )
        sys.exit(1)
    except _Stopped:
        print(
            "Stopped. Finished work is kept: run the same command again to resume.", file=sys.stderr
        )
        sys.exit(1)
    finally:
        if arguments is None:
            gc.freeze()  # the process is ending, and need not sweep its heap first
        log.removeHandler(handler)
        for number, action in previous.items():
            signal.signal(number, action)
