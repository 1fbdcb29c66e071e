"""What the benchmarks share: studies, timing, memory and printing."""

import os
import platform
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding
import pandas as pd
import psutil

from mlsel.kinds.registry import read_study
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers

ROOT = Path(__file__).parents[1]
OTTERS = ROOT / "models" / "practice_otters.toml"


def study_keys(path: Path = OTTERS, **survival: Any) -> dict[str, Any]:
    """A study file's keys. Those given change [survival]; None removes one."""
    keys = tomllib.loads(path.read_text("utf-8"))
    for tables in keys.values():
        for section in tables if isinstance(tables, list) else [tables]:
            if isinstance(section, dict) and "file" in section:
                section["file"] = str(path.parent / section["file"])
    keys["survival"] = {k: v for k, v in (keys["survival"] | survival).items() if v is not None}
    return keys


def analysed(keys: dict[str, Any], folder: Path) -> Analysis:
    """Fitted on one core, with no report."""
    run = Run.start(read_study(keys), folder)
    run.finish(Workers(1))
    return Analysis([run], run.folder.study)


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def timed(work: Callable[[], object], repeats: int = 1) -> float:
    """The least of several times, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float  # the peak of the largest process
    processor_seconds: float


def python_cost(*arguments: object, env: dict[str, str] | None = None) -> Cost:
    """Run Python in a new process, watching its memory and its workers'."""
    began, peak, before = time.perf_counter(), 0, os.times()
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)], stdout=log, stderr=log, env=env
        )
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                peak = max(peak, *map(_peak_bytes, [process, *process.children(recursive=True)]))
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                process.wait(min(0.25, 0.005 + (time.perf_counter() - began) / 50))
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
    spent = sum(os.times()[2:4]) - sum(before[2:4])  # by child processes
    return Cost(time.perf_counter() - began, peak / 1e6, spent)


def _peak_bytes(process: psutil.Process) -> int:
    if sys.platform != "linux":
        return process.memory_info().rss
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return max((1024 * int(line.split()[1]) for line in lines if "VmHWM" in line), default=0)


def mlsel_cost(*arguments: object, env: dict[str, str] | None = None) -> Cost:
    return python_cost("-m", "mlsel", *arguments, env=env)


def show(title: str, rows: Sequence[dict[str, Any]] | pd.DataFrame) -> None:
    table = pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    print(f"\n{title}\n{table}", flush=True)


def show_machine() -> None:
    processor = llvmlite.binding.get_host_cpu_name()
    print(f"{processor}, {psutil.cpu_count()} cores, Python {platform.python_version()}")
