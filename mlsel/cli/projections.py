"""From a scenario file to its projections."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mlsel.errors import counted


def project(
    scenarios: Annotated[Path, typer.Argument(metavar="SCENARIOS", help="A scenario file (TOML).")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write the results. Default: runs/NAME."),
    ] = None,
    run: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A finished run to draw the rates from."),
    ] = None,
) -> None:
    """Project a population under several scenarios, and time its recovery."""
    from mlsel.api import projections

    projection, folder = projections.project(scenarios, run), out or Path("runs", scenarios.stem)
    projection.report(folder)
    print(f"{projection!r}\n\nThe tables (CSV) and the figure are in {folder}", flush=True)
    if cautions := projection.cautions:
        print(
            f"Warning: read the {counted(len(cautions), 'reason')} for caution before you use "
            "these results.",
            file=sys.stderr,
        )
