"""Start, resume and open runs."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mlsel.errors import InputError
from mlsel.kinds.registry import KINDS, read_study
from mlsel.report.writer import read_record
from mlsel.runs.analysis import Analysis
from mlsel.runs.bootstrap import Bootstrap
from mlsel.runs.folder import MANIFEST
from mlsel.runs.paths import expanded
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from mlsel.selection.executor import seldom_collecting, silent
from mlsel.study.study import Study, StudySource

from .result import Result

PathLike = str | os.PathLike[str]


def start(study: StudySource, out: PathLike | None, workers: Workers | None = None) -> Run:
    """The ``workers`` import what the study needs, while this process plans it."""
    if not isinstance(study, Mapping) and (Path(study) / MANIFEST).exists():
        if out is not None:
            raise InputError(
                f"{study} is a run folder, which is finished where it is. Leave out --out."
            )
        return Run.open(Path(study), KINDS)
    read = read_study(study)
    if workers:
        workers.warm(read.kind.presenter.partition(":")[0], "formulaic", "mlsel.report.page")
    name = f"study-{read.identity[:8]}" if isinstance(study, Mapping) else Path(study).stem
    path = Path("runs", name) if out is None else Path(out)
    return Run.start(read, path, workers.progress if workers else silent)


def finish(started: Run, workers: Workers, figures: Sequence[str] = ()) -> Result:
    started.finish(workers)
    result = Result(Analysis([started], started.folder.study, workers=workers))
    result.report(figures=figures)
    return result


def run(study: StudySource, out: PathLike | None = None, jobs: int | None = None) -> Result:
    """Fit every model of a study, average them and write the report. Run it again to resume.

    Args:
        study: A study file, a run folder, or a dict of keys in which a table may be a DataFrame.
        out: The run folder; by default ``runs/NAME``.
        jobs: Worker processes; by default, one for each core.

    >>> result = mlsel.run("otters/california_carcasses.toml", out="runs/carcasses")
    >>> result.models["formula"][0]
    'I(age^2)'
    """
    workers = Workers(jobs)
    with seldom_collecting():
        return finish(start(expanded(study), expanded(out)), workers)


def load(folder: PathLike, *others: PathLike, partial: bool = False) -> Result:
    """Open a run, under the selection of the report in its folder.

    Args:
        folder: A run folder.
        others: More runs of the same data, to pool with it.
        partial: Whether to take an unfinished run, which is otherwise refused.

    >>> len(mlsel.load("runs/carcasses").models)
    8
    """
    runs = [Run.open(Path(expanded(path)), KINDS) for path in (folder, *others)]
    return Result(Analysis(runs, as_reported(runs[0]), partial))


def as_reported(run: Run) -> Study:
    record = read_record(run.folder.path)
    return run.folder.study.reconsidered(record.get("selection", {}), stages=record.get("stages"))


def fill_bootstrap(
    folder: PathLike,
    replicates: int | None,
    seed: int | None,
    workers: Workers,
    index: int = 1,
    count: int = 1,
) -> tuple[Result, int]:
    """Make one shard's replicates, and say how many were missing."""
    opened = Run.open(Path(expanded(folder)), KINDS)
    analysis = Analysis([opened], as_reported(opened), workers=workers)
    best = analysis.best
    best.objective.simulate(best.which, best.params, np.random.default_rng(0))  # or refuse now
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

    Args:
        folder: A finished run.
        replicates: How many; as last asked for, and at first 100.
        seed: As last asked for, and at first 1.
        jobs: Worker processes; by default, one for each core.

    >>> "bootstrap_stages" in mlsel.bootstrap("runs/carcasses", replicates=2).tables
    True
    """
    result = fill_bootstrap(folder, replicates, seed, Workers(jobs))[0]
    result.report()
    return result
