"""Write a chain of job scripts into the run folder, and hand it to the scheduler."""

import logging
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from mlsel.errors import InputError, MlselError, listing

from .files import write_file
from .job_scripts import Step, scripts
from .schedulers import Resources, Scheduler
from .sites import answer

JOBS = "jobs"
_LAST = "last-jobs.txt"
_CAPPED = r"(?i)submit ?job|job.*(limit|threshold)|limit.*jobs|max.*jobs|max_queued|would exceed"
_log = logging.getLogger("mlsel")


def write_scripts(
    folder: Path, steps: Sequence[Step], scheduler: Scheduler, wanted: Resources, max_array: int
) -> list[list[Path]]:
    """The scripts of each step."""
    if wanted.throttle and not wanted.site.throttles:
        max_array = min(max_array, wanted.throttle)  # small arrays, which run in turn
    written = []
    for step in steps:
        texts = dict(scripts(step, scheduler, wanted, max_array))
        written.append([folder / JOBS / name for name in texts])
        for path in written[-1]:
            write_file(path, texts[path.name])
            path.chmod(path.stat().st_mode | 0o100)
    (folder / JOBS / "logs").mkdir(exist_ok=True)
    return written


def still_queued(folder: Path, scheduler: Scheduler) -> list[str]:
    """The last jobs of an earlier submission, where the scheduler says that they are unfinished."""
    with suppress(OSError):
        earlier = (folder / JOBS / _LAST).read_text().split()
        if scheduler.queued:
            queue = answer(*scheduler.queued).split()
            return [job for job in earlier if job in queue]
    return []


def submit_chain(
    chain: Sequence[Sequence[Path]], scheduler: Scheduler, after: Sequence[str] = ()
) -> Iterator[tuple[Path, str]]:
    """Each script with its job's id. A step waits for the one before, however that ends.

    A PBS server with no history aborts a job whose parent has already left it. So there the first
    step is held until all are queued.
    """
    submitted: list[str] = []
    held: list[str] = []
    holding = len(chain) > 1 and bool(scheduler.release and shutil.which(scheduler.release))
    try:
        for step in chain:
            jobs, options = [], ["-h"] * holding + (scheduler.after(after) if after else [])
            for script in step:
                jobs.append(_submit(script, scheduler, options, submitted))
                submitted.append(jobs[-1])
                held += jobs[-1:] * holding
                write_file(script.with_name(_LAST), " ".join(jobs))
                yield script, jobs[-1]
            after, holding = jobs, False
    finally:
        if held and subprocess.run([scheduler.release, *held], input=b"").returncode:
            _log.warning("Nothing starts until you run: %s", shlex.join([scheduler.release, *held]))


def _submit(script: Path, scheduler: Scheduler, options: Sequence[str], earlier: list[str]) -> str:
    if scheduler.replaces and (held := re.search(scheduler.replaces, str(script.resolve()))):
        raise InputError(
            f"The scheduler would take {held[0]} in {script.resolve().parent} for a variable, and "
            "its jobs would not start. Rename the folder."
        )
    command = [*scheduler.submit, *options]
    try:
        done = subprocess.run(
            command if scheduler.reads_stdin else [*command, script.name],
            input=script.read_text("utf-8") if scheduler.reads_stdin else "",
            cwd=script.parent,
            capture_output=True,
            text=True,
            errors="replace",
        )
    except FileNotFoundError:
        raise InputError(
            f"There is no `{command[0]}` here. Submit from the cluster's login node, or only "
            "write the scripts with --dry-run."
        ) from None
    found = re.search(scheduler.job_id, done.stdout, re.MULTILINE)
    if done.returncode or not found:
        said = (done.stderr + done.stdout).strip() or "nothing"
        queued = f" Job {listing(earlier)} stays in the queue." if earlier else ""
        hint = scheduler.hint
        if re.search(_CAPPED, said):
            hint = (
                " Every task of every array counts against a cap on your queued jobs, whatever "
                "--throttle and --max-array say. Give fewer --shards, with more --time."
            )
        raise MlselError(
            f"`{command[0]}` did not take {script} (exit status {done.returncode}). It said: "
            f"{said}\nCorrect the options, and submit again.{hint}{queued}"
        )
    return found[1]
