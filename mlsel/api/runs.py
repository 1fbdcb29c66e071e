"""Start, resume and open runs."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mlsel.errors import InputError
from mlsel.execution.bootstrap import Bootstrap
from mlsel.execution.folder import MANIFEST
from mlsel.execution.run import Run
from mlsel.execution.workers import Workers
from mlsel.report.analysis import Analysis, reconsidered
from mlsel.report.writer import read_record
from mlsel.study.study import Study, StudySource, read_study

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
    return Result(Analysis(runs, as_reported(runs[0]), partial))


def as_reported(run: Run) -> Study:
    record = read_record(run.folder.path)
    return reconsidered(run.folder.study, record.get("stages"), **record.get("selection", {}))


def fill_bootstrap(
    folder: PathLike,
    replicates: int | None,
    seed: int | None,
    workers: Workers,
    index: int = 1,
    count: int = 1,
) -> tuple[Result, int]:
    """Make one shard's replicates, and say how many were missing."""
    opened = Run.open(Path(folder))
    analysis = Analysis([opened], as_reported(opened), workers=workers)
    best = analysis.best
    best.surfaces.simulate(best.which, best.params, np.random.default_rng(0))  # or refuse now
    wanted = Bootstrap.request(opened, analysis.study, replicates, seed)
    return Result(analysis), wanted.fill(analysis.ranking, workers, index, count)


def bootstrap(
    folder: PathLike,
    replicates: int | None = None,
    *,
    seed: int | None = None,
    jobs: int | None = None,
) -> Result:
    """Repeat a run's whole selection on simulated data, and report. Run it again to resume.

    ``replicates`` and ``seed`` stay as last asked for; at first, 100 and 1. The result's ``tables``
    gain ``bootstrap_stages``, ``bootstrap_choices`` and the rest.
    """
    result = fill_bootstrap(folder, replicates, seed, Workers(jobs))[0]
    result.report()
    return result
