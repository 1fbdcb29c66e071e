"""A scenario file's stochastic forecasts, and the largest take that keeps their risk low."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, located
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL
from mlsel.kinds.population.model.processes import SURVIVAL
from mlsel.kinds.population.model.rate_tables import RELATIVE
from mlsel.kinds.population.model.states import StatedLifeCycle
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.runs.analysis import Analysis
from mlsel.study.toml import Origin

from . import covariates
from .baselines import area_positions, population_of, survival_year
from .future_formulas import Assumptions
from .futures import Futures
from .keys import Classes, FromRun, Population, Removals, Risk, Scenario, Scenarios
from .management import Managed
from .outlook import Outlook
from .recovery import Course
from .scenarios import Baseline, regime_of

_MOST_WORK = 1e10  # futures by years, areas, sexes, ages and passes: some minutes
_MOST_KEPT = 6e7  # numbers
_HALVINGS = 12  # passes to find a take
_NEAR = 1.01  # a take is found to within this ratio
_MOST_RELATIVE = 10  # times the first size; a larger figure was surely meant as animals
_USUAL_YEARS = 10  # of the forecast that every report makes


@dataclass(frozen=True)
class Forecast:
    futures: Futures
    outlooks: Sequence[Outlook]
    baseline: int  # which of those
    areas: Sequence[str]
    past: pd.DataFrame  # the fitted abundance, as ``fitted_totals`` gives it
    takes: Mapping[str, Mapping[str, float]]  # by scenario
    cautions: Sequence[str]


def why_no_forecast(analysis: Analysis) -> str:
    """Blank if the run can give one."""
    if not isinstance(data := analysis.likelihood, StateSpace):
        return (
            "the paper's model has no good and bad years, and so no forecast of risk. Add "
            "[process] to the study, and run it in a new folder."
        )
    if not analysis.sampled:
        return (
            "a forecast needs the draws of the exact method. Remove `method` from [process], and "
            '`c_hat` and variance = "original" from [selection].'
        )
    if (empty := data.empty_years[:, -1]).all():
        return "the last counts found no animal, so there is no population to carry forward."
    inhabited = np.array(data.areas)[~empty]
    last = {
        RELATIVE if data.model.relative else "abundance": data.years.stop,
        "typical_survival": data.years[-1],
    }
    for name, year in last.items():
        table = analysis.averaged.get(name)
        start = (
            None
            if table is None
            else table[table["area"].isin(inhabited) & (table["year"] == year)]
        )
        if start is None or start["estimate"].isna().any():
            return (
                f"the data do not determine {name.split('_')[-1]} in {year}, from which a "
                "forecast starts. Add counts or fates up to then, or end the study's `years` with "
                "the last of them."
            )
    return ""


@dataclass(frozen=True)
class _Forecaster:
    futures: Futures
    years: int
    counted: np.ndarray  # (2, A)

    def course(self, management: Managed) -> Course:
        size, areas, years = len(self.futures), management.areas, self.years
        by_area, recruits = np.zeros((size, years + 1, len(areas), 2)), np.zeros((size, years + 1))
        structure, survival = np.zeros((2, years + 1, 2, len(self.futures.data.ages)))
        some = areas if areas != list(range(len(self.futures.data.areas))) else slice(None)
        unseen = np.zeros(recruits.shape, dtype=bool)
        for census in self.futures.censuses(years, management):
            alive, place = census.census.alive[:, some], (census.futures, census.step)
            unseen[place] = census.unseen[:, some].any(axis=1)
            by_area[place], recruits[place] = (
                np.einsum("dgsa,sa->dgs", alive, self.counted * 1.0),
                alive[..., 0].sum((1, 2)),
            )
            structure[census.step] += np.einsum("dgsa->sa", alive) / size
            if census.lived:
                spared = management.regime.spared(management.first_year + census.step - 1)
                summed = np.einsum("dgsa->sa", census.lived.year.rates[SURVIVAL][:, some])
                survival[census.step] += summed * spared / (size * len(areas))
        return Course(by_area.sum(axis=2), recruits, structure, survival[1:], by_area, unseen)

    def largest_take(self, management: Managed, course: Course, risk: Risk) -> dict[str, float]:
        """By halving. On common random numbers, the risk all but surely rises with the take."""
        assert risk.at_most is not None

        def risk_of(taken: Course) -> float:
            return float((taken.total.min(axis=1) < risk.below).mean())

        row = {"take": np.nan, "risk": np.nan, "risk_without": risk_of(course)}
        if row["risk_without"] > risk.at_most:
            return row
        low, high, row["risk"] = 0, int(course.total.max()) + 1, row["risk_without"]
        if (most := risk_of(self.course(management.taking(high, risk.take)))) <= risk.at_most:
            return row | {"take": np.inf, "risk": most}
        while high > max(low + 1, low * _NEAR):
            middle = int(np.clip(round(np.sqrt(max(low, 1) * high)), low + 1, high - 1))
            if (
                tried := risk_of(self.course(management.taking(middle, risk.take)))
            ) <= risk.at_most:
                low, row["risk"] = middle, tried
            else:
                high = middle
        return row | {"take": low}


def _refuse_too_large(data: StateSpace, keys: Scenarios) -> None:
    assert keys.run
    solved = bool(keys.risk and keys.risk.at_most is not None)
    sizes = keys.run.draws * np.ptp(keys.population.years) * len(data.areas) * len(keys.scenario)
    work = 2.0 * sizes * len(data.ages) * (1 + _HALVINGS * solved)
    kept = 2.0 * sizes + keys.run.draws * data.model.parameters.size
    if (excess := max(work / _MOST_WORK, kept / _MOST_KEPT)) > 1:
        raise InputError(
            f"{keys.run.draws:,} futures are too many for these years, areas and scenarios. Use "
            f"{int(keys.run.draws / excess):,} `draws` or fewer, or fewer years or scenarios."
        )


def _futures(analysis: Analysis, keys: Scenarios, home: Path) -> tuple[Futures, list[str]]:
    data, run, years = population_of(analysis), keys.run, keys.population.years
    assert run
    if why := why_no_forecast(analysis):
        raise InputError(why)
    assert isinstance(data, StateSpace) and analysis.sampled
    if years[0] != data.years.stop:
        raise InputError(
            f"a forecast starts from the run's last census. Start `years` at {data.years.stop}."
        )
    _refuse_too_large(data, keys)
    values, cautions = covariates.ByArea(), list[str]()
    if run.covariates:
        values, cautions = covariates.from_table(
            data, home / Path(run.covariates).expanduser(), years
        )
    year = data.years.index(survival_year(data, run))
    if run.harvest == "recent" and not data.settings.removals:
        raise InputError("the run has no [removals], and so no recent harvest. Remove `harvest`.")
    trend = run.trend or ("fade" if run.year is None else "hold")
    given = Assumptions(year, trend, values, run.harvest == "recent", run.year is not None)
    return Futures.of(analysis.sampled, run.draws, run.seed, given), cautions


def _refuse_numbers(keys: Scenarios, areas: list[int]) -> None:
    why = "nothing in the run says how many animals there are, so its forecast is relative"
    if len(areas) > 1:
        raise InputError(f"{why}, and areas cannot be added up. Choose one, as areas = [...].")
    for events in (keys, *keys.scenario):
        numbered = any(event.number is not None for event in events.removals)
        if numbered or events.releases or (keys.risk and keys.risk.at_most):
            raise InputError(f"{why}. Give removals as a `rate`, with no releases or `at_most`.")
    sizes = [keys.risk and keys.risk.below, keys.recovery and keys.recovery.target]
    sizes += [rule.capacity for events in (keys, *keys.scenario) for rule in events.density]
    if (most := max(size or 0 for size in sizes)) > _MOST_RELATIVE:
        raise InputError(f"{why} to the first year. In place of {most:g}, give a share, as 0.5.")


def _with_a_baseline(keys: Scenarios) -> tuple[Scenarios, int]:
    """And its position: the first scenario with no events of its own."""
    for index, own in enumerate(keys.scenario):
        if own == Scenario(name=own.name):
            return keys, index
    names = {own.name for own in keys.scenario}
    name = next(
        own for own in ("baseline", *(f"baseline {i}" for i in range(2, 99))) if own not in names
    )
    scenarios = (*keys.scenario, Scenario(name=name))
    return keys.model_copy(update={"scenario": scenarios}), len(scenarios) - 1


def _typical(analysis: Analysis, futures: Futures, areas: list[int]) -> Baseline:
    data, tables = futures.data, analysis.averaged
    survival = tables["typical_survival"]["estimate"].to_numpy()
    survival = survival.reshape(len(data.areas), len(data.years), len(data.sexes), -1)
    known = [area for area in areas if not data.empty_years[area, futures.given.year]]
    known = known or np.flatnonzero(~data.empty_years[:, futures.given.year]).tolist()
    survival = np.repeat(survival[known, futures.given.year], 2 // len(data.sexes), axis=1)
    births = float(np.exp(data.model.parameters.block_of(futures.vectors, BIRTHS_LEVEL)).mean())
    life = data.typical_life(futures.vectors, futures.given.year)
    if isinstance(life, StatedLifeCycle):
        life = life.given(life.changes[known, 0])
    return Baseline(life, data.ages, survival[None], births)


def forecast_of(analysis: Analysis, keys: Scenarios, origin: Origin, home: Path) -> Forecast:
    (keys, baseline), run = _with_a_baseline(keys), keys.run
    assert run
    (first, last), goal = keys.population.years, keys.recovery.target if keys.recovery else None
    with located(origin.place("run")):
        futures, cautions = _futures(analysis, keys, home)
        data, areas = futures.data, area_positions(futures.data, run)
        if data.model.relative:
            _refuse_numbers(keys, areas)
        typical = _typical(analysis, futures, areas)
        forecaster = _Forecaster(futures, last - first, typical.cells(Classes(state=run.state)))
    managements = [
        Managed(data, regime_of(keys, index, typical, origin), areas, first)
        for index in range(len(keys.scenario))
    ]
    outlooks, takes = [], {}
    for index, (scenario, management) in enumerate(zip(keys.scenario, managements, strict=True)):
        values = covariates.of_scenario(data, keys, index, futures.given.covariates, origin)
        cautions += [
            text for text in covariates.beyond_the_past(data, values) if text not in cautions
        ]
        own = replace(futures, given=replace(futures.given, covariates=values))
        forecaster = replace(forecaster, futures=own)
        with located(origin.place("run")):
            course = forecaster.course(management)
        outlook = Outlook(scenario.name, management.regime, course, range(first, last + 1), goal)
        unit = data.years[0] if data.model.relative else None
        outlooks.append(
            replace(outlook, threshold=keys.risk.below if keys.risk else None, relative_to=unit)
        )
        if keys.risk and keys.risk.at_most is not None:
            with located(origin.place("risk")):
                takes[scenario.name] = forecaster.largest_take(management, course, keys.risk)

    spared = [
        scenario.name
        for scenario, managed in zip(keys.scenario, managements, strict=True)
        if not any(isinstance(event, Removals) for event, _ in managed.regime.actions)
    ]
    if data.settings.removals and spared and not futures.given.hunted:
        which = "this forecast has" if len(spared) == len(outlooks) else f"{listing(spared)} had"
        cautions.append(
            f'The run had removals, and {which} none. Add harvest = "recent" under [run], or '
            "--harvest recent, or give them as a scenario."
        )
    if run.state:
        cautions.append(f"Its numbers and risks are of the animals in the state {run.state} alone.")
    if empty := [data.areas[area] for area in areas if data.empty_years[area, -1]]:
        cautions.append(
            f"Area {listing(empty)} starts empty. Its rates for any animals that reach it rest on "
            "the years before it died out."
        )
    names, past = (
        [data.areas[area] for area in areas],
        futures.fitted_totals(areas, forecaster.counted),
    )
    return Forecast(futures, outlooks, baseline, names, past, takes, cautions)


def usual_forecast(analysis: Analysis) -> Forecast | None:
    """With the futures of `mlsel forecast`, so that the two agree but for any harvest."""
    if why_no_forecast(analysis):
        return None
    data = population_of(analysis)
    if not data.scaled and len(data.areas) > 1:
        return None
    years = Population(years=(data.years.stop, data.years.stop + _USUAL_YEARS))
    keys = Scenarios(
        population=years,
        run=FromRun(stochastic=True, harvest="recent" if data.settings.removals else "none"),
    )
    return forecast_of(analysis, keys, Origin(), Path())
