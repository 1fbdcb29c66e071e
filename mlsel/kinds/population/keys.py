"""The keys of a population's study. A section names the sources that it gives, beside its type."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from mlsel import limits
from mlsel.errors import InputError
from mlsel.kinds.recapture.readers.options import MarkOptions
from mlsel.study.settings import Areas, Rate, Settings, Span, Tables, Terms
from mlsel.tables.covariates import read_covariates
from mlsel.tables.extent import Extent
from mlsel.tables.options import DayOfYear, Section, TableOptions

from .model.process_keys import ANY_LEVEL, Process
from .model.rate_keys import (
    VARIABLES,
    CauseKeys,
    MovementKeys,
    ObservedRate,
    Positive,
    Reproduction,
)
from .readers.births import BirthOptions
from .readers.causes import split_causes
from .readers.fates import FateKeys
from .readers.marks import OBSERVED_BY
from .sources.births import Births
from .sources.carcasses import Carcasses, StandingAges
from .sources.causes import Causes
from .sources.counts import Counts
from .sources.detection import CountKeys
from .sources.fates import Fates, RemovedFates
from .sources.growth import Growth, GrowthKeys
from .sources.marks import Recaptures, Recoveries
from .sources.removals import RemovedAges
from .sources.sampling import AgeSampleKeys, PopulationCarcassKeys, StandingAgeKeys
from .sources.source import File, Reading, Source
from .sources.totals import Totals


class PopulationKeys(Section):
    years: Span
    ages: Span
    areas: Areas | None = None
    sexes: tuple[Literal["F", "M"], ...] = ("F", "M")
    last_age: Literal["closed", "open"] = "closed"
    initial: Literal["observed", "estimated"] = "observed"
    growth: Annotated[GrowthKeys | None, Growth] = None
    year_starts: DayOfYear | None = None
    habitat: tuple[Positive, ...] | None = None  # each area's, for `density`

    @property
    def extent(self) -> Extent:
        return Extent(self.years, self.areas, self.year_starts)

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
        if areas * years * ages * 2 > limits.CELLS:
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
    counts: Annotated[CountKeys | None, Counts] = None
    effort: TableOptions | None = None
    fates: Annotated[FateKeys | None, Fates] = None
    standing_ages: Annotated[StandingAgeKeys | None, StandingAges] = None
    births: Annotated[BirthOptions | None, Births] = None
    removals: Annotated[TableOptions | None, RemovedAges, RemovedFates] = None
    recaptures: Annotated[MarkOptions | None, Recaptures] = None
    recoveries: Annotated[MarkOptions | None, Recoveries] = None
    covariates: TableOptions | None = None
    population: PopulationKeys
    reproduction: Reproduction
    survival: Terms = Terms()
    fecundity: Rate | None = None
    causes: Annotated[CauseKeys | None, Causes] = None
    detection: ObservedRate | None = None
    reporting: ObservedRate | None = None
    movement: MovementKeys | None = None
    process: Process | None = None
    stages: dict[str, Span] = {}

    def sections_with_sources(self) -> Iterator[tuple[str, Any, list[type[Source]]]]:
        """The name, keys and kinds of source of each one that the study has."""
        for holder in (self, self.population):
            for name, field in type(holder).model_fields.items():
                kinds = [kind for kind in field.metadata if isinstance(kind, type)]
                if kinds and (keys := getattr(holder, name)):
                    yield name, keys, kinds

    @property
    def other_rates(self) -> dict[str, Rate]:
        rates = {name: keys for name in ("fecundity", "causes") if (keys := getattr(self, name))}
        marked = (rate for table, rate in OBSERVED_BY.items() if getattr(self, table))
        return rates | {name: getattr(self, name) or ObservedRate() for name in marked}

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
        if not all(isinstance(keys.get(name), Mapping) for name in ("counts", "population")):
            return keys
        return {
            **keys,
            "counts": {"errors": "lognormal", **keys["counts"]},
            "population": {"initial": "estimated", **keys["population"]},
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        first, last = self.population.ages
        self._check_sources()
        if "area" in self.variables:
            raise ValueError(
                "formulas have no factor `area`. Write `group`; `groupings` or `max_groups` says "
                "which areas differ"
            )
        for name in ("carcasses", "standing_ages"):
            if self._min_age(getattr(self, name)) >= last:
                raise ValueError(f"[{name}] min_age must be below the last age class, {last}")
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
        further += [f"[{name}]" for name in ("fecundity", "movement") if getattr(self, name)]
        further += ["`sexes`"] * self.females_only
        if self.counts and (self.counts.sex or self.counts.ages):
            further.append("a count of one sex or some ages")
        if not self.process and (asked := further + ["`use_totals`"] * self.use_totals):
            alone = ', or write likelihood = "known_fate" to fit the fates alone' * bool(self.fates)
            if self.recaptures or self.recoveries:
                alone = ', or write likelihood = "recapture" to fit the marked animals alone'
            raise ValueError(
                f"{asked[0]} needs the state-space model. Add a line that says [process]{alone}"
            )
        marks = self.recaptures or self.recoveries
        for table, rate in OBSERVED_BY.items():
            if getattr(self, rate) and not getattr(self, table):
                raise ValueError(f"[{rate}] needs [{table}]. Add that, or remove this")
        if marks and self.removals:
            raise ValueError(
                "marked animals cannot be used with [removals], since a marked animal that was "
                "removed would pass for a natural death. Use one or the other"
            )
        if self.females_only and "sex" in self.variables:
            raise ValueError("the population is of females only. Remove `sex` from the formulas")
        if not any(
            isinstance(keys, TableOptions) and kinds[0].conflict for _, keys, kinds in sections
        ):
            raise ValueError(
                "there are no data. Add [carcasses], [counts] or both, each with a `file`"
            )
        removed = self.causes and self.causes.removed
        if self.removals and not (self.counts or (removed and self.fates)):
            raise ValueError(
                "[removals] needs [counts] to say what share of the animals was taken; or [fates] "
                "with their causes, and `removed` under [causes]. Add either"
            )
        if removed and not self.removals:
            raise ValueError("[causes] `removed` needs [removals]. Add them, or remove the key")
        if self.movement and not self.counts:
            raise ValueError("[movement] needs [counts], to say how many there are to move")
        if self.effort and not self.use_totals:
            raise ValueError(
                "[effort] bears only on how many carcasses were found. Add use_totals = true under "
                "[carcasses], or remove it"
            )
        if self.fates and self.fates.areas:
            raise ValueError("[fates] takes its `areas` from [population]. Remove the key")

    def read_tables(self, sources: Mapping[str, File]) -> Tables:
        extent, ages = self.population.extent, self.population.ages
        reading = Reading(extent, ages, self.females_only, bool(self.process), bool(self.causes))
        tables = {
            name: kinds[0].read(sources[name], keys, reading)
            for name, keys, kinds in self.sections_with_sources()
            if isinstance(keys, TableOptions)
        }
        for rows, ledger in tables.values() if self.females_only else ():
            if "sex" in rows and (rows["sex"] == "M").any():
                raise InputError(
                    f"{ledger.source} has males, but the population is of females only. Leave them "
                    'out with keep = { sex = "F" }, or remove `sexes`.'
                )
        if self.causes:
            tables |= split_causes(tables, self.causes)
        used = [name for name in self.variables if name not in VARIABLES]
        for name, variables in (("covariates", used), ("effort", ["effort"])):
            if options := getattr(self, name):
                tables[name] = read_covariates(sources[name], options, extent, variables, name)
        return tables
