"""The keys of a known-fate study."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mlsel.study.settings import Areas, Predict, Settings, Tables, Terms
from mlsel.tables.table import Source

from .clock import first_month
from .fates import FateOptions, read_fates

Month = Annotated[int, Field(ge=1, le=12)]
BUILT_IN = ("time", "group", "season")


class Fates(FateOptions):
    beyond_reading = ("areas", "nest_days", "intervals_per_year", "year_starts")

    areas: Areas | None = None


class KnownFateSettings(Settings):
    likelihood: Literal["known_fate"]
    fates: Fates
    survival: Terms = Terms()
    seasons: dict[str, tuple[Month, Month]] = {"winter": (1, 4), "summer": (5, 8), "fall": (9, 12)}
    predict: Predict = {}

    @property
    def months(self) -> dict[str, list[int]]:
        """Of each season, which may run through December."""
        return {
            name: [(first + i - 1) % 12 + 1 for i in range((last - first) % 12 + 1)]
            for name, (first, last) in self.seasons.items()
        }

    @property
    def months_in_order(self) -> list[int]:
        return [(first_month(self.fates.year_starts) + i - 1) % 12 + 1 for i in range(12)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sorted(month for months in self.months.values() for month in months) != [*range(1, 13)]:
            raise ValueError("[seasons] must hold each month once, as in winter = [11, 2]")
        return self

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        used = [name for name in self.survival.variables if name not in BUILT_IN]
        return {"fates": read_fates(sources["fates"], self.fates, used)}
