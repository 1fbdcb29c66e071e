"""The steps that would finish a run, its bootstrap and its report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mlsel.kinds.registry import KINDS
from mlsel.report.writer import has_report
from mlsel.runs.analysis import Analysis
from mlsel.runs.bootstrap import Bootstrap
from mlsel.runs.draws import DRAWS, StoredDraws
from mlsel.runs.job_scripts import Step, fitting_steps, sharded
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from mlsel.study.study import Study

from .runs import as_reported


def draws_due(run: Run, workers: Workers) -> tuple[StoredDraws, int] | None:
    """Of a finished search: the draws that its report needs, and the round to make next."""
    averager, study = run.plan.likelihood.averager, as_reported(run)
    if not (averager and averager.samples(study.settings.selection)):
        return None
    draws = Analysis([run], study, workers=workers).stored_draws
    assert draws
    return None if (due := draws.due()) is None else (draws, due)


def _sampling_steps(
    run: Run, study: Study, path: str, shards: int | None, fitted: bool
) -> list[Step]:
    """One round. If its chains have not converged, the report's job samples further."""
    averager = run.plan.likelihood.averager
    if not (averager and averager.samples(study.settings.selection)):
        return []
    missing = list(range(averager.batches))
    if fitted:
        due = draws_due(run, Workers(1))
        missing = due[0].missing(due[1]) if due else []
    return sharded(DRAWS, ("fit", path, "--stage", DRAWS), averager.batches, missing, shards, 0)


def missing_steps(
    folder: Path,
    shards: int | None,
    cores: int,
    replicates: int | None,
    seed: int | None,
    plugins: Sequence[Path],
) -> list[Step]:
    run, path = Run.open(folder, KINDS), str(folder.resolve())
    steps, study = fitting_steps(run, shards, cores), as_reported(run)
    steps += _sampling_steps(run, study, path, shards, fitted=not steps)
    last, reported = Step("report", ("report", path)), has_report(folder)
    if replicates is not None or seed is not None or Bootstrap.stored(run, study):
        wanted = Bootstrap.request(run, study, replicates, seed)
        arguments = (
            "bootstrap",
            path,
            "--replicates",
            str(wanted.replicates),
            "--seed",
            str(wanted.seed),
        )
        steps += [last] * bool(steps)  # so that one job, and not every task, reviews the search
        seconds = wanted.replicates * wanted.seconds_each / cores
        steps += sharded(
            "bootstrap", arguments, wanted.replicates, wanted.missing(), shards, seconds
        )
        last, reported = (
            Step("summary", arguments),
            reported and replicates is None and seed is None,
        )
        reported &= (folder / "bootstrap_choices.csv").exists()
    steps += [last] * bool(steps or not reported)
    loaded = tuple(word for plugin in plugins for word in ("--plugin", str(plugin.resolve())))
    return [replace(step, arguments=loaded + step.arguments) for step in steps]
