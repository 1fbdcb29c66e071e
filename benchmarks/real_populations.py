"""Real populations: survival against their known fates, and what movement changes.

    python -m benchmarks.real_populations

The data belong to others, and must be in ../shared.
"""

from typing import Any

import numpy as np
import pandas as pd

from .common import ROOT, analysed, scratch, show, study_keys

SHARED = ROOT.parent / "shared"
_FEWEST = 10  # animals in a cell


def against_true_fates(name: str, keys: dict[str, Any], stages: pd.DataFrame) -> pd.DataFrame:
    """A cell is missed if its survival lies outside the interval, widened by binomial error."""
    truth = pd.read_csv(SHARED / "data" / "known_fates" / name / "truth.csv")
    starts = [youngest for youngest, _ in keys["stages"].values()]
    truth["stage"] = pd.cut(truth["age"], [*starts, 99], right=False, labels=list(keys["stages"]))
    cells = truth.groupby(["year", "sex", "stage"], observed=True)[["alive", "died"]].sum()
    cells = cells[cells["alive"] >= _FEWEST].reset_index().astype({"stage": str}).merge(stages)
    rate, gap = cells["estimate"], 1 - cells["died"] / cells["alive"] - cells["estimate"]
    reach = np.where(gap < 0, rate - cells["lower"], cells["upper"] - rate)
    sampling = 1.96**2 * rate * (1 - rate) / cells["alive"]
    return cells.assign(error=gap.abs(), missed=gap**2 > reach**2 + sampling)


def _keys(name: str, **sections: Any) -> dict[str, Any]:
    return study_keys(SHARED / "studies" / f"{name}.toml") | sections


def _fitted(keys: dict[str, Any]) -> tuple[dict[str, pd.DataFrame], dict[str, float]]:
    """Its averages; and its rate of movement, with the weight of an interaction if it has one."""
    with scratch() as folder:
        analysis = analysed(keys, folder)
        tables, ranking = analysis.averaged, analysis.ranking
        found = {
            f"group:time, {name}": weight
            for name, own in (("searched", ranking.support), ("reported", analysis.summed(ranking)))
            for weight in own.terms.query("term == 'group:time'")["weight"]
        }
    if "movement" in tables:
        found |= tables["movement"].iloc[0][["estimate", "lower", "upper"]].to_dict()
    return tables, found


def main() -> None:
    rows, arriving = [], {"movement": {"immigration": "fit"}}
    for name, more in (("hyenas", {}), ("lions", {}), ("snow_voles", {}), ("snow_voles", arriving)):
        tables, moved = _fitted(keys := _keys(name, **more))
        cells = against_true_fates(name, keys, tables["stages"])
        missed = {"cells": len(cells), "missed": cells["missed"].sum()}
        rows.append({"population": name, **missed, "error": cells["error"].mean(), **moved})
    show("Against the known fates, with any rate of immigration", rows)
    models = {"paper": {}, "process": {"process": {}}, "movement": {"process": {}, "movement": {}}}
    rows = [
        {"model": name, **_fitted(_keys("california_counts", **more))[1]}
        for name, more in models.items()
    ]
    show("The California counts, with any rate of movement", rows)


if __name__ == "__main__":
    main()
