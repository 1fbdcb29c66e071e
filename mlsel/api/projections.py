"""Projections and spread, from given rates or from a finished run."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlsel.averaging.draws import draw
from mlsel.averaging.intervals import MOSTLY
from mlsel.demography import recovery
from mlsel.demography.checks import HUGE, number, numbers
from mlsel.demography.scenarios import Baseline, Regime, regime_of
from mlsel.demography.spread import Front, KernelName
from mlsel.errors import InputError, counted, listing, located, quoted, suggestion
from mlsel.execution.workers import one_thread
from mlsel.likelihoods.carcass_count.likelihood import CarcassCount
from mlsel.likelihoods.carcass_count.reproduction import by_age, life_cycle
from mlsel.likelihoods.protocol import Surfaces
from mlsel.report.projections import TAILS, Outlook, ProjectionReport
from mlsel.report.wording import percent
from mlsel.study.carcass_count import CarcassCountSettings
from mlsel.study.scenarios import BySex, FromRun, Scenarios, ScenarioSource, read_scenarios
from mlsel.study.toml import Origin, validate
from mlsel.tables.grid import label_key

from .result import Result
from .runs import PathLike, load

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BEND = 0.5  # standard errors
_MOST_NUMBERS = 30_000_000  # of drawn rates, or of the totals made from them


class Projection:
    """Scenarios side by side. Get one from ``mlsel.project``."""

    def __init__(self, report: ProjectionReport) -> None:
        self._report = report

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its CSV file."""
        return {name: table.copy() for name, table in self._report.tables.items()}

    @property
    def trajectories(self) -> pd.DataFrame:
        """The population at each census; from a run, with its band and chances."""
        return self._report.tables["trajectories"].copy()

    @property
    def recovery(self) -> pd.DataFrame:
        """Whether and when each scenario recovers."""
        return self._report.tables["recovery"].copy()

    @property
    def cautions(self) -> list[str]:
        """Reasons to distrust the results."""
        return list(self._report.cautions)

    def figure(self) -> "Figure":
        """The population under each scenario."""
        from mlsel.report.figures.style import drawn

        return drawn(self._report.plot.draw, False)

    def report(self, out: PathLike) -> None:
        """Write the tables, the figure and the summary into a folder."""
        self._report.write(Path(out))

    def __repr__(self) -> str:
        return self._report.summary()


@dataclass(frozen=True)
class _Source:
    baseline: Baseline
    words: str
    cautions: tuple[str, ...] = ()
    fitted: np.ndarray | None = None  # (D, G, 2, A) a run's population at the first census


def project(scenarios: ScenarioSource, run: Result | PathLike | None = None) -> Projection:
    """Project each scenario of a scenario file, or of a dict of its keys. Nothing is written.

    ``run`` is a result or a run folder to take the rates from, in place of ``[run] folder``.
    """
    keys, origin = read_scenarios(scenarios, with_run=run is not None)
    if keys.run is None:
        source = _given_rates(keys, origin)
    else:
        if run is None and keys.run.folder is None:
            raise InputError(f'{origin.place("run")}: "folder" is missing. Add it, or use --run.')
        home = Path() if isinstance(scenarios, Mapping) else Path(scenarios).parent
        run = home / os.path.expanduser(keys.run.folder or "") if run is None else run
        with located(origin.place("run")):
            source = _drawn_start(_result(run), keys.run, keys)

    years, outlooks = range(*keys.population.years), []
    goal = keys.recovery.target if keys.recovery else None
    for index, scenario in enumerate(keys.scenario):
        regime = regime_of(keys, index, source.baseline, origin)
        course = recovery.project(regime, _start(keys, regime, source, origin), years)
        outlooks.append(
            Outlook(scenario.name, regime, course, range(years.start, years.stop + 1), goal)
        )
    return Projection(ProjectionReport(keys.title, outlooks, source.words, source.cautions))


def _result(run: Result | PathLike) -> Result:
    return run if isinstance(run, Result) else load(run)


def _by_sex(keys: BySex, ages: np.ndarray, most: float, section: str, origin: Origin) -> np.ndarray:
    rows = []
    for sex in ("female", "male"):
        with located(origin.place(section, sex)):
            rows.append(by_age(getattr(keys, sex), ages, most))
    return np.array(rows)


def _given_rates(keys: Scenarios, origin: Origin) -> _Source:
    population = keys.population
    assert population.ages and keys.survival and keys.reproduction
    ages = np.arange(population.ages[0], population.ages[1] + 1.0)
    as_study = CarcassCountSettings.model_construct(
        reproduction=keys.reproduction, population=population
    )
    life = life_cycle(as_study, ages, origin)
    survival = _by_sex(keys.survival, ages, 1, "survival", origin)
    words = "The rates are taken as known, and nothing is left to chance, so there are no bands."
    return _Source(Baseline(life, ages, survival[None, None]), words)


def _start(keys: Scenarios, regime: Regime, source: _Source, origin: Origin) -> np.ndarray:
    """(D, G, 2, A) the animals at the first census."""
    population, fitted = keys.population, source.fitted
    sizes = np.ones((1, 1, 1, 1)) if fitted is None else fitted.sum(axis=(2, 3), keepdims=True)
    if keys.start:
        given = _by_sex(keys.start, source.baseline.ages, HUGE, "start", origin)
        if not given.any():
            raise InputError(f"{origin.place('start')}: there are no animals. Add some.")
        start = given * sizes / sizes.sum(axis=1, keepdims=True)
    elif fitted is not None and population.structure in (None, "fitted"):
        start = fitted
    else:
        with located(origin.place("population")):
            start = sizes * recovery.starting_shares(regime, population.structure == "stationary")
    if population.size is None:
        return start
    return start * population.size / start.sum(axis=(1, 2, 3), keepdims=True)


def _likelihood(result: Result) -> CarcassCount:
    analysis = result._analysis
    if not isinstance(analysis.likelihood, CarcassCount):
        raise InputError(
            f"{result.folder} is a {analysis.settings.likelihood} run, which does not give one "
            "closed population's life cycle. Use a carcass_count run, or give the rates yourself."
        )
    if analysis.partial:
        raise InputError(f"{result.folder} is unfinished. Finish it with `mlsel run`.")
    return analysis.likelihood


def _drawn_start(result: Result, run: FromRun, keys: Scenarios) -> _Source:
    data, population = _likelihood(result), keys.population
    first, last = data.settings.population.years
    census, sized = population.years[0], bool(population.size or keys.start)
    structured = keys.start or population.structure in ("stable", "stationary")
    if not first <= census <= last and not (sized and structured):
        raise InputError(
            f"the run's censuses are {first} to {last}, so it has no population for {census}. "
            f'Start `years` at {last}, or give `size` and structure = "stable" under [population].'
        )
    if not data.settings.counts and not (sized and len(_areas(data, run)) == 1):
        raise InputError(
            "the run has no counts, so it has no population size. Project one area, and give "
            "`size` under [population]."
        )
    if run.draws * (population.years[1] - census) * len(keys.scenario) > _MOST_NUMBERS:
        raise InputError("there are too many draws, years and scenarios. Use fewer `draws`.")
    return _drawn(result, run, min(max(census, first), last) - first)


def _areas(data: CarcassCount, run: FromRun) -> list[int]:
    known = [label_key(area) for area in data.areas]
    if unknown := [area for area in run.areas or () if label_key(area) not in known]:
        raise InputError(
            f"the run has no area {quoted(unknown[0])}. {suggestion(unknown[0], data.areas)}"
        )
    return [known.index(label_key(area)) for area in run.areas or data.areas]


def _drawn(result: Result, run: FromRun, census: int | None = None) -> _Source:
    """Draws of one year's survival and, at a census counted from 0, of the population."""
    data = _likelihood(result)
    areas, year = _areas(data, run), data.years[-1] if run.year is None else run.year
    if year not in data.years:
        raise InputError(
            f"the run has no survival year {year}. Choose from {data.years[0]} to {data.years[-1]}."
        )
    shape = (run.draws, len(areas), 2, len(data.ages))
    if np.prod(shape) > _MOST_NUMBERS:
        raise InputError("there are too many draws for these areas and ages. Use fewer `draws`.")

    def rates(surfaces: Surfaces, which: int, params: np.ndarray) -> dict[str, np.ndarray]:
        survival = surfaces.estimates(which, params)["survival"]
        survival = survival.reshape(len(params), len(data.areas), -1, *shape[2:])[:, areas]
        found = {"survival": survival[:, :, data.years.index(year)]}
        found["growth"] = data.life.growth(found["survival"])
        if census is not None:
            sizes = np.exp(params[:, : data.n_sizes]) if data.n_sizes else data.censuses.sizes
            alive = data.life.project(survival)[0][:, :, census]
            found["alive"] = alive * sizes[..., areas, None, None]
        return {name: values.reshape(len(params), -1) for name, values in found.items()}

    with one_thread():
        draws = draw(
            result._analysis.ranking,
            rates,
            {"survival": "logit", "growth": "log", "alive": "log"},
            run.draws,
            run.seed,
            gauge="growth",
        )
    if draws.undetermined > MOSTLY:
        raise InputError(
            f"the data do not determine these rates in models with {percent(draws.undetermined)} "
            "of the weight, so bands would mean nothing. See the run's cautions, and fit simpler "
            "models or add data."
        )
    survival, cautions = draws.values["survival"].reshape(shape), []
    if draws.undetermined:
        cautions.append(
            "Models that leave some of these rates undetermined gave "
            f"{percent(draws.undetermined)} of the draws. Those rates were held at their fitted "
            "values, so the bands are too narrow."
        )
    if not draws.bend <= _MOST_BEND:
        cautions.append(
            f"The band of the drawn growth rates lies up to {draws.bend:.1f} standard errors from "
            "where the run puts it. Some rates are too loosely known for normal draws, so take the "
            "bands and chances as rough, or fit simpler models."
        )
    cautions += [f"Of the run: {caution}" for caution in result.cautions]
    places = "all areas" if run.areas is None else f"area {listing(data.areas[i] for i in areas)}"
    where = f" in {places}" * (len(data.areas) > 1)
    words = (
        f"Survival stays as it was in {year}{where} of the run {result.folder.name}. "
        f"{run.draws:,} draws (seed {run.seed}) came from {counted(draws.models, 'model')}, by "
        "weight, and from each one's covariance. Bands and chances allow for doubt about the "
        "model and its parameters; not for doubt about births, for good and bad years, or for "
        "the luck of single animals."
    )
    return _Source(
        Baseline(data.life, data.ages, survival),
        words,
        tuple(cautions),
        None if census is None else draws.values["alive"].reshape(shape),
    )


def spread(
    run: Result | PathLike,
    kernel_sd: ArrayLike,
    kernel: KernelName = "laplace",
    advection: float = 0.0,
    *,
    area: str | int | None = None,
    year: int | None = None,
    draws: int = 1000,
    seed: int = 1,
) -> pd.DataFrame:
    """The speed of spread at a run's rates for one area and year (by default, the last).

    ``kernel_sd`` is the standard deviation of a female's yearly move: one number, a list by the
    age class that she enters, or a matrix as for ``demography.spread_speed``. It is taken as
    known. The one row has the median ``estimate``, its 95% limits, and ``p_decline``, the chance
    that the population does not grow; such draws count as a speed of 0.
    """
    result = _result(run)
    data = _likelihood(result)
    if area is None and len(data.areas) > 1:
        raise InputError(f"The run has several areas. Give `area`, one of: {listing(data.areas)}.")
    keys = {
        "areas": None if area is None else str(area),
        "year": year,
        "draws": draws,
        "seed": seed,
    }
    chosen, size = validate(FromRun, keys, Origin("the arguments")), len(data.ages)
    given, drift = numbers("kernel_sd", kernel_sd, (0, 1, 2)), number("advection", advection, -HUGE)
    if given.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"`kernel_sd` has shape {given.shape}. Give one number, one for each of the {size} age "
            f"classes, or a {size} by {size} matrix."
        )
    sd = np.broadcast_to(given[:, None] if given.ndim == 1 else given, (size, size))
    source = _drawn(result, chosen)
    for caution in source.cautions:
        warnings.warn(caution, stacklevel=2)
    with one_thread():
        fronts = [
            Front.of(data.life.matrix(survival)[:size, :size], sd, kernel)
            for survival in source.baseline.survival[:, 0]
        ]
    speeds = [front.speed + drift if front.grows else 0.0 for front in fronts]
    estimate, lower, upper = np.quantile(speeds, [0.5, *TAILS])
    row = {
        "area": data.areas[_areas(data, chosen)[0]],
        "year": data.years[-1] if chosen.year is None else chosen.year,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "p_decline": np.mean([not front.grows for front in fronts]),
    }
    return pd.DataFrame([row])
