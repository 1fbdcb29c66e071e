"""Start, resume and open runs."""

import os
from collections.abc import Mapping
from pathlib import Path

from mlsel.errors import InputError
from mlsel.execution.folder import MANIFEST
from mlsel.execution.run import Run
from mlsel.execution.workers import Workers
from mlsel.report.analysis import Analysis, reconsidered
from mlsel.report.writer import read_record
from mlsel.study.study import StudySource, read_study

from .result import Result

PathLike = str | os.PathLike[str]


def start(study: StudySource, out: PathLike | None) -> Run:
    if not isinstance(study, Mapping) and (Path(study) / MANIFEST).exists():
        if out is not None:
            raise InputError(
                f"{study} is a run folder, which is finished where it is. Leave out --out."
            )
        return Run.open(Path(study))
    read = read_study(study)
    name = f"study-{read.identity[:8]}" if isinstance(study, Mapping) else Path(study).stem
    return Run.start(read, Path("runs", name) if out is None else Path(out))


def finish(started: Run, workers: Workers) -> Result:
    started.finish(workers)
    result = Result(Analysis([started], started.folder.study, workers=workers))
    result.report()
    return result


def run(study: StudySource, out: PathLike | None = None, jobs: int | None = None) -> Result:
    """Fit every model of a study, average them and write the report. Run it again to resume.

    ``study`` is a study file, a run folder, or a dict of a study's keys in which a table may be a
    DataFrame. ``out`` is the run folder (default ``runs/NAME``); ``jobs`` defaults to every core.
    """
    workers = Workers(jobs)
    return finish(start(study, out), workers)


def load(folder: PathLike, *others: PathLike, partial: bool = False) -> Result:
    """Open a run, under the selection of the report in its folder. Several runs are pooled.

    An unfinished run is refused, unless ``partial`` is true.
    """
    runs = [Run.open(Path(path)) for path in (folder, *others)]
    record = read_record(Path(folder))
    study = reconsidered(runs[0].folder.study, record.get("stages"), **record.get("selection", {}))
    return Result(Analysis(runs, study, partial))
