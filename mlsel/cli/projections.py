"""From a scenario file to its projections."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from mlsel.api.projections import Projection


def forecast(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="A finished run of the state-space model.")
    ],
    years: Annotated[int, typer.Option(metavar="N", help="How many years to forecast.")] = 20,
    below: Annotated[
        float | None, typer.Option(metavar="N", help="Give the risk of fewer animals than this.")
    ] = None,
    trend: Annotated[
        Literal["fade", "hold", "continue"],
        typer.Option(help="Whether growth fades, stays at the last rates, or follows a trend."),
    ] = "fade",
    harvest: Annotated[
        Literal["none", "recent"], typer.Option(help="Whether the recent harvest rate goes on.")
    ] = "none",
    draws: Annotated[int, typer.Option(metavar="N", help="How many futures to simulate.")] = 2000,
    seed: Annotated[
        int, typer.Option(metavar="S", help="The same seed gives the same futures.")
    ] = 1,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write the results. Default: RUN-forecast."),
    ] = None,
) -> None:
    """Forecast a fitted population, with good and bad years, and give its risks."""
    from mlsel.api import projections

    projection = projections.forecast(
        run, years, below, trend=trend, harvest=harvest, draws=draws, seed=seed
    )
    home = run.resolve() if run.name in ("", "..") else run
    _show(projection, out or home.with_name(f"{home.name}-forecast"))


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

    _show(projections.project(scenarios, run), out or Path("runs", scenarios.stem))


def _show(projection: "Projection", folder: Path) -> None:
    projection.report(folder)
    print(f"{projection!r}\n\nThe tables (CSV) and the figure are in {folder}", flush=True)
    if cautions := projection.cautions:
        print(
            f"Warning: read the reason{'s' * (len(cautions) > 1)} for caution before you use "
            "these results.",
            file=sys.stderr,
        )
