"""Simulated studies, and how often a selection finds what is in them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.population.analyses.simulate.simulator import Simulator, Sizes, TruthSource
from mlsel.kinds.population.readers.causes import with_causes
from mlsel.kinds.population.readers.marks import as_histories
from mlsel.kinds.population.readers.series import with_series_columns
from mlsel.kinds.registry import read_study
from mlsel.report.csv_files import write_csv
from mlsel.runs.files import write_file
from mlsel.runs.folder import MANIFEST
from mlsel.runs.paths import expanded
from mlsel.study.study import StudySource
from mlsel.study.writing import toml_text

from .runs import load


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
    fates: int | None = None,
    standing_ages: int | None = None,
    births: int | None = None,
    recaptures: int | None = None,
    recoveries: int | None = None,
    counts: int | None = None,
    count_cv: float | None = None,
) -> dict[str, Any]:
    """A study of simulated data, as keys that ``mlsel.run`` takes; its tables are under ``"data"``.

    Args:
        source: A run folder, whose best model is the truth; or any study, with a ``truth``.
        truth: A stated model: a file like the truth.toml of `mlsel simulate`, or its keys.
        carcasses: How many in all; by default, as many as the study has.
        seed: The same seed gives the same data.
        fates: How many animal-years are followed.
        standing_ages: How many live animals are aged.
        births: How many females are examined.
        recaptures: How many marked animals are released, to be seen again.
        recoveries: How many are released, to be found dead.
        counts: How many evenly spaced censuses are counted.
        count_cv: The coefficient of variation of every count.

    >>> int(mlsel.simulate("runs/carcasses", carcasses=50)["carcasses"]["data"]["n"].sum())
    50
    """
    asked = {
        "carcasses": carcasses,
        "fates": fates,
        "standing_ages": standing_ages,
        "births": births,
        "recaptures": recaptures,
        "recoveries": recoveries,
        "counts": counts,
        "count_cv": count_cv,
    }
    sizes = {name: size for name, size in asked.items() if size is not None}
    return simulated_keys(simulator_of(expanded(source), expanded(truth)), seed, sizes)


def simulated_keys(world: Simulator, seed: int, sizes: Sizes) -> dict[str, Any]:
    settings = world.study.settings
    keys = settings.model_dump(mode="json", exclude_defaults=True) | settings.of_the_fits()
    keys.pop("title", None)
    tables = {**world.study.tables, **world.tables(seed, 0, sizes)}
    if "growth" in tables:
        keys["population"]["growth"] = tables.pop("growth").iloc[0].to_dict()
    if (causes := tables.pop("causes", None)) is not None:
        for name in {"carcasses", "fates"} & set(tables):
            own = causes[causes["source"] == name].drop(columns="source")
            tables[name] = with_causes(tables[name], own, keys["causes"].get("removed"))
    for name in {"recaptures", "recoveries"} & set(tables):
        tables[name], keys[name] = as_histories(tables[name], dead=name == "recoveries")
    tables |= {name: _as_typed(rows) for name, rows in tables.items() if "youngest" in rows}
    if "fates" in tables:
        tables["fates"], keys["fates"] = _numbered(tables["fates"], keys["population"]["years"][0])
    if "counts" in tables:
        least = int(
            bool(world.data.counts and world.data.counts.lognormal and "process" not in keys)
        )
        rows = tables["counts"].assign(count=lambda table: table["count"].round().clip(lower=least))
        rows = with_series_columns(rows, keys["population"]["ages"][1])
        labels = [name for name in ("area", "year", "sex", "ages") if name in rows]
        for name in ("sex", "ages"):
            keys["counts"].pop(name, None)
        wide = rows.pivot(index=labels, columns="measure", values=["count", "se"]).dropna(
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


def _as_typed(rows: pd.DataFrame) -> pd.DataFrame:
    """With one column for the age, and blanks for what is unknown."""
    # Not 3-5, which a spreadsheet would turn into a date.
    ages = [
        "" if a < 0 else str(a) if a == b else f"{a} to {b}"
        for a, b in zip(rows["youngest"], rows["oldest"], strict=True)
    ]
    years = rows["year"] if rows["year"].min() >= 0 else rows["year"].astype(str).replace("-1", "")
    return (
        rows.assign(year=years, youngest=ages)
        .rename(columns={"youngest": "age"})
        .drop(columns="oldest")
    )


def _numbered(fates: pd.DataFrame, first_year: int) -> tuple[pd.DataFrame, dict[str, int]]:
    """The table and its keys. Intervals within a year are pooled in its first."""
    per_year, rows = int(fates["per_year"].iloc[0]), fates.drop(columns="per_year")
    if per_year == 1:
        return rows, {}
    rows["year"] = (rows["year"] - first_year) * per_year + 1
    keys = {"first_year": first_year, "intervals_per_year": per_year}
    return rows.rename(columns={"year": "interval"}), keys


def check_unused(out: Path) -> None:
    if out.is_file() or (out.is_dir() and any(out.iterdir())):
        raise InputError(
            f"{out} already holds files, which could be overwritten. Choose a new folder."
        )


def write_truth(world: Simulator, out: Path, seed: int) -> None:
    heading = "# The model behind the simulated data. Edit a copy, and pass it to --truth.\n"
    write_file(
        out / "truth.toml", heading + toml_text(world.keys.model_dump(exclude_defaults=True))
    )
    for name, values in world.rates(seed).items():
        if name.endswith(("stages", "growth", "abundance", "fecundity", "causes")):
            rows = world.data.quantities()[name].rows
            write_csv(out / f"true_{name}.csv", rows.assign(truth=values.to_numpy()))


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
