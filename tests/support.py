"""Small studies, and ways to run them."""

import os
import socket
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mlsel.fitting.optimiser import evaluate
from mlsel.kinds.registry import read_study
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from mlsel.selection.plan import Plan
from mlsel.space.groupings import from_letters

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
RESULT_FILES = ("models", "survival", "stages", "growth", "terms", "boundaries")


def outside(*parts):
    """A file of other people's data, which the project may not hold."""
    if not (path := SHARED.joinpath(*parts)).exists():
        pytest.skip(f"{parts[-1]} is other people's data, and is not beside this checkout")
    return path


def keys_of(path, **sections):
    """A study file's keys, with some sections replaced."""
    keys = tomllib.loads(path.read_text("utf-8"))
    for tables in keys.values():
        for section in tables if isinstance(tables, list) else [tables]:
            if isinstance(section, dict) and "file" in section:
                section["file"] = str(path.parent / section["file"])
    return keys | sections


def example(name, **sections):
    return keys_of(ROOT / "models" / f"{name}.toml", **sections)


def otters(**survival):
    """The practice otters with a small search."""
    terms = {"always": "0 + age + I(age^2) + I(age^3) + I(1/age)"}
    return example("practice_otters", survival=terms | survival)


def one_model(formula, time=None, breaks=(), grouping=None):
    """The [survival] keys of a search with one model."""
    keys = {"always": formula, "time": time, "break_years": breaks, "groupings": grouping}
    return {key: value for key, value in keys.items() if value}


def only_objective(keys, breaks=(), grouping=None):
    plan = Plan.of(read_study(keys))
    space = plan.search.space
    codes = np.array([from_letters(grouping or "A" * len(space.areas))])
    positions = np.array(breaks, dtype=int).reshape(1, -1)
    return plan, plan.likelihood.objective(space.structure(len(space.masks) - 1), codes, positions)


def evaluated(objective, points):
    """Its first model's log-likelihoods, and its gradients along the steps of its basis."""
    found = evaluate(objective, np.zeros(len(points), dtype=int), points)
    return found.loglik, found.gradient


def fitted(keys, folder):
    """As ``mlsel.run``, with no report written."""
    from mlsel import Result

    run = Run.start(read_study(keys), Path(folder))
    run.finish(Workers(1))
    return Result(Analysis([run], run.folder.study))


def command(*arguments):
    return [sys.executable, "-m", "mlsel", *map(str, arguments)]


def run_process(*arguments, env=None, **options):
    environment = os.environ | (env or {})
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, env=environment, **options
    )


def result_files(folder):
    return {name: (Path(folder) / f"{name}.csv").read_text() for name in RESULT_FILES}


def same_tables(first, second):
    for name in ("models", "survival", "stages", "growth", "terms"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


TWO_STAGE = """
title = "A small search in two stages"
[carcasses]
file = "carcasses.csv"
[counts]
file = "counts.csv"
[population]
years = [1992, 2002]
ages = [1, 20]
areas = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
[reproduction]
kind = "birth_flow"
first_age = 3
births = 0.98
weaning = "1.0922 - 1.231 * age^-0.4845"
[survival]
always = "0 + age + I(age^2) + I(age^3) + I(1/age)"
optional = ["sex", "time", "time:sex", "group", "group:age"]
time = ["linear", "1 break", "2 breaks"]
max_groups = 2
keep_boundaries = 3
[stages]
juvenile = [1, 1]
adult = [4, 9]
"""


def write_study(folder, text=TWO_STAGE):
    """A study file beside copies of the practice otters' tables."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("carcasses.csv", "counts.csv"):
        (folder / name).write_bytes((ROOT / "data" / "practice_otters" / name).read_bytes())
    (folder / "study.toml").write_text(text, "utf-8")
    return folder / "study.toml"


def planned(folder, name="run"):
    """TWO_STAGE, frozen in a run folder with nothing fitted."""
    return Run.start(read_study(write_study(folder)), folder / name).folder.path


def chunks(folder):
    """Each stored chunk, and when it was written."""
    return {path: path.stat().st_mtime_ns for path in sorted(folder.glob("fits/*/0*.parquet"))}


def wait_for(condition, seconds=120, pause=0.005):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
