"""The keys of a population's study. A section names the sources that it gives, beside its type."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, model_validator

from mlsel import limits
from mlsel.errors import InputError
from mlsel.kinds.recapture.options import DEAD, MarkOptions, TransitionKeys
from mlsel.study.seasons import USUAL_SEASONS, Seasons, months_of
from mlsel.study.settings import Areas, Rate, Settings, Several, Span, Tables, each, table_name
from mlsel.tables.covariates import read_covariates
from mlsel.tables.extent import Extent
from mlsel.tables.grid import label_key
from mlsel.tables.options import DayOfYear, Labels, Section, TableOptions

from .model.formulas import OF_ROUTES
from .model.harvest import HARVEST
from .model.process_keys import ANY_LEVEL, Process
from .model.rate_keys import (
    VARIABLES,
    CauseKeys,
    HarvestKeys,
    MovementKeys,
    ObservedRate,
    Positive,
    StatedReproduction,
    SurvivalKeys,
)
from .model.seasons import TIMING, Calendar
from .readers.births import BirthOptions
from .readers.causes import split_causes
from .readers.classes import ClassOptions, check_classes
from .readers.estimates import FECUNDITY, EstimateKeys, label_of, with_counts_apart
from .readers.fates import FateKeys
from .readers.given_survival import read_given_survival
from .readers.marks import OBSERVED_BY, read_marks
from .readers.removals import RemovalKeys
from .sources.births import Births
from .sources.carcasses import Carcasses, StandingAges
from .sources.causes import Causes
from .sources.composition import Composition
from .sources.counts import ESTIMATED, Counts
from .sources.estimates import KINDS as ESTIMATES
from .sources.fates import Fates, RemovedFates
from .sources.growth import Growth, GrowthKeys
from .sources.marks import Recaptures, Recoveries
from .sources.minimum_counts import MinimumCounts
from .sources.removals import Kills, RemovedAges
from .sources.sampling import AgeSampleKeys, PopulationCarcassKeys, StandingAgeKeys
from .sources.series import CountKeys
from .sources.source import File, Reading, Source
from .sources.totals import Totals

GIVEN = table_name(("survival", "given"))


def _distinct_states(states: tuple[str, ...]) -> tuple[str, ...]:
    keys = {label_key(state) for state in states} - {"", DEAD}
    if states and not 2 <= len(keys) == len(states) <= limits.STATES:
        raise ValueError(f"list 2 to {limits.STATES} states of the living, each with its own name")
    return states


States = Annotated[Labels, AfterValidator(_distinct_states)]


class PopulationKeys(Section):
    years: Span
    ages: Span
    areas: Areas | None = None
    states: States = ()
    sexes: tuple[Literal["F", "M"], ...] = ("F", "M")
    last_age: Literal["closed", "open"] = "closed"
    initial: Literal["observed", "estimated"] = "observed"
    growth: Annotated[GrowthKeys | None, Growth] = None
    year_starts: DayOfYear | None = None
    habitat: tuple[Positive, ...] | None = None  # each area's, for `density`

    @property
    def extent(self) -> Extent:
        return Extent(self.years, self.areas, self.year_starts, states=self.states)

    @model_validator(mode="after")
    def _check(self) -> Self:
        years, ages = self.years[1] - self.years[0], self.ages[1] - self.ages[0] + 1
        areas = len(self.extent.area_names)
        if not 1 <= years <= limits.YEARS:
            raise ValueError(
                f"`years` are the first and last census, and must be 1 to {limits.YEARS} years "
                "apart"
            )
        if not 2 <= ages <= limits.AGE_CLASSES:
            raise ValueError(f"`ages` must span 2 to {limits.AGE_CLASSES} classes, not {ages}")
        if areas * years * ages * 2 * (len(self.states) or 1) > limits.CELLS:
            raise ValueError(
                f"areas, years, sexes and ages make over {limits.CELLS:,} rates. Merge areas with "
                "`recode`"
            )
        if "F" not in self.sexes:
            raise ValueError('`sexes` is ["F", "M"], or ["F"] for females only')
        if self.habitat and len(self.habitat) != areas:
            raise ValueError(
                f"`habitat` needs a size for each of the {areas} areas, in their order"
            )
        if self.growth and areas > 1:
            raise ValueError(
                "`growth` is for a study of one area. Remove it, or give counts by area"
            )
        return self


class CarcassCountSettings(Settings):
    likelihood: Literal["carcass_count"] = "carcass_count"
    carcasses: Annotated[PopulationCarcassKeys | None, Carcasses, Totals] = None
    counts: Annotated[Several[CountKeys] | None, Counts, MinimumCounts] = None
    effort: TableOptions | None = None
    fates: Annotated[Several[FateKeys] | None, Fates, RemovedFates] = None
    standing_ages: Annotated[Several[StandingAgeKeys] | None, StandingAges] = None
    births: Annotated[Several[BirthOptions] | None, Births] = None
    composition: Annotated[Several[ClassOptions] | None, Composition] = None
    estimates: Annotated[Several[EstimateKeys] | None, *ESTIMATES, Counts] = None
    removals: Annotated[Several[RemovalKeys] | None, Kills, RemovedAges] = None
    recaptures: Annotated[MarkOptions | None, Recaptures] = None
    recoveries: Annotated[MarkOptions | None, Recoveries] = None
    covariates: TableOptions | None = None
    population: PopulationKeys
    reproduction: StatedReproduction
    survival: SurvivalKeys = SurvivalKeys()
    fecundity: Rate | None = None
    causes: Annotated[CauseKeys | None, Causes] = None
    harvest: HarvestKeys | None = None
    timing: ObservedRate | None = None
    seasons: Seasons | None = None
    detection: ObservedRate | None = None
    reporting: ObservedRate | None = None
    fidelity: ObservedRate | None = None
    transitions: TransitionKeys | None = None
    movement: MovementKeys | None = None
    process: Process | None = None
    stages: dict[str, Span] = {}

    def sections_with_sources(self) -> Iterator[tuple[str, Any, list[type[Source]]]]:
        """The name, keys and kinds of source of each table, or other section, that gives any."""
        for holder in (self, self.population):
            for name, field in type(holder).model_fields.items():
                kinds = [kind for kind in field.metadata if isinstance(kind, type)]
                for number, keys in enumerate(each(getattr(holder, name)) if kinds else ()):
                    yield table_name((name, number)), keys, kinds

    @property
    def calendar(self) -> Calendar:
        seasons = months_of(self.seasons or USUAL_SEASONS) if self.timing else {}
        return Calendar(self.population.year_starts or "01-01", seasons)

    @property
    def other_rates(self) -> dict[str, Rate]:
        rates = {
            name: keys
            for name in ("fecundity", "causes", TIMING, HARVEST)
            if (keys := getattr(self, name))
        }
        marked = [rate for table, rate in OBSERVED_BY.items() if getattr(self, table)]
        marked += ["reporting"] * bool(self.recaptures and self.recaptures.finds_dead)
        marked += ["fidelity"] * bool(self.fidelity)
        rates |= {name: getattr(self, name) or ObservedRate() for name in marked}
        if self.population.states:
            rates["transitions"] = self.transitions or TransitionKeys()
        if self.movement and self.movement.has_formulas:
            rates["movement"] = self.movement
        return rates

    @property
    def own_variables(self) -> dict[str, list[str]]:
        """Those that only some rates have."""
        return {"detection": ["seen_before"]} | {name: ["from", "to"] for name in OF_ROUTES}

    def variables_of(self, rate: str) -> list[str]:
        return keys.variables if (keys := self.other_rates.get(rate)) else []

    @property
    def females_only(self) -> bool:
        return "M" not in self.population.sexes

    @property
    def variables(self) -> list[str]:
        """Of the formulas of every rate."""
        rates = (self.survival, *self.other_rates.values())
        return list(dict.fromkeys(name for rate in rates for name in rate.variables))

    @property
    def min_age(self) -> int:
        return self._min_age(self.carcasses)

    def _min_age(self, keys: AgeSampleKeys | None) -> int:
        return max((keys and keys.min_age) or 0, self.population.ages[0])

    def of_the_fits(self) -> dict[str, Any]:
        settings = super().of_the_fits()
        for key in ("method", "draws"):  # they bear on the averages, and on no score
            settings.get("process", {}).pop(key, None)
        return settings

    @property
    def use_totals(self) -> bool:
        return bool(self.carcasses and self.carcasses.use_totals)

    @property
    def hunting_effort(self) -> bool:
        """Whether the formulas of [harvest] take their `effort` from [effort]."""
        return bool(self.effort and self.harvest and "effort" in self.harvest.variables)

    @model_validator(mode="before")
    @classmethod
    def _with_process(cls, keys: Any) -> Any:
        """[process] fits every first size, and takes count errors as lognormal.

        With [births], it takes the given births as a shape alone.
        """
        if not isinstance(keys, Mapping) or keys.get("process") is None:
            return keys
        population = keys.get("population")
        sexes = population.get("sexes") if isinstance(population, Mapping) else None
        if sexes in (["F"], ("F",)) and isinstance(keys["process"], Mapping):
            keys = {**keys, "process": {"sex_year_sd": 0, **keys["process"]}}
        if keys.get("births") is not None and isinstance(keys["process"], Mapping):
            keys = {**keys, "process": {"births_cv": ANY_LEVEL, **keys["process"]}}
        survival = keys.get("survival")
        if (
            isinstance(survival, Mapping)
            and survival.get("given") is not None
            and isinstance(keys["process"], Mapping)
        ):
            areas = population.get("areas") if isinstance(population, Mapping) else None
            several = isinstance(areas, list | tuple) and len(areas) > 1
            known = dict.fromkeys(["year_sd", "curve_sd"] + ["local_sd"] * several, 0)
            keys = {**keys, "process": known | dict(keys["process"])}
        counts = keys.get("counts")
        if isinstance(counts, list | tuple) and all(isinstance(table, Mapping) for table in counts):
            counts = [{"errors": "lognormal", **table} for table in counts]
        elif isinstance(counts, Mapping):
            counts = {"errors": "lognormal", **counts}
        if counts is None or not isinstance(population, Mapping):
            return keys
        return {**keys, "counts": counts, "population": {"initial": "estimated", **population}}

    def in_view_of(self, tables: Tables) -> Self:
        """Estimates of fecundity set the level of the births, as [births] does."""
        estimated = any(
            (rows["quantity"] == FECUNDITY).any()
            for rows, _ in tables.values()
            if "quantity" in rows
        )
        if estimated and self.process and "births_cv" not in self.process.model_fields_set:
            return self.with_key(("process", "births_cv"), ANY_LEVEL)
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        first, last = self.population.ages
        self._check_sources()
        if "area" in self.variables:
            raise ValueError(
                "formulas have no factor `area`. Write `group`; `groupings` or `max_groups` says "
                "which areas differ"
            )
        for section in self.table_sections.values():
            if isinstance(keys := section.options, AgeSampleKeys) and self._min_age(keys) >= last:
                raise ValueError(
                    f"[{section.kind}] min_age must be below the last age class, {last}"
                )
            if isinstance(keys, ClassOptions):
                check_classes(keys, self.population.ages, self.females_only)
        if not self.counts and self.population.initial == "estimated":
            raise ValueError('[population] initial = "estimated" needs [counts]. Remove the key')
        for name, (youngest, oldest) in self.stages.items():
            if youngest < first or oldest > last:
                raise ValueError(
                    f"the stage {name} = [{youngest}, {oldest}] must lie within the ages, {first} "
                    f"to {last}"
                )
        return self

    def _check_sources(self) -> None:
        sections = list(self.sections_with_sources())
        further = [f"[{name}]" for name, _, kinds in sections if not kinds[0].of_the_paper]
        further += [
            f"[{name}]" for name in ("fecundity", "movement", TIMING) if getattr(self, name)
        ]
        further += ["`states`"] * bool(self.population.states)
        further += ["`sexes`"] * self.females_only + ["`given`"] * (self.survival.given is not None)
        further += ["a second table of counts"] * (len(each(self.counts)) > 1)
        for counts in each(self.counts):
            further += ["a count of one sex or some ages"] * bool(
                counts.sex or counts.ages or counts.classes
            )
            further += [
                f"`{key}` under [counts]" for key in ("minimum", "name") if getattr(counts, key)
            ]
            if counts.minimum and counts.detection != 1:
                raise ValueError("a minimum count has no `detection`. Remove one of the two keys")
        if self.carcasses and self.carcasses.name:
            raise ValueError("there is only one table of carcasses. Remove its `name`")
        if self.timing and not self.population.year_starts:
            raise ValueError(
                "[timing] needs the day of the census. Give it under [population], as "
                'year_starts = "05-01"'
            )
        if not self.process and (asked := further + ["`use_totals`"] * self.use_totals):
            alone = ', or write likelihood = "known_fate" to fit the fates alone' * bool(self.fates)
            if self.recaptures or self.recoveries:
                alone = ', or write likelihood = "recapture" to fit the marked animals alone'
            raise ValueError(
                f"{asked[0]} needs the state-space model. Add a line that says [process]{alone}"
            )
        for table, rate in OBSERVED_BY.items():
            if getattr(self, rate) and rate not in self.other_rates:
                raise ValueError(f"[{rate}] needs [{table}]. Add that, or remove this")
        if (self.transitions or self.reproduction.states) and not self.population.states:
            key = "[transitions]" if self.transitions else "`states` under [reproduction]"
            raise ValueError(f"{key} needs `states` under [population]. List them")
        if self.harvest and not self.removals:
            raise ValueError("[harvest] needs [removals]. Add them, or remove this")
        if self.females_only and "sex" in self.variables:
            raise ValueError("the population is of females only. Remove `sex` from the formulas")
        if not (self.removals and self.survival.given is not None) and not any(
            isinstance(keys, TableOptions) and kinds[0].conflict for _, keys, kinds in sections
        ):
            raise ValueError(
                "there are no data. Add [carcasses], [counts] or both, each with a `file`"
            )
        removed = self.causes and self.causes.removed
        if removed and not self.removals:
            raise ValueError("[causes] `removed` needs [removals]. Add them, or remove the key")
        if self.effort and not (self.use_totals or self.hunting_effort):
            raise ValueError(
                "[effort] bears only on how many carcasses were found, and on [harvest]. Add "
                "use_totals = true under [carcasses], or `effort` to a formula, or remove it"
            )
        if any(fates.areas for fates in each(self.fates)):
            raise ValueError("[fates] takes its `areas` from [population]. Remove the key")

    def read_tables(self, sources: Mapping[str, File]) -> Tables:
        extent, ages = self.population.extent, self.population.ages
        extent, pulse = (
            replace(extent, hunted=bool(self.removals)),
            self.reproduction.kind == "birth_pulse",
        )
        switches = (
            self.females_only,
            bool(self.process),
            bool(self.causes),
            pulse,
            bool(self.timing) or any(keys.on or keys.during for keys in each(self.removals)),
        )
        reading = Reading(extent, ages, *switches)
        tables = {
            name: kinds[0].read(sources[name], keys, reading)
            for name, keys, kinds in self.sections_with_sources()
            if isinstance(keys, TableOptions) and name not in OBSERVED_BY
        }
        marks = {name: keys for name in OBSERVED_BY if (keys := getattr(self, name))}
        tables |= read_marks(marks, sources, extent, ages, bool(self.movement))
        for rows, ledger in tables.values() if self.females_only else ():
            if "sex" in rows and (rows["sex"] == "M").any():
                raise InputError(
                    f"{ledger.source} has males, but the population is of females only. Leave them "
                    'out with keep = { sex = "F" }, or remove `sexes`.'
                )
        labels = {
            table_name(("estimates", i)): label_of(keys.name, i)
            for i, keys in enumerate(each(self.estimates))
        }
        rest, counts = with_counts_apart(tables, labels, ages)
        tables |= rest | ({ESTIMATED: counts} if counts else {})
        if isinstance(given := self.survival.given, TableOptions):
            tables[GIVEN] = read_given_survival(sources[GIVEN], given, extent, ages)
        if self.causes:
            tables |= split_causes(tables, self.causes)
        built_in = [*VARIABLES, *["state"] * bool(self.population.states)]
        built_in += [
            v for r, own in self.own_variables.items() if r in self.other_rates for v in own
        ]
        used = [name for name in self.variables if name not in built_in]
        used = [name for name in used if not (name == "effort" and self.hunting_effort)]
        for name, variables in (("covariates", used), ("effort", ["effort"])):
            if options := getattr(self, name):
                tables[name] = read_covariates(sources[name], options, extent, variables, name)
        return tables
