"""Where a projection's rates and first census come from: its file, or draws from a run."""

from dataclasses import dataclass

import numpy as np

from mlsel.demography.checks import HUGE
from mlsel.errors import InputError, counted, listing, located, quoted, suggestion
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.draws import draw
from mlsel.inference.intervals import MOSTLY
from mlsel.kinds.population.model.reproduction import by_age, life_cycle
from mlsel.kinds.population.paper.likelihood import CarcassCount, CarcassObjective
from mlsel.report.findings import restriction
from mlsel.report.presenter import Presenter
from mlsel.report.wording import percent
from mlsel.runs.analysis import Analysis
from mlsel.selection.executor import one_thread
from mlsel.study.toml import Origin
from mlsel.tables.grid import label_key

from .keys import BySex, FromRun, Scenarios
from .recovery import starting_shares
from .scenarios import Baseline, Regime

_MOST_BEND = 0.5  # standard errors
_MOST_NUMBERS = 30_000_000  # of drawn rates, or of the totals made from them


@dataclass(frozen=True)
class RateSource:
    baseline: Baseline
    words: str
    cautions: tuple[str, ...] = ()
    fitted: np.ndarray | None = None  # (D, G, 2, A) a run's population at the first census


def _by_sex(keys: BySex, ages: np.ndarray, most: float, section: str, origin: Origin) -> np.ndarray:
    rows = []
    for sex in ("female", "male"):
        with located(origin.place(section, sex)):
            rows.append(by_age(getattr(keys, sex), ages, most))
    return np.array(rows)


def given_rates(keys: Scenarios, origin: Origin) -> RateSource:
    population = keys.population
    assert population.ages and keys.survival and keys.reproduction
    ages = np.arange(population.ages[0], population.ages[1] + 1.0)
    life = life_cycle(keys.reproduction, population.last_age, ages, origin)
    survival = _by_sex(keys.survival, ages, 1, "survival", origin)
    words = "The rates are taken as known, and nothing is left to chance, so there are no bands."
    return RateSource(Baseline(life, ages, survival[None, None]), words)


def first_census(keys: Scenarios, regime: Regime, source: RateSource, origin: Origin) -> np.ndarray:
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
            start = sizes * starting_shares(regime, population.structure == "stationary")
    if population.size is None:
        return start
    return start * population.size / start.sum(axis=(1, 2, 3), keepdims=True)


def population_of(analysis: Analysis) -> CarcassCount:
    if not isinstance(analysis.likelihood, CarcassCount):
        raise InputError(
            f"{analysis.folder} is a {analysis.settings.likelihood} run, which does not "
            "give one closed population's life cycle. Use a carcass_count run, or give the "
            "rates yourself."
        )
    if analysis.partial:
        raise InputError(f"{analysis.folder} is unfinished. Finish it with `mlsel run`.")
    return analysis.likelihood


def drawn_start(result: Presenter, run: FromRun, keys: Scenarios) -> RateSource:
    data, population = population_of(result.analysis), keys.population
    first, last = data.settings.population.years
    census, sized = population.years[0], bool(population.size or keys.start)
    structured = keys.start or population.structure in ("stable", "stationary")
    if not first <= census <= last and not (sized and structured):
        raise InputError(
            f"the run's censuses are {first} to {last}, so it has no population for {census}. "
            f'Start `years` at {last}, or give `size` and structure = "stable" under [population].'
        )
    if not data.counts and not (sized and len(area_positions(data, run)) == 1):
        raise InputError(
            "the run has no counts, so it has no population size. Project one area, and give "
            "`size` under [population]."
        )
    if run.draws * (population.years[1] - census) * len(keys.scenario) > _MOST_NUMBERS:
        raise InputError("there are too many draws, years and scenarios. Use fewer `draws`.")
    return drawn_rates(result, run, min(max(census, first), last) - first)


def area_positions(data: CarcassCount, run: FromRun) -> list[int]:
    known = [label_key(area) for area in data.areas]
    if unknown := [area for area in run.areas or () if label_key(area) not in known]:
        raise InputError(
            f"the run has no area {quoted(unknown[0])}. {suggestion(unknown[0], data.areas)}"
        )
    return [known.index(label_key(area)) for area in run.areas or data.areas]


def survival_year(data: CarcassCount, run: FromRun) -> int:
    if (year := data.years[-1] if run.year is None else run.year) not in data.years:
        raise InputError(
            f"the run has no survival year {year}. Choose from {data.years[0]} to {data.years[-1]}."
        )
    return year


def drawn_rates(result: Presenter, run: FromRun, census: int | None = None) -> RateSource:
    """Draws of one year's survival and, at a census counted from 0, of the population."""
    data = population_of(result.analysis)
    if data.has_density or data.settings.fecundity or data.settings.movement or data.routes:
        raise InputError(
            "fixed rates would leave out the run's density, fecundity, movement or states. Add "
            "stochastic = true under [run], or use `mlsel forecast`."
        )
    areas, year = area_positions(data, run), survival_year(data, run)
    shape = (run.draws, len(areas), 2, len(data.ages))
    if np.prod(shape) > _MOST_NUMBERS:
        raise InputError("there are too many draws for these areas and ages. Use fewer `draws`.")

    def rates(model: FittedModel, params: np.ndarray) -> dict[str, np.ndarray]:
        assert isinstance(model.objective, CarcassObjective)
        survival = model.estimates(params)[data.typical + "survival"]
        survival = survival.reshape(len(params), len(data.areas), -1, len(data.sexes), shape[3])
        survival = np.repeat(survival[:, areas], 2 // len(data.sexes), axis=3)
        drawn = {"survival": survival[:, :, data.years.index(year)]}
        drawn["births"] = model.objective.births_level(params)
        drawn["growth"] = data.life.growth(drawn["survival"], drawn["births"][..., None, None])
        if census is not None:
            drawn["alive"] = model.objective.trajectory(model.which, params).alive[:, areas, census]
        return {name: values.reshape(len(params), -1) for name, values in drawn.items()}

    with one_thread():
        draws = draw(
            result.analysis.ranking,
            result.analysis.sampled,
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
    of_run = [*restriction(result.analysis), *result.failures, *result.cautions()]
    cautions += [f"Of the run: {caution}" for caution in of_run]
    places = "all areas" if run.areas is None else f"area {listing(data.areas[i] for i in areas)}"
    where = f" in {places}" * (len(data.areas) > 1)
    typical = bool(data.typical)
    whose, births = (
        ("their joint", ", births among them; not")
        if typical
        else ("each one's", "; not for doubt about births,")
    )
    words = (
        f"Survival stays as it was in {'a typical ' * typical}{year}{where} of the run "
        f"{result.analysis.folder.name}. {run.draws:,} draws (seed {run.seed}) came from "
        f"{counted(draws.models, 'model')}, by weight, and from "
        f"{whose} {'posterior' if result.analysis.sampled else 'covariance'}. Bands and chances "
        "allow for doubt about the model and its parameters"
        f"{births} for good "
        "and bad years, or for the luck of single animals."
    )
    return RateSource(
        Baseline(data.life, data.ages, survival, draws.values["births"]),
        words,
        tuple(cautions),
        None if census is None else draws.values["alive"].reshape(shape),
    )
