"""What either model needs of a study: its life cycle, its search and its sources."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, located, quoted
from mlsel.fitting.protocol import Likelihood
from mlsel.formulas.links import LINKS
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.kinds.population.keys import GIVEN, CarcassCountSettings
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.design import SurvivalFactors
from mlsel.kinds.population.model.formulas import OF_MARKS
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_keys import VARIABLES
from mlsel.kinds.population.model.reproduction import by_age
from mlsel.kinds.population.model.seasons import AT_THE_CENSUS
from mlsel.kinds.population.sources.births import Births
from mlsel.kinds.population.sources.carcasses import Carcasses
from mlsel.kinds.population.sources.causes import Causes
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.estimates import FecundityEstimates
from mlsel.kinds.population.sources.growth import Growth
from mlsel.kinds.population.sources.marks import Recaptures
from mlsel.kinds.population.sources.removals import Recorded, RemovedAges, exact_removals
from mlsel.kinds.population.sources.source import Context, Sds, Source, Steady
from mlsel.kinds.population.sources.totals import Totals
from mlsel.space.rules import OtherRate, build_search
from mlsel.study.study import Study
from mlsel.tables.options import TableOptions

from .cautions import cautions
from .hunts import hunts_of
from .sources import refuse_the_unsized, rough_sizes, sources_of
from .states import breeders_of, classes_of, life_of, moves_of, routes_of, stages_of


class PopulationStudy(Likelihood):
    """Its ``components`` make up the likelihood. Its ``sources`` can be set beside each other."""

    least_information = 0.0  # on the log of mortality, beyond which a year's level is fixed
    rough_births = 1.0  # as a multiple of those given

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, CarcassCountSettings)
        self.settings = settings = study.settings
        population, origin = settings.population, study.origin
        classes = classes_of(settings, origin)
        self.ages, self._stages = classes.ages, stages_of(settings, classes)
        self.years, self.areas = range(*population.years), population.extent.area_names
        self.stages = {name: ages for name, (ages, _) in self._stages.items()}
        self.link = LINKS[settings.survival.link]
        self.life = life_of(settings, classes, origin)
        self.life = self.life.of_females() if settings.females_only else self.life
        self.sexes = ["F"] if settings.females_only else ["F", "M"]
        self.frame = frame = Frame(self.areas, self.years, classes)
        self.routes = routes_of(settings, frame, origin)

        covariates = crossed(area=self.areas, year=self.years)
        if "covariates" in study.tables:
            covariates = covariates.merge(study.tables["covariates"], "left")
        if settings.hunting_effort:
            covariates = covariates.merge(_hunting_effort(study, settings), "left")
        self.covariates = covariates = covariates.drop(columns=["area", "year"])
        place = partial(origin.place, "survival")
        self.has_density = "density" in settings.variables and "density" not in covariates
        if self.has_density and not settings.process:
            raise InputError(
                f"{place()}: `density` needs the state-space model. Add a line that says "
                "[process], or give a covariate of that name."
            )
        if population.habitat and not self.has_density:
            raise InputError(
                f"{origin.place('population', 'habitat')}: only the term `density` uses it. Add "
                "that to a formula, or remove the key."
            )
        plain = [*VARIABLES, *covariates, *["state"] * bool(classes.states)]
        names = [*plain, *["density"] * self.has_density]
        of_rate = dict.fromkeys((*OF_MARKS, HARVEST), plain)
        of_rate |= {name: [*plain, *own] for name, own in settings.own_variables.items()}
        others = {
            name: OtherRate(rate, of_rate.get(name, names), partial(origin.place, name))
            for name, rate in settings.other_rates.items()
        }
        self.search = build_search(
            settings.survival, names, self.years, self.areas, place, others=others
        )
        with located(place()):
            terms = self.survival_part(Structure(self.search.space.terms)).terms
            self.factors = SurvivalFactors(terms, classes.cells, covariates, len(self.areas))

        keys, estimated = (
            settings.reproduction,
            population.initial == "estimated" or bool(settings.process),
        )
        self.tables, self.schedule = (
            study.tables,
            by_age(keys.births, self.ages, first_age=keys.first_age)
            * breeders_of(settings, classes, origin)[classes.state],
        )
        self.given = self._given_survival(study)
        self.before_format_4 = (study.planned_in or 4) < 4
        self.hunts, formula_of = self._hunts(study)
        kill = sum((own.hunt.kill.sum(axis=2) for own in self.hunts), start=np.zeros(()))
        if settings.removals and self.before_format_4:
            kill = exact_removals(study.tables["removals"], frame).numbers.sum(axis=2)
        windows = [own.hunt.window for own in self.hunts] or [AT_THE_CENSUS] * bool(
            settings.removals
        )
        self.calendar = replace(settings.calendar, hunts=windows)
        context = Context(
            frame=frame,
            life=self.life,
            origin=origin,
            tables=study.tables,
            process=settings.process,
            schedule=self.schedule,
            steady=self.steady,
            sizes_estimated=estimated,
            calendar=self.calendar,
            sections=settings.table_sections,
            rough_sizes=rough_sizes(
                study.tables, frame, self.steady, kill if settings.removals else None
            ),
            hunts=self.hunts,
            formula_of=formula_of,
            before_format_4=self.before_format_4,
            moves=moves_of(settings.movement, self.areas, origin),
            may_leave=bool(settings.fidelity),
        )
        self.components, self.scaled = sources_of(settings, context), context.scaled
        refuse_the_unsized(settings, context, origin)
        self.sources = [source for source in self.components if source.conflict]
        self.counts, self.growth = first_of(Counts, self.sources), first_of(Growth, self.sources)
        self.carcasses = next((s for s in self.sources if type(s) is Carcasses), None)
        self.causes = first_of(Causes, self.components)
        self.sizes = (
            np.ones(len(self.areas)) if context.rough_sizes is None else context.rough_sizes
        )
        self.sizes = self.counts.sizes(estimated, origin) if self.counts else self.sizes
        if births := first_of(Births, self.sources) or first_of(FecundityEstimates, self.sources):
            self.rough_births = births.rough_level
        self.outside_estimates = ["growth"] * bool(self.growth)

        self.n_sizes = len(self.areas) * (estimated and bool(self.counts or self.scaled))
        self.extras = [f"log size[{area}]" for area in self.areas[: self.n_sizes]]
        self.extras += [name for source in self.sources for name in source.parameters]
        self.n_observations = sum(source.n_observations for source in self.sources)
        self.n_observations += sum(int((own.hunt.kill > 0).sum()) for own in self.hunts)
        self.n_observations += self.causes.n_observations if self.causes else 0
        self.n_profiled = sum(source.n_profiled for source in self.sources)

    def _hunts(self, study: Study) -> tuple[list[Recorded], int | None]:
        """With the number of the one that [harvest] describes."""
        if self.before_format_4:
            return [], None
        keys, sections = self.settings.harvest, self.settings.table_sections
        hunts = hunts_of(
            sections, study.tables, self.frame, self.steady.shares, keys.hunt if keys else None
        )
        names = [own.hunt.name for own in hunts]
        if keys and keys.hunt not in names and (keys.hunt or len(hunts) > 1):
            raise InputError(
                f"{study.origin.place('harvest')}: say which hunt its formulas are of, as hunt = "
                f'"...". The hunts are {listing(map(quoted, names))}.'
            )
        return hunts, None if keys is None else names.index(keys.hunt) if keys.hunt else 0

    def _given_survival(self, study: Study) -> np.ndarray | None:
        """(T, 2, A)"""
        shape, given = (len(self.years), *self.frame.classes.shape), self.settings.survival.given
        if isinstance(given, TableOptions):
            return (
                study.tables[GIVEN]["survival"].to_numpy().repeat(self.life.states).reshape(shape)
            )
        if given is None:
            return None
        with located(study.origin.place("survival", "given")):
            return np.broadcast_to(by_age(given, self.ages, 1).clip(1e-9, 1 - 1e-9), shape)

    @cached_property
    def notes(self) -> list[str]:  # type: ignore[override]
        sources, fixed = self.sources, self.fixed_years
        return cautions(self.settings, sources, self.frame, self.search, fixed, self.scaled)

    @property
    def survival_is_apparent(self) -> bool:
        """Whether marked animals that leave for good are taken for dead."""
        return any(isinstance(s, Recaptures) and not s.sample.is_joint for s in self.sources)

    def survival_part(self, structure: Structure) -> Structure:
        """Survival's formula, but for its terms in density."""
        if not (self.has_density or self.settings.other_rates):
            return structure
        return structure.of("").without(*["density"] * self.has_density)

    def simulated(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        sizes: Mapping[str, int] | None = None,
    ) -> dict[str, pd.DataFrame]:
        """New cleaned tables. ``sizes`` has new totals for some of them."""
        path = replace(path, sds=sds or {})
        totalled, parts = first_of(Totals, self.sources), dict[str, list[pd.DataFrame]]()
        for source in (own for own in self.sources if not (totalled and own is self.carcasses)):
            total = (sizes or {}).get(source.table_name)
            options = {} if total is None else {"total": total}
            for name, rows in source.as_tables(source.simulate(path, rng, **options)).items():
                parts.setdefault(name, []).append(rows)
        tables = {name: pd.concat(rows, ignore_index=True) for name, rows in parts.items()}
        for aged in (source for source in self.components if isinstance(source, RemovedAges)):
            rows = tables.get(aged.table_name, self.tables[aged.table_name])
            hunt = self.hunts[aged.number].rows if self.hunts else rows
            tables[aged.table_name] = aged.redrawn(rows, hunt, path, rng)
        tables = {name: rows.reset_index(drop=True) for name, rows in tables.items()}
        if self.causes:
            deaths = self.causes.diagnosed(rng, self.tables, tables)
            tables[self.causes.name] = self.causes.simulate(path, rng, deaths)
        return tables

    def most_growth(self, births: float) -> float:
        """Were no animal to die young, at a multiple of the given births."""
        return float(self.life.growth(np.full((2, len(self.ages)), 1 - 1e-9), births))

    @property
    def steady(self) -> Steady:
        """With the given survival, or else the one rate that holds the population steady."""
        if self.given is not None:
            shares = self.life.stable_numbers(given := self.given.mean(axis=0), np.ones(()))
            shares = shares * self.life.born[:, None] / (shares * self.life.born[:, None]).sum()
            return Steady(float((shares * (1 - given)).sum()), shares)
        rates, every_class = np.linspace(0.01, 0.99, 99), np.ones(self.frame.classes.shape)
        growth = self.life.growth(rates[:, None, None] * every_class, self.rough_births)
        survival = float(np.interp(1.0, growth, rates))
        shares = self.life.stable_numbers(survival * every_class, np.ones(()))[0]
        return Steady(1 - survival, np.outer(self.life.born, shares / shares.sum()))

    @cached_property
    def level(self) -> float:
        """The predictor of that rate."""
        return float(self.link.predictor(np.array(1 - self.steady.mortality)))

    def fixed_by(self, sources: Sequence[Source]) -> np.ndarray:
        """(areas, T) the years in which these have enough information on the level of survival."""
        if self.settings.survival.is_known:
            return ~self.empty_years
        steady, by_name = self.steady, {source.name: source for source in sources}
        information = sum(
            (source.level_information(self.frame, steady, by_name) for source in sources),
            np.zeros(self.empty_years.shape),
        )
        return np.asarray((information > self.least_information) & ~self.empty_years)

    @cached_property
    def fixed_years(self) -> np.ndarray:
        return self.fixed_by(self.sources)

    @property
    def empty_years(self) -> np.ndarray:
        """(areas, T) those with no animal at risk. A projection with no variation has none."""
        return np.zeros((len(self.areas), len(self.years)), dtype=bool)

    @property
    def stage_ages(self) -> np.ndarray:
        """(A, stages) whether each class is in each."""
        select = self.frame.classes.select
        return np.array([select(None, *own)[0] for own in self._stages.values()]).T


def _hunting_effort(study: Study, settings: CarcassCountSettings) -> pd.DataFrame:
    """A closed year has no hazard for a formula to describe, so its 0 need not have a log."""
    table, others = study.tables["effort"], {"": settings.survival, **settings.other_rates}
    if any("effort" in keys.variables for name, keys in others.items() if name != HARVEST):
        return table
    kills = (rows for name, rows in study.tables.items() if name.startswith("removals"))
    place = [name for name in ("area", "year") if name in table]
    hunted = pd.MultiIndex.from_frame(pd.concat(kills)[place])
    closed = ~pd.MultiIndex.from_frame(table[place]).isin(hunted) & (table["effort"] == 0)
    return table.assign(effort=table["effort"].mask(closed, table["effort"][~closed].median()))
