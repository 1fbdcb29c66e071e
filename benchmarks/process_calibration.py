"""Coverage, false findings and power of the state-space model, in simulated worlds.

    python -m benchmarks.process_calibration [--sets 50] [--seed 2026] [--world NAME ...]
    python -m benchmarks.process_calibration --sources
    python -m benchmarks.process_calibration --variant paper

The second adds each further source of data to the same populations. A variant fits the same data
by the paper's model, by the approximate method, or with the paper's full search.

A data set takes 2 to 15 core-seconds. Each result is kept in
build/process, so the benchmark resumes.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from mlsel import Result
from mlsel.report.checks import CLEAR

from .common import ROOT, analysed, scratch, show, study_keys
from .worlds import SOURCE_WORLDS, WORLDS, World, simulate

VARIANTS = {
    "default": {},
    "paper": {"process": None},
    "approximate": {"process": {"method": "approximate"}},
    "full": {"survival": study_keys()["survival"]},
}


def measure(world: World, seed: list[int], variant: str = "default") -> dict[str, Any]:
    keys, truth = simulate(world, seed)
    with scratch() as folder:
        analysis = analysed(keys | VARIANTS[variant], folder)
        presenter = Result(analysis)._presenter
        failed = [check.name for check in presenter.checks if check.result == "failed"]
        support = analysis.support.set_index("factor")
        row = {
            "found": support["weight"].filter(["time", "group"]).max() >= 0.95,
            "failed": bool(failed),
        }
        if variant != "paper":
            sources = presenter.results.of_sources.tables["sources"]
            row["conflict"] = sources[["bias_z", "trend_z"]].abs().max(axis=None) > CLEAR
        if analysis.sampled:
            row["rounds"] = analysis.sampled.round + 1
            row["corrected"] = (support["weight"] != support["searched"]).any()
        for name, true in truth.items():
            # The paper's model has no year effects, so its one table stands for both kinds of year.
            table = name.removeprefix("typical_" * (variant == "paper"))
            if table in analysis.estimates.quantities:
                row |= _coverage(name, analysis.estimates.table(table), true)
    return {name: float(value) for name, value in row.items()} | {"checks": "; ".join(failed)}


def _coverage(name: str, table: pd.DataFrame, true: np.ndarray) -> dict[str, float]:
    """A blank is a miss."""
    held = (table["lower"] <= true) & (true <= table["upper"])
    row = {name: held.mean()}
    if name == "stages":
        row |= held.groupby(table["stage"], sort=False).mean().add_prefix("stage ").to_dict()
    if name.endswith("stages"):
        kind = "" if name.startswith("typical") else "yearly_"
        row[kind + "width"] = (table["upper"] - table["lower"]).mean()
        row[kind + "error"] = np.sqrt(((table["estimate"] - true) ** 2).mean())
    return row


def kept(folder: Path, name: str, seed: int, number: int, variant: str) -> dict[str, Any]:
    path = folder / f"{name}-{variant}-{seed}-{number:04}.json"
    if not path.exists():
        own = name.encode() * (name in WORLDS)  # sources are compared on the same populations
        world = (WORLDS | SOURCE_WORLDS)[name]
        path.write_text(json.dumps(measure(world, [seed, number, *own], variant)))
    return {"world": name} | json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sets", 50), ("seed", 2026), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--world", nargs="+", choices=WORLDS | SOURCE_WORLDS)
    parser.add_argument("--sources", action="store_true")
    parser.add_argument("--variant", choices=VARIANTS, default="default")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "process")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    rows = joblib.Parallel(options.jobs)(
        joblib.delayed(kept)(options.folder, name, options.seed, number, options.variant)
        for number in range(options.sets)
        for name in options.world or (SOURCE_WORLDS if options.sources else WORLDS)
    )
    table = pd.DataFrame(rows)
    failed, by_world = table.pop("checks"), table.groupby("world", sort=False)
    means = by_world.mean()
    stages = means.filter(like="stage ")
    means = means.drop(columns=stages.columns).assign(worst_stage=stages.min(axis=1))
    show(f"Means of {options.sets} data sets", means.round(3).reset_index())
    show(
        "Failed checks",
        table.assign(checks=failed)[failed > ""].value_counts(["world", "checks"]).reset_index(),
    )
    show(
        "Their Monte Carlo errors",
        by_world.sem().drop(columns=stages.columns).round(3).reset_index(),
    )
    if options.sources:
        widths = by_world[["width", "yearly_width"]].apply(lambda own: own.reset_index(drop=True))
        ratios = widths.div(widths.loc[widths.index[0][0]], level=1).groupby("world", sort=False)
        print("\nWidths as shares of the first row's, set by set")
        print(ratios.agg(["mean", "sem"]).round(3).to_string())


if __name__ == "__main__":
    main()
