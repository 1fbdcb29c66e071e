"""`mlsel report` and `mlsel draws`: what may be asked of stored fits."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mlsel.errors import InputError
from mlsel.inference.questions import parse_contrast
from mlsel.kinds.registry import KINDS
from mlsel.report.draws import DrawnTables
from mlsel.report.presenter import Answer, Listing
from mlsel.report.writer import read_record, write_report
from mlsel.runs.analysis import Analysis
from mlsel.runs.folder import EXPANSION
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from mlsel.selection.executor import one_thread

from .result import Result
from .runs import as_reported, load


def _beside(result: Result, folder: Path) -> Answer:
    old = load(folder)
    kinds = [own._analysis.settings.likelihood for own in (result, old)]
    if kinds[0] != kinds[1]:
        raise InputError(f"{folder} is a {kinds[1]} study, and not {kinds[0]}. Name another run.")
    with one_thread():
        return result._presenter.beside(old._presenter)


def write_draws(folder: Path, out: Path, tables: Sequence[str], workers: Workers) -> list[str]:
    """Under the selection of the run's report. It gives the lines to print."""
    own = [*read_record(folder).get("files", []), "models.parquet", EXPANSION]
    if out.resolve().parent == folder.resolve() and out.name in own:
        raise InputError(f"{out} is one of the run's own files. Choose another name with --out.")
    run = Run.open(folder, KINDS)
    presenter = Result(Analysis([run], as_reported(run), workers=workers))._presenter
    with one_thread():
        table = DrawnTables(presenter).write(out, tables)
        failures = [f"Warning: {failure}" for failure in presenter.failures]
    return [f"Wrote {len(table):,} draws of {table.shape[1] - 3:,} quantities to {out}.", *failures]


def report_anew(
    folders: Sequence[Path],
    out: Path | None,
    keys: Mapping[str, Any],
    contrasts: Sequence[str],
    rank: int | None,
    profile: bool,
    partial: bool,
    workers: Workers,
    retrospective: int | None = None,
    figures: str = "",
    periods: Sequence[tuple[int, int]] = (),
    beside: Path | None = None,
) -> tuple[Result, Answer]:
    runs = [Run.open(folder, KINDS) for folder in folders]
    selection = {key: value for key, value in keys.items() if key != "stages"}
    study = runs[0].folder.study.reconsidered(selection, stages=keys.get("stages"))
    result = Result(Analysis(runs, study, partial, workers))
    folder, asked = result._report_folder(out), dict[str, Listing]()
    if contrasts:
        tables = [
            result.contrast(table, **where) for table, where in map(parse_contrast, contrasts)
        ]
        table = pd.concat(
            dict(zip(contrasts, tables, strict=True)), names=["contrast"]
        ).reset_index(level=0)
        numbers = ["estimate", "se", "lower", "upper", "undetermined"]
        asked["contrasts"] = Listing(
            "Contrasts: the first side minus the second",
            table[[*table.columns.drop(numbers), *numbers]],
        )
    if rank is not None or profile:
        rank = result._analysis.best_rank if rank is None else rank
        approximate = bool(result._analysis.likelihood.averager and not result._analysis.sampled)
        asked[f"coefficients_{rank}"] = Listing(
            f"Coefficients of model {rank}" + ", by a normal approximation" * approximate,
            result.coefficients(rank, profile),
        )
    presenter = result._presenter
    answers = [
        Answer(asked),
        presenter.between(periods) if periods else Answer(),
        _beside(result, beside) if beside else Answer(),
        Answer() if retrospective is None else presenter.retrospective(retrospective),
    ]
    answer = Answer(
        {name: listing for own in answers for name, listing in own.listings.items()},
        [plot for own in answers for plot in own.plots],
    )
    write_report(result._presenter, folder, answer, figures)
    return result, answer
