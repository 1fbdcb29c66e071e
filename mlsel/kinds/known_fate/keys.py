"""The keys of a known-fate study."""

from collections.abc import Mapping
from typing import Literal

from mlsel.study.seasons import USUAL_SEASONS, Seasons, months_of
from mlsel.study.settings import Areas, Predict, Settings, Tables, Terms
from mlsel.tables.table import Source

from .clock import first_month
from .fates import FateOptions, read_fates

BUILT_IN = ("time", "group", "season")


class Fates(FateOptions):
    beyond_reading = ("areas", "nest_days", "intervals_per_year", "year_starts")

    areas: Areas | None = None


class KnownFateSettings(Settings):
    likelihood: Literal["known_fate"]
    fates: Fates
    survival: Terms = Terms()
    seasons: Seasons = USUAL_SEASONS
    predict: Predict = {}

    @property
    def months(self) -> dict[str, list[int]]:
        return months_of(self.seasons)

    @property
    def months_in_order(self) -> list[int]:
        return [(first_month(self.fates.year_starts) + i - 1) % 12 + 1 for i in range(12)]

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        used = [name for name in self.survival.variables if name not in BUILT_IN]
        return {"fates": read_fates(sources["fates"], self.fates, used)}
