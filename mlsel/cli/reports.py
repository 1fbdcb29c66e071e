"""New questions for stored fits."""

import re
from pathlib import Path
from typing import Annotated

import typer

from mlsel.errors import InputError, quoted

from .console import DRAWING, Figures, Jobs, RunFolder, progress
from .studies import close_with_summary


def _stages(texts: list[str]) -> dict[str, list[int]]:
    stages = {}
    for text in texts:
        if not (
            found := re.fullmatch(r"(.+?)\s*=\s*(\d{1,4})(?:\s*[-:]\s*(\d{1,4}))?", text.strip())
        ):
            raise InputError(f"{quoted(text)} is not a stage. Write it as --stage adult=4-9.")
        stages[found[1]] = [int(found[2]), int(found[3] or found[2])]
    return stages


def _period(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d{1,4})(?:[-:](\d{1,4}))?", text.strip())):
        raise InputError(f"{quoted(text)} is not a period. Write --periods 2001-2010 2011-2020.")
    return int(found[1]), int(found[2] or found[1])


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="A run folder; several are pooled.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR2", help="Where to write. Default: the run folder.")
    ] = None,
    criterion: Annotated[
        str | None, typer.Option(metavar="C", help="AIC, AICc, BIC, QAIC or QAICc.")
    ] = None,
    prior: Annotated[
        str | None, typer.Option(metavar="P", help="equal, balanced or parsimonious.")
    ] = None,
    n: Annotated[
        int | None, typer.Option("--n", metavar="N", help="The sample size for AICc and BIC.")
    ] = None,
    c_hat: Annotated[
        float | None, typer.Option(metavar="C", help="Overdispersion; it multiplies variances.")
    ] = None,
    delta: Annotated[
        float | None, typer.Option(metavar="D", help="Average the models within D of the best.")
    ] = None,
    cumulative_weight: Annotated[
        float | None, typer.Option(metavar="W", help="Average the best, up to this weight.")
    ] = None,
    best: Annotated[int | None, typer.Option(metavar="N", help="Average the best N.")] = None,
    with_term: Annotated[
        list[str] | None, typer.Option(metavar="TERM", help="Only models with it. Repeatable.")
    ] = None,
    without_term: Annotated[
        list[str] | None, typer.Option(metavar="TERM", help="Only models without it. Repeatable.")
    ] = None,
    time: Annotated[
        list[str] | None,
        typer.Option(metavar="FORM", help='Only this time form, or "none". Repeatable.'),
    ] = None,
    grouping: Annotated[
        list[str] | None, typer.Option(metavar="AAB", help="Only this grouping. Repeatable.")
    ] = None,
    variance: Annotated[str | None, typer.Option(metavar="V", help="revised or original.")] = None,
    interval: Annotated[str | None, typer.Option(metavar="I", help="wald or mata.")] = None,
    break_doubt: Annotated[
        bool | None, typer.Option(help="Add the doubt about break years to variances.")
    ] = None,
    stage: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=4-9", help="In place of the study's stages. Repeatable."),
    ] = None,
    contrast: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help='As "year=2001 vs 1992, sex=F". Repeatable.'),
    ] = None,
    coefficients: Annotated[
        int | None, typer.Option(metavar="RANK", help="Also give this model's coefficients.")
    ] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Give profile-likelihood limits for its coefficients.")
    ] = False,
    retrospective: Annotated[
        int | None,
        typer.Option(metavar="N", help="Search again without each of the last N years in turn."),
    ] = None,
    periods: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="A-B C-D", help="Split the change in growth between these periods."),
    ] = None,
    beside: Annotated[
        Path | None,
        typer.Option(
            metavar="OLD", help="Show what moved since this earlier run, and its forecast."
        ),
    ] = None,
    partial: Annotated[
        bool, typer.Option("--partial", help="Report on an unfinished run, and mark it so.")
    ] = False,
    figures: Figures = "svg",
    jobs: Jobs = None,
) -> None:
    """Average anew from stored fits, with no new search."""
    from mlsel.runs.workers import Workers

    given = {
        "criterion": criterion,
        "prior": prior,
        "n": n,
        "c_hat": c_hat,
        "delta": delta,
        "cumulative_weight": cumulative_weight,
        "best": best,
        "with_terms": with_term,
        "without_terms": without_term,
        "time": time,
        "groupings": grouping,
        "variance": variance,
        "interval": interval,
        "break_doubt": break_doubt,
        "stages": _stages(stage) if stage else None,
    }
    keys = {key: value for key, value in given.items() if value is not None}
    workers = Workers(jobs, progress=progress)
    workers.warm(*DRAWING)
    from mlsel.api.reports import report_anew

    result, asked = report_anew(
        folders,
        out,
        keys,
        contrast or [],
        coefficients,
        profile,
        partial,
        workers,
        retrospective,
        figures,
        [_period(text) for text in periods or ()],
        beside,
    )
    for shown in (listing for listing in asked.listings.values() if not listing.folded):
        print(
            shown.caption,
            shown.table.to_string(
                index=False, max_rows=30, na_rep="", float_format="{:.4g}".format
            ),
            "",
            sep="\n",
        )
    close_with_summary(result, out or result.folder)


def draws(
    folder: RunFolder,
    out: Annotated[Path, typer.Option(metavar="FILE", help="It ends in .csv or .parquet.")],
    table: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this table, as stages or process. Repeatable."),
    ] = None,
    jobs: Jobs = None,
) -> None:
    """Write the posterior draws, in the form that R's posterior package reads."""
    from mlsel.api.reports import write_draws
    from mlsel.runs.workers import Workers

    print(*write_draws(folder, out, table or [], Workers(jobs, progress=progress)), sep="\n")
