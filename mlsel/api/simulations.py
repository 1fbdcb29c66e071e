"""Simulated studies, and how often a selection finds what is in them."""

from collections.abc import Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from mlsel.errors import InputError
from mlsel.kinds.registry import SIMULATORS, read_study
from mlsel.report.csv_files import write_csv
from mlsel.runs.files import write_file
from mlsel.runs.folder import MANIFEST
from mlsel.runs.paths import expanded
from mlsel.simulation.truth import TruthSource
from mlsel.simulation.world import Sizes, World
from mlsel.study.settings import KeyPath, table_name
from mlsel.study.study import Study, StudySource
from mlsel.study.writing import toml_text

from .runs import load


def _world_of(study: Study) -> type[World]:
    if study.settings.likelihood not in SIMULATORS:
        raise InputError(
            f"{study.origin.name} is a {study.settings.likelihood} study. Only populations and "
            "marked animals can be simulated."
        )
    world: type[World] = resolve_name(SIMULATORS[study.settings.likelihood])
    return world


def simulator_of(source: StudySource, truth: TruthSource | None, rank: int = 1) -> World:
    if not isinstance(source, Mapping) and (Path(source) / MANIFEST).exists():
        analysis = load(source)._analysis
        kind = _world_of(analysis.study)
        return kind.fitted(analysis, rank) if truth is None else kind.stated(analysis.study, truth)
    study = read_study(source)
    if truth is None:
        raise InputError(
            "A study that has not been run needs a stated model. Give one with --truth, or give "
            "a run folder."
        )
    return _world_of(study).stated(study, truth)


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
        recaptures: How many marked animals are released, to be seen again. In a study of marks
            alone, each counts once, at its marking.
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


def simulated_keys(world: World, seed: int, sizes: Sizes) -> dict[str, Any]:
    return world.as_study(world.tables(seed, 0, sizes))


def check_unused(out: Path) -> None:
    if out.is_file() or (out.is_dir() and any(out.iterdir())):
        raise InputError(
            f"{out} already holds files, which could be overwritten. Choose a new folder."
        )


def write_truth(world: World, out: Path, seed: int) -> None:
    heading = "# The model behind the simulated data. Edit a copy, and pass it to --truth.\n"
    write_file(
        out / "truth.toml", heading + toml_text(world.keys.model_dump(exclude_defaults=True))
    )
    for name, table in world.true_tables(seed).items():
        write_csv(out / f"true_{name}.csv", table)


def write_study(keys: Mapping[str, Any], out: Path) -> Path:
    def saved(section: Any, path: KeyPath) -> Any:
        if isinstance(section, list):
            return [saved(item, (*path, i)) for i, item in enumerate(section)]
        if not isinstance(section, Mapping):
            return section
        plain = {key: saved(own, (*path, key)) for key, own in section.items() if key != "data"}
        if "data" not in section:
            return plain
        write_csv(out / f"{table_name(path)}.csv", section["data"])
        return {"file": f"{table_name(path)}.csv"} | plain

    plain = saved(keys, ())
    write_file(out / "study.toml", toml_text(plain))
    return out / "study.toml"
