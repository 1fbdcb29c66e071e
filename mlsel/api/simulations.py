"""Simulated studies, and how often a selection finds what is in them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, MlselError
from mlsel.execution.files import write_file
from mlsel.execution.folder import MANIFEST
from mlsel.execution.in_memory import check_repeatable
from mlsel.execution.plan import Plan
from mlsel.execution.replicates import Replicate, how_often, repeat
from mlsel.execution.workers import Workers
from mlsel.report.csv_files import write_csv
from mlsel.study.study import StudySource, read_study
from mlsel.study.writing import toml_text

from .runs import load
from .simulator import Simulator, TruthSource


def simulator_of(source: StudySource, truth: TruthSource | None, rank: int = 1) -> Simulator:
    if not isinstance(source, Mapping) and (Path(source) / MANIFEST).exists():
        analysis = load(source)._analysis
        return (
            Simulator.fitted(analysis, rank)
            if truth is None
            else Simulator.stated(analysis.study, truth)
        )
    study = read_study(source)
    if truth is None:
        raise InputError(
            "A study that has not been run needs a stated model. Give one with --truth, or give "
            "a run folder."
        )
    return Simulator.stated(study, truth)


def simulate(
    source: StudySource,
    truth: TruthSource | None = None,
    *,
    carcasses: int | None = None,
    seed: int = 1,
) -> dict[str, Any]:
    """A study of simulated data, as keys that ``mlsel.run`` takes; its tables are under ``"data"``.

    ``source`` is a run folder, whose best model is the truth, or any study with a stated ``truth``.
    Sampling follows the study's own, or is scaled to a number of ``carcasses``.
    """
    return simulated_keys(simulator_of(source, truth), seed, carcasses)


def simulated_keys(world: Simulator, seed: int, carcasses: int | None) -> dict[str, Any]:
    settings = world.study.settings
    keys = settings.model_dump(mode="json", exclude_defaults=True) | settings.of_the_fits()
    keys.pop("title", None)
    tables = {**world.study.tables, **world.tables(seed, 0, carcasses)}
    if "carcasses" in tables:
        rows = tables["carcasses"]
        # Not 3-5, which a spreadsheet would turn into a date.
        ages = [
            str(a) if a == b else f"{a} to {b}"
            for a, b in zip(rows["youngest"], rows["oldest"], strict=True)
        ]
        tables["carcasses"] = rows[["year", "area", "sex"]].assign(age=ages, n=rows["n"])
    if "counts" in tables:
        least = int(world.expectation.data.censuses.arrays.lognormal)
        rows = tables["counts"].assign(count=lambda table: table["count"].round().clip(lower=least))
        wide = rows.pivot(index=["area", "year"], columns="measure", values=["count", "se"]).dropna(
            axis=1, how="all"
        )
        wide.columns = [measure + "_se" * (kind == "se") for kind, measure in wide.columns]
        tables["counts"] = wide.reset_index()
        keys["counts"]["decimal"] = "."
    title = f"Simulated data, shaped like: {settings.title or 'a study'}"
    return (
        {"title": title}
        | keys
        | {name: keys[name] | {"data": rows} for name, rows in tables.items()}
    )


def check_unused(out: Path) -> None:
    if out.is_file() or (out.is_dir() and any(out.iterdir())):
        raise InputError(
            f"{out} already holds files, which could be overwritten. Choose a new folder."
        )


def write_truth(world: Simulator, out: Path) -> None:
    heading = "# The model behind the simulated data. Edit a copy, and pass it to --truth.\n"
    write_file(
        out / "truth.toml", heading + toml_text(world.keys.model_dump(exclude_defaults=True))
    )
    for name in ("stages", "growth"):
        rows = world.expectation.data.quantities()[name].rows
        write_csv(out / f"true_{name}.csv", rows.assign(truth=world.rates[name][0]))


def write_study(keys: Mapping[str, Any], out: Path) -> Path:
    plain = dict(keys)
    for name, section in keys.items():
        if isinstance(section, Mapping) and "data" in section:
            write_csv(out / f"{name}.csv", section["data"])
            plain[name] = {"file": f"{name}.csv"} | {
                k: v for k, v in section.items() if k != "data"
            }
    write_file(out / "study.toml", toml_text(plain))
    return out / "study.toml"


def _trial(context: tuple[Simulator, int, bool], item: tuple[int | None, int]) -> Replicate:
    world, seed, thorough = context
    changes = {"changes": world.rates["changes"]}
    return repeat(world.study, world.tables(seed, item[1], item[0]), changes, thorough)


def power(
    world: Simulator, sizes: Sequence[int | None], replicates: int, seed: int, workers: Workers
) -> dict[str, pd.DataFrame]:
    """For each number of carcasses: how often each change is detected, and each term chosen."""
    plan = Plan.of(world.study)
    check_repeatable(plan.search)
    for size in sizes:
        world.tables(seed, 0, size)  # refuses a bad size before any fitting
    items = [(size, number) for size in sizes for number in range(replicates)]
    seconds, done = len(items) * (0.3 + plan.n_fits * plan.trial.seconds_per_fit), {}
    with workers.progress("Simulating", len(items), 0) as advance:
        for index, found in workers.map(_trial, (world, seed, plan.trial.rugged), items, seconds):
            done[items[index]] = found
            advance(1)

    changes, choices, truth = [], [], world.rates["changes"][0]
    for size in sizes:
        own = [done[size, number] for number in range(replicates)]
        if not (sound := [found for found in own if not found.error]):
            raise MlselError(f"Every simulated data set failed: {own[0].error}")
        labels = {
            "carcasses": size
            or int(world.study.tables.get("carcasses", {"n": np.zeros(1)})["n"].sum()),
            "replicates": len(sound),
        }
        lower, upper = (
            np.array([found.values["changes"][end] for found in sound])
            for end in ("lower", "upper")
        )
        detected = ((upper < 0) & (truth <= 0)) | ((lower > 0) & (truth >= 0))
        changes.append(
            plan.likelihood.quantities()["changes"].rows.assign(
                **labels, change=truth, detected=detected.mean(axis=0)
            )
        )
        choices.append(how_often(sound).assign(**labels))
    return {
        "power": pd.concat(changes, ignore_index=True),
        "choices": pd.concat(choices, ignore_index=True),
    }
