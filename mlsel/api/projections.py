"""Projections and spread, from given rates or from a finished run."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlsel import limits
from mlsel.demography.checks import HUGE, number, numbers
from mlsel.demography.spread import Front, KernelName
from mlsel.errors import InputError, listing, located
from mlsel.kinds.population.analyses.forecast import recovery
from mlsel.kinds.population.analyses.forecast.baselines import (
    area_positions,
    drawn_rates,
    drawn_start,
    first_census,
    given_rates,
    population_of,
)
from mlsel.kinds.population.analyses.forecast.futures import TAILS
from mlsel.kinds.population.analyses.forecast.keys import (
    FromRun,
    Scenarios,
    ScenarioSource,
    read_scenarios,
)
from mlsel.kinds.population.analyses.forecast.outlook import Outlook
from mlsel.kinds.population.analyses.forecast.scenarios import regime_of
from mlsel.kinds.population.analyses.forecast.stochastic import forecast_of
from mlsel.kinds.population.model.projection import matrix
from mlsel.kinds.population.report.projections import ProjectionReport
from mlsel.kinds.population.report.risks import ForecastReport
from mlsel.report.presenter import Presenter
from mlsel.runs.paths import expanded
from mlsel.selection.executor import one_thread
from mlsel.study.toml import Origin, validate

from .result import Result
from .runs import PathLike, load

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

        return drawn(self._report.plots[0].draw, False)

    def report(self, out: PathLike) -> None:
        """Write the tables, the figure and the summary into a folder.

        Args:
            out: A folder that is not a run's.
        """
        self._report.write(Path(expanded(out)))

    def __repr__(self) -> str:
        return self._report.summary()


def project(scenarios: ScenarioSource, run: Result | PathLike | None = None) -> Projection:
    """Project a population under each of several scenarios. Nothing is written.

    Args:
        scenarios: A scenario file, or a dict of its keys.
        run: A result or run folder to draw the rates from, in place of ``[run] folder``.
    """
    scenarios = expanded(scenarios)
    keys, origin = read_scenarios(scenarios, with_run=run is not None)
    if keys.run is None:
        source = given_rates(keys, origin)
    else:
        if run is None and keys.run.folder is None:
            raise InputError(f'{origin.place("run")}: "folder" is missing. Add it, or use --run.')
        home = Path() if isinstance(scenarios, Mapping) else Path(scenarios).parent
        run = home / os.path.expanduser(keys.run.folder or "") if run is None else run
        with located(origin.place("run")):
            result = _result(run)
        if keys.stochastic:
            with one_thread():
                return Projection(_forecast(result, keys, origin, home))
        with located(origin.place("run")):
            source = drawn_start(result, keys.run, keys)

    years, outlooks = range(*keys.population.years), []
    goal = keys.recovery.target if keys.recovery else None
    censuses, threshold = range(years.start, years.stop + 1), keys.risk.below if keys.risk else None
    for index, scenario in enumerate(keys.scenario):
        regime = regime_of(keys, index, source.baseline, origin)
        course = recovery.course_of(regime, first_census(keys, regime, source, origin), years)
        outlooks.append(Outlook(scenario.name, regime, course, censuses, goal, threshold))
    return Projection(ProjectionReport(keys.title, outlooks, source.words, source.cautions))


def forecast(
    run: Result | PathLike,
    years: int = 20,
    below: float | None = None,
    *,
    trend: Literal["fade", "hold", "continue"] = "fade",
    harvest: Literal["none", "recent"] = "none",
    draws: int = 2000,
    seed: int = 1,
) -> Projection:
    """A stochastic forecast from a run's last census. It is a short form of ``project``.

    Args:
        run: A result or run folder, of a study with ``[process]``.
        years: How many years to forecast.
        below: A number of animals, to find the risk of falling below it.
        trend: Whether growth fades to stability, is held at the last rates, or follows a trend.
        harvest: Whether the harvest rate of the run's last three years goes on.
        draws, seed: How many futures to simulate, and from what seed.
    """
    if not 1 <= years <= limits.YEARS:
        raise InputError(f"A forecast covers 1 to {limits.YEARS} years, not {years}.")
    result = _result(run)
    last = population_of(result.analysis).years.stop
    given = {
        "title": result.analysis.settings.title,
        "population": {"years": [last, last + years]},
        "run": {
            "stochastic": True,
            "trend": trend,
            "harvest": harvest,
            "draws": draws,
            "seed": seed,
        },
        "risk": None if below is None else {"below": below},
    }
    origin = Origin("the forecast")
    with one_thread():
        return Projection(_forecast(result, validate(Scenarios, given, origin), origin, Path()))


def _forecast(run: Presenter, keys: Scenarios, origin: Origin, home: Path) -> ForecastReport:
    return ForecastReport.of(forecast_of(run.analysis, keys, origin, home), keys, run)


def _result(run: Result | PathLike) -> Presenter:
    return (run if isinstance(run, Result) else load(run))._presenter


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
    """The speed of spread at a run's rates for one area and year.

    The one row has the median ``estimate``, its 95% limits, and ``p_decline``, the chance that
    the population does not grow; such draws count as a speed of 0.

    Args:
        run: A result, or a run folder.
        kernel_sd: The known standard deviation of a female's yearly move: one number, a list by the
            age class that she enters, or a matrix.
        kernel, advection: As for ``demography.spread_speed``.
        area: Needed if the run has several.
        year: The survival year; by default, the last.
        draws, seed: How many sets of rates to draw from the averaged models, and from what seed.
    """
    result = _result(run)
    data = population_of(result.analysis)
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
    source = drawn_rates(result, chosen)
    for caution in source.cautions:
        warnings.warn(caution, stacklevel=2)
    with one_thread():
        fronts = [
            Front.of(matrix(data.life, survival, births)[:size, :size], sd, kernel)
            for survival, births in zip(
                source.baseline.survival[:, 0], np.ravel(source.baseline.births), strict=True
            )
        ]
    speeds = [front.speed + drift if front.grows else 0.0 for front in fronts]
    estimate, lower, upper = np.quantile(speeds, [0.5, *TAILS])
    row = {
        "area": data.areas[area_positions(data, chosen)[0]],
        "year": data.years[-1] if chosen.year is None else chosen.year,
        "estimate": estimate,
        "lower": lower,
        "upper": upper,
        "p_decline": np.mean([not front.grows for front in fronts]),
    }
    return pd.DataFrame([row])
