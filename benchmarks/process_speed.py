"""What [process] costs: beside the last release, with every source, and on a second worker.

    python -m benchmarks.process_speed [release] [cold] [small] [workers] [sources] [whole]

`whole` runs all 18 million models twice, and needs 5 GB of disk.
"""

import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from unittest.mock import patch

import pandas as pd

from mlsel.api.simulations import write_study

from .common import ROOT, scratch, show, show_machine, study_keys
from .released import checked_out, cost_of
from .worlds import SOURCE_WORLDS, simulate

RELEASE = "7657eda"  # its state-space model had every derivative written by hand
FALLING = ROOT / "models" / "falling_otters.toml"
SMALL = ROOT / "models" / "california_carcasses.toml"
HARVESTED = ROOT / "tests" / "kinds" / "process" / "cases" / "heavy_harvest" / "study.toml"
HYENAS = ROOT.parent / "shared" / "studies" / "hyenas.toml"  # other people's data
_TURNS = 4


def turn_about(title: str, runs: dict[str, Sequence], folder: Path, turns: int = _TURNS) -> None:
    """Each run is the package's folder, a study and flags. It is timed up to its report.

    A first turn that compiles is never the least.
    """
    rows = [
        {
            "run": name,
            **vars(cost_of(source, "run", *own, "--out", folder / f"{title}-{name}-{turn}")),
        }
        for turn in range(turns)
        for name, (source, *own) in runs.items()
    ]
    _show_least(title, rows)


def _show_least(title: str, rows: list[dict]) -> None:
    least = pd.DataFrame(rows).groupby("run", sort=False).min().reset_index()
    show(title, least.assign(ratio=least["seconds"] / least["seconds"][0]))


def _sources(folder: Path) -> dict[str, Path]:
    released = folder / "source"
    return {
        RELEASE: released if released.exists() else checked_out(RELEASE, released),
        "this checkout": ROOT,
    }


def _beside_release(title: str, study: Path, folder: Path, turns: int = _TURNS) -> None:
    sources = _sources(folder)
    if turns == 1:  # no turn to spare for compiling
        for number, source in enumerate(sources.values()):
            cost_of(source, "run", FALLING, "--out", folder / f"compiling-{number}")
    turn_about(title, {name: (source, study) for name, source in sources.items()}, folder, turns)


def release(folder: Path) -> None:
    for title, study in {"The demo": FALLING, "The hyenas": HYENAS, "A harvest": HARVESTED}.items():
        if study.exists():
            _beside_release(title, study, folder)


def cold(folder: Path) -> None:
    """The demo as a new user first runs it, with nothing compiled."""
    rows = []
    for turn, (name, source) in product(range(2), _sources(folder).items()):
        with patch.dict(os.environ, MLSEL_CACHE=str(folder / f"cache-{name}-{turn}")):
            cost = cost_of(source, "run", FALLING, "--out", folder / f"{name}-{turn}")
        rows.append({"run": name, **vars(cost)})
    _show_least("The demo with an empty cache", rows)


def small(folder: Path) -> None:
    _beside_release("The California carcasses", SMALL, folder, turns=3)


def whole(folder: Path) -> None:
    study = write_study(study_keys(keep_boundaries=None) | {"process": {}}, folder / "whole")
    _beside_release("The unscreened otters with [process]", study, folder, turns=1)


def workers(folder: Path) -> None:
    """Two runs of one worker each, side by side, show the most that this machine allows."""
    study, rows = ROOT / "models" / "practice_otters.toml", []

    def seconds(jobs: int, out: str) -> float:
        return cost_of(ROOT, "run", study, "--jobs", jobs, "--out", folder / out).seconds

    seconds(2, "compiling")
    for turn in range(5):
        one, two = (seconds(jobs, f"{turn}-{jobs}") for jobs in (1, 2))
        with ThreadPoolExecutor(2) as pool:
            both = max(pool.map(seconds, (1, 1), (f"{turn}-a", f"{turn}-b")))
        rows.append({"one": one, "two": two, "ratio": one / two, "limit": 2 * one / both})
    table = pd.DataFrame(rows)
    show("The otters, by the number of workers", pd.concat([table, table.median().to_frame().T]))


def sources(folder: Path) -> None:
    terms = {"survival": study_keys()["survival"]}
    runs = {
        name: (ROOT, write_study(simulate(SOURCE_WORLDS[name], 1)[0] | terms, folder / name))
        for name in ("carcasses and counts", "all sources, and removals")
    }
    turn_about("The paper's full search, on simulated otters", runs, folder)


def main() -> None:
    show_machine()
    steps = {step.__name__: step for step in (release, cold, small, workers, sources, whole)}
    for name in sys.argv[1:] or ("release", "cold", "small", "workers"):
        with scratch() as folder:
            steps[name](folder)


if __name__ == "__main__":
    main()
