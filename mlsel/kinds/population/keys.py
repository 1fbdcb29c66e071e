"""The keys of a carcass-and-count study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from mlsel import limits
from mlsel.errors import InputError
from mlsel.kinds.recapture.readers.options import MarkOptions
from mlsel.study.settings import Areas, Rate, Settings, Span, Tables, Terms, Whole
from mlsel.tables.covariates import read_covariates
from mlsel.tables.extent import Extent
from mlsel.tables.options import DayOfYear, Section, TableOptions
from mlsel.tables.table import Source

from .driver_keys import CauseKeys, MovementKeys, ObservedRate
from .driver_keys import Schedule as Schedule
from .process_keys import ANY_LEVEL, Process
from .readers.births import BirthOptions, read_births
from .readers.carcasses import REMOVED, STANDING, Sample, read_carcasses
from .readers.causes import split_causes
from .readers.counts import CountOptions, read_counts
from .readers.fates import FateKeys, read_aged_fates
from .readers.marks import OBSERVED_BY, read_marks

_OF_PROCESS = (
    "fates",
    "standing_ages",
    "births",
    "removals",
    "fecundity",
    "causes",
    "movement",
    *OBSERVED_BY,
)
VARIABLES = ("age", "sex", "time", "group")
Positive = Annotated[float, Field(gt=0)]
Chance = Annotated[float, Field(gt=0, le=1)]


class Doubtful(Section):
    estimate: Chance
    se: Positive


# One rate, one for each census, an uncertain one, or that of an index.
Detection = Chance | tuple[Chance, ...] | Doubtful | Literal["fit"]


class AgeSampleKeys(TableOptions):
    min_age: Whole | None = None
    use_sex_ratio: bool = False
    ageing_error: tuple[tuple[float, ...], ...] | None = None
    ageing_sd: Schedule | None = None


class CarcassKeys(AgeSampleKeys):
    recovery: Schedule | None = None
    fit_recovery: tuple[Span, ...] = ()


class PopulationCarcassKeys(CarcassKeys):
    use_totals: bool = False


class StandingAgeKeys(AgeSampleKeys):
    selectivity: Schedule | None = None
    fit_selectivity: tuple[Span, ...] = ()


class CountKeys(CountOptions):
    autocorrelated: bool = False
    errors: Literal["normal", "lognormal"] = "normal"
    detection: Annotated[Detection | dict[str, Detection], Field(union_mode="left_to_right")] = 1.0


class GrowthKeys(Section):
    estimate: Positive
    se: Positive


class PopulationKeys(Section):
    years: Span
    ages: Span
    areas: Areas | None = None
    sexes: tuple[Literal["F", "M"], ...] = ("F", "M")
    last_age: Literal["closed", "open"] = "closed"
    initial: Literal["observed", "estimated"] = "observed"
    growth: GrowthKeys | None = None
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


class Reproduction(Section):
    kind: Literal["birth_flow", "birth_pulse"]
    births: Schedule
    weaning: Schedule | None = None
    first_age: Whole = 0
    placeholder: bool = False  # as `mlsel init` wrote it

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind == "birth_flow" and self.weaning is None:
            raise ValueError(
                "birth_flow needs `weaning`, the share of young that live to be weaned"
            )
        if self.kind == "birth_pulse" and self.weaning is not None:
            raise ValueError(
                "birth_pulse does not use `weaning`. Remove it, and count in `births` the young "
                "that reach the census"
            )
        return self


class CarcassCountSettings(Settings):
    likelihood: Literal["carcass_count"] = "carcass_count"
    carcasses: PopulationCarcassKeys | None = None
    counts: CountKeys | None = None
    effort: TableOptions | None = None
    fates: FateKeys | None = None
    standing_ages: StandingAgeKeys | None = None
    births: BirthOptions | None = None
    removals: TableOptions | None = None
    recaptures: MarkOptions | None = None
    recoveries: MarkOptions | None = None
    covariates: TableOptions | None = None
    population: PopulationKeys
    reproduction: Reproduction
    survival: Terms = Terms()
    fecundity: Rate | None = None
    causes: CauseKeys | None = None
    detection: ObservedRate | None = None
    reporting: ObservedRate | None = None
    movement: MovementKeys | None = None
    process: Process | None = None
    stages: dict[str, Span] = {}

    @property
    def other_rates(self) -> dict[str, Rate]:
        rates = {name: own for name in ("fecundity", "causes") if (own := getattr(self, name))}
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
        further = [f"[{name}]" for name in _OF_PROCESS if getattr(self, name)]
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
            (self.carcasses, self.counts, self.fates, self.standing_ages, self.births, marks)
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

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        extent, classes, tables = self.population.extent, self.population.ages, {}
        for keys, min_age, sample in (
            (
                self.carcasses,
                self.min_age,
                Sample(keeps_unaged=self.use_totals, caused=bool(self.causes)),
            ),
            (self.standing_ages, self._min_age(self.standing_ages), STANDING),
            (self.removals, classes[0], REMOVED),
        ):
            if keys:
                tables[sample.role] = read_carcasses(
                    sources[sample.role], keys, extent, min_age, classes[1], sample
                )
        if self.counts:
            tables["counts"] = read_counts(
                sources["counts"],
                self.counts,
                extent,
                classes if self.process else None,
                self.females_only,
            )
        for name in OBSERVED_BY:
            if options := getattr(self, name):
                tables[name] = read_marks(name, sources[name], options, extent, classes)
        if self.fates:
            tables["fates"] = read_aged_fates(
                sources["fates"], self.fates, extent, classes, bool(self.causes)
            )
        if self.births:
            tables["births"] = read_births(sources["births"], self.births, extent, classes)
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
