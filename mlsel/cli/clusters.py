"""A run in pieces."""

import re
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from mlsel.errors import InputError, counted, listing, quoted
from mlsel.runs.paths import for_shell

from .console import Jobs, RunFolder, StudyFile, progress
from .studies import describe_search

Shard = Annotated[str, typer.Option(metavar="I/N", help="Which of N equal parts to do, from 1.")]


def parse_shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(
            f"{quoted(text)} is not a shard. Write --shard I/N with I from 1 to N, as in 3/20."
        )
    return int(found[1]), int(found[2])


def plan(
    study: StudyFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder. Default: runs/NAME.")
    ] = None,
) -> None:
    """Freeze a study and its data in a run folder, to be fitted elsewhere."""
    from mlsel.api.runs import start
    from mlsel.report.summary import account, bullets
    from mlsel.runs.workers import Workers

    run = start(study, out, Workers(1, progress=progress))
    folder = for_shell(run.folder.path)
    lines = [
        f"Planned in {run.folder.path}",
        "",
        "Data",
        *(line for ledger in run.plan.study.ledgers.values() for line in account(ledger)),
    ]
    lines += describe_search(run.plan, run.folder.manifest.seconds_per_fit)
    print(
        *lines,
        "",
        f"Next: mlsel submit {folder} --scheduler slurm, or here: mlsel run {folder}",
        sep="\n",
        flush=True,
    )
    if run.plan.notes:
        print("\n".join(bullets("Warnings", run.plan.notes)), file=sys.stderr)


def fit(
    folder: RunFolder,
    shard: Shard = "1/1",
    stage: Annotated[
        Literal["screen", "search", "draws"] | None,
        typer.Option(help="Default: the first that is unfinished."),
    ] = None,
    jobs: Jobs = None,
) -> None:
    """Fit one shard of a stage."""
    from mlsel.api.clusters import draws_due
    from mlsel.kinds.registry import KINDS
    from mlsel.runs.run import Run
    from mlsel.runs.workers import Workers

    index, count = parse_shard(shard)
    run, workers = Run.open(folder, KINDS), Workers(jobs, progress=progress)
    current = None if stage == "draws" else run.stage_to_fit(workers, stage)
    if not current or not (stage or current.name != "search" or current.missing()):
        if due := draws_due(run, workers):
            batches = range(due[0].sampler.batches)[index - 1 :: count]
            made = due[0].fill(due[1], workers, batches)
            print(
                f"Shard {index}/{count} of the draws: {counted(made, 'batch', 'batches')} sampled, "
                f"{len(batches) - made:,} already done."
            )
            return
        if not current:
            print("No draws are missing.")
            return
    chunks = current.shard(index, count)
    fitted = run.fit(current, workers, chunks)
    print(
        f"Shard {index}/{count} of the {current.name}: {counted(fitted, 'chunk')} fitted, "
        f"{len(chunks) - fitted:,} already done."
    )


def status(folder: RunFolder) -> None:
    """Show what is done, missing and failed, and the command that finishes the run."""
    from mlsel.api.clusters import draws_due
    from mlsel.api.runs import as_reported
    from mlsel.fitting.fits import Status
    from mlsel.kinds.registry import KINDS
    from mlsel.report.writer import has_report, is_unfinished
    from mlsel.runs.bootstrap import Bootstrap
    from mlsel.runs.run import Run
    from mlsel.runs.status import survey_run
    from mlsel.runs.workers import Workers
    from mlsel.selection.loop import SEARCH

    state, path = survey_run(Run.open(folder, KINDS)), for_shell(folder)
    for part in state.stages:
        stage, counts = part.stage, part.models_by_status()
        done = len(stage.chunks) - len(part.missing)
        print(
            f"{stage.name}: {done:,} of {counted(len(stage.chunks), 'chunk')} done, "
            f"{len(part.missing):,} missing"
        )
        print(
            f"  {counts.sum():,} of {stage.space.size:,} models done; {counts[Status.FAILED]:,} "
            f"failed, {counts[Status.NOT_CONVERGED]:,} not converged"
        )
        if part.damaged:
            print(
                "  damaged, and to be fitted again: "
                f"{listing((stage.path(chunk).name for chunk in part.damaged), 5)}"
            )
    waiting = state.stages[-1].stage.name != SEARCH
    if waiting:
        print("search: not started; its models are known once the screen is done")
    due = None if state.unfinished or waiting else draws_due(state.run, Workers(1))
    if due:
        total, missing = due[0].sampler.batches, len(due[0].missing(due[1]))
        print(
            f"draws: {total - missing:,} of {total:,} batches of round {due[1] + 1} done, "
            f"{missing:,} missing"
        )
    wanted = Bootstrap.stored(state.run, as_reported(state.run))
    lacking = len(wanted.missing()) if wanted else 0
    if wanted:
        print(
            f"bootstrap: {wanted.replicates - lacking:,} of {wanted.replicates:,} replicates "
            f"done, {lacking:,} missing"
        )
    if state.unfinished or waiting or due:
        print(
            f"\nFinish it here with: {state.command}\nor on a cluster with: mlsel submit {path} "
            "--scheduler slurm"
        )
    elif lacking or (wanted and not (folder / "bootstrap_choices.csv").exists()):
        print(f"\nFinish the bootstrap with: mlsel bootstrap {path}")
    elif is_unfinished(folder):
        print(
            "\nThe report is unfinished, so its tables and page may be of two selections. Do not "
            f"use them until you have made it again with: mlsel report {path}"
        )
    elif not has_report(folder):
        print(f"\nEvery fit is done. Make the report with: mlsel report {path}")
    else:
        print(f"\nFinished. Open {folder / 'report.html'}")
