"""The keys of a source-and-sink study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mlsel import limits
from mlsel.kinds.population.analyses.forecast.keys import BySex, Range, Share
from mlsel.kinds.population.model.rate_keys import Reproduction
from mlsel.kinds.population.readers.carcasses import read_carcasses
from mlsel.kinds.population.readers.counts import read_counts
from mlsel.kinds.population.sources.sampling import CarcassKeys
from mlsel.kinds.population.sources.series import CountKeys
from mlsel.study.settings import Settings, Span, Tables, Terms
from mlsel.tables.extent import Extent
from mlsel.tables.options import DayOfYear, Section
from mlsel.tables.table import Source

_MOST_CELLS = 10_000  # years * age classes: a design is held whole for each year of change


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Forms = Annotated[
    tuple[Literal["logit", "cloglog", "power"], ...], BeforeValidator(_as_list), Field(min_length=1)
]


class Population(Section):
    years: Span
    ages: Span
    last_age: Literal["closed", "open"] = "closed"
    year_starts: DayOfYear | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        years, ages = self.years[1] - self.years[0], self.ages[1] - self.ages[0] + 1
        if years < 2 or not 2 <= ages <= limits.AGE_CLASSES or years * ages > _MOST_CELLS:
            raise ValueError(
                f"give at least three censuses and 2 to {limits.AGE_CLASSES} age classes, with "
                f"years times classes at most {_MOST_CELLS:,}"
            )
        return self


class Immigrants(Section):
    ages: Range
    male_share: Share


class Modifiers(Section):
    sink: Forms = ("logit",)
    source: Forms = ("power",)


class SourceSinkSettings(Settings):
    likelihood: Literal["source_sink"]
    carcasses: CarcassKeys
    counts: CountKeys
    population: Population
    reproduction: Reproduction
    baseline: BySex
    immigrants: Immigrants
    modifiers: Modifiers = Modifiers()
    survival: Terms

    @property
    def min_age(self) -> int:
        return max(self.carcasses.min_age or 0, self.population.ages[0])

    @model_validator(mode="after")
    def _check(self) -> Self:
        first, last = self.population.ages
        if self.min_age >= last:
            raise ValueError(f"[carcasses] min_age must be below the last age class, {last}")
        if self.immigrants.ages[0] < first or self.immigrants.ages[1] > last:
            raise ValueError(f"[immigrants] ages must lie within the ages, {first} to {last}")
        if self.counts.minimum or self.counts.classes or self.counts.name:
            raise ValueError("[counts] takes no `minimum`, `classes` or `name` here. Remove them")
        if self.reproduction.kind != "birth_pulse":
            raise ValueError('a source-and-sink study needs [reproduction] kind = "birth_pulse"')
        if self.reproduction.placeholder:
            raise ValueError("[reproduction] holds placeholders. Put in your species' values")
        if self.survival.link != "logit":
            raise ValueError("[survival] link is not used here. Choose forms under [modifiers]")
        if set(self.survival.time) - {"1 break", "2 breaks"}:
            raise ValueError(
                '[survival] time is "1 break" or "2 breaks" here. For a trend, use the variable '
                "`elapsed`"
            )
        return self

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        population = self.population
        extent = Extent(population.years, None, population.year_starts)
        return {
            "carcasses": read_carcasses(
                sources["carcasses"], self.carcasses, extent, self.min_age, population.ages[1]
            ),
            "counts": read_counts(sources["counts"], self.counts, extent),
        }
