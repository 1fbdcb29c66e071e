"""`mlsel report`: a new selection, with any extra tables that were asked for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mlsel.inference.questions import parse_contrast
from mlsel.kinds.registry import KINDS
from mlsel.report.presenter import Answer, Listing
from mlsel.report.writer import write_report
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers

from .result import Result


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
    peels = Answer() if retrospective is None else result._presenter.retrospective(retrospective)
    between = result._presenter.between(periods) if periods else Answer()
    answer = Answer(asked | between.listings | peels.listings, between.plots + peels.plots)
    write_report(result._presenter, folder, answer, figures)
    return result, answer
