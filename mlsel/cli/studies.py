"""From a study file to its results."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mlsel.errors import InputError, counted, listing
from mlsel.runs.paths import for_shell

from .console import DRAWING, Figures, Jobs, StudyFile, duration, progress

if TYPE_CHECKING:
    from mlsel.api.result import Result
    from mlsel.selection.plan import Plan


def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")
    ] = None,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Where to put it. Default: NAME.")
    ] = None,
) -> None:
    """List the bundled studies, or copy one out."""
    from mlsel.api.examples import copy_example, titles

    if name is None:
        print(
            *(f"{key:24} {title}" for key, title in titles().items()),
            "\nCopy one with: mlsel example NAME",
            sep="\n",
        )
    else:
        study = copy_example(name, folder or Path(name))
        command = "project" if "[[scenario]]" in study.read_text("utf-8") else "run"
        print(f"Copied to {study.parent}. Next:\n  mlsel {command} {for_shell(study)}")


def init(
    tables: Annotated[
        list[Path],
        typer.Argument(
            metavar="TABLE...",
            help="Carcasses, counts, fates, births or any other tables, in any order.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The study file to write.")] = Path(
        "study.toml"
    ),
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="age=HEADER", help="Which header holds a column. Repeatable."),
    ] = None,
    carcass_sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="In a workbook.")
    ] = None,
    count_sheet: Annotated[str | None, typer.Option(metavar="NAME", help="In a workbook.")] = None,
) -> None:
    """Write a commented study file for your own tables."""
    from mlsel.drafting.draft import draft
    from mlsel.drafting.parts import TAKEN
    from mlsel.report.summary import bullets
    from mlsel.runs.files import write_file
    from mlsel.study.toml import MARK, Origin

    if out.exists():
        raise InputError(f"{out} already exists. Choose another name with --out.")
    columns = {
        name.strip(): header.strip()
        for name, _, header in (text.partition("=") for text in column or ())
    }
    sheets = {"carcasses": carcass_sheet or "", "counts": count_sheet or ""}
    write_file(out, text := draft(tables, out.parent, columns, sheets))
    marked = bullets(f"Settle the lines marked {MARK}", Origin(text=text).marked_lines())
    taken = [
        line[2:]
        for line in text.splitlines()
        if line.startswith("# ") and TAKEN in line and MARK not in line
    ]
    print(f"Wrote {out}.", *taken, *marked, f"\nNext:\n  mlsel check {for_shell(out)}", sep="\n")


def describe_search(plan: "Plan", seconds_per_fit: float, spent: float = 0) -> list[str]:
    """``spent`` is the seconds that reading and planning took, and will take again."""
    from mlsel.runs.forecast import Forecast
    from mlsel.runs.workers import granted_cores

    search, last, cores = plan.search, plan.search.typical, granted_cores()
    lines = ["", "Models"]
    if search.screen:
        lines.append(
            f"  screen: {counted(search.screen.size, 'grouping')}, keeping the best "
            f"{counted(search.keep_boundaries, 'boundary', 'boundaries')}"
        )
    bounded = (last.max_k and last.grouped.any()) or (search.screen and last is search.space)
    positions = f"; {last.n_fits:,} fits with their break positions" * (last.n_fits > last.size)
    lines.append(f"  search: {'at most ' * bool(bounded)}{counted(last.size, 'model')}{positions}")
    lines.append(f"  observations in the likelihood: {plan.likelihood.n_observations:,}")
    ahead = Forecast.of(plan, seconds_per_fit, cores)
    return [
        *lines,
        f"  rough time: {duration(spent + ahead.total)} on {counted(cores, 'core')}, with "
        f"{duration(ahead.report)} for averaging and the report",
        f"  rough memory: {ahead.megabytes / 1000:.1f} GB for the largest process",
    ]


def check(study: StudyFile) -> None:
    """Show what was read, what was left out and why, the models, and a rough cost."""
    from mlsel.kinds.registry import read_study
    from mlsel.report.summary import account, bullets
    from mlsel.selection.plan import Plan
    from mlsel.study.toml import MARK

    began = time.perf_counter()
    plan = Plan.sketch(read_study(study))
    spent = time.perf_counter() - began
    lines = [plan.study.settings.title, "", "Data"]
    for ledger in plan.study.ledgers.values():
        lines += account(ledger) + [
            f"    columns not used: {listing(ledger.unused_columns)}"
        ] * bool(ledger.unused_columns)
    print(
        "\n".join(lines + describe_search(plan, plan.trial.seconds_per_fit, spent)).lstrip("\n"),
        flush=True,
    )
    marked = bullets(f"Lines still marked {MARK}", plan.study.origin.marked_lines())
    if warnings := bullets("Warnings", plan.notes) + marked:
        print("\n".join(warnings), file=sys.stderr)


def run(
    study: Annotated[
        Path,
        typer.Argument(metavar="STUDY", help="A study file (TOML), or a run folder to finish."),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder. Default: runs/NAME.")
    ] = None,
    jobs: Jobs = None,
    dask: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Fit on the Dask cluster with this scheduler."),
    ] = None,
    figures: Figures = "svg",
) -> None:
    """Fit, average and report. Run it again to resume."""
    from mlsel.runs.workers import Workers

    workers = Workers(jobs, dask, progress)
    workers.warm("mlsel.runs.run", *DRAWING)
    from mlsel.api.runs import finish, start
    from mlsel.report.writer import figure_formats
    from mlsel.runs.forecast import Forecast
    from mlsel.runs.run import FITTING, SCREENING

    formats, started = figure_formats(figures), start(study, out, workers)
    ahead = Forecast.of(started.plan, started.folder.manifest.seconds_per_fit, workers.cores)
    later = {SCREENING: ahead.search + ahead.report, FITTING: ahead.report}
    workers.progress = partial(progress, later=later)
    result = finish(started, workers, formats)
    close_with_summary(result, result.folder)


def close_with_summary(result: "Result", folder: Path) -> None:
    print(
        f"{result!r}\n\nOpen {folder / 'report.html'}\nIts tables (CSV) and figures are in the "
        "same folder.",
        flush=True,
    )
    if cautions := result.cautions:
        print(
            f"Warning: read the {'reason' if len(cautions) == 1 else 'reasons'} for caution "
            "before you use these results.",
            file=sys.stderr,
        )
