"""Simulated studies, and how often a selection finds what is in them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlsel.errors import InputError
from mlsel.kinds.population.analyses.simulate.as_study import study_keys
from mlsel.kinds.population.analyses.simulate.simulator import Simulator, Sizes, TruthSource
from mlsel.kinds.registry import read_study
from mlsel.report.csv_files import write_csv
from mlsel.runs.files import write_file
from mlsel.runs.folder import MANIFEST
from mlsel.runs.paths import expanded
from mlsel.study.settings import KeyPath, table_name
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
    return study_keys(world.study, world.tables(seed, 0, sizes))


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
        if name.endswith(
            ("stages", "growth", "abundance", "fecundity", "causes", "seasons", "harvest")
        ):
            rows = world.data.quantities()[name].rows
            write_csv(out / f"true_{name}.csv", rows.assign(truth=values.to_numpy()))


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
