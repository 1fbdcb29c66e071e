"""The keys of a study of marked animals alone."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import pandas as pd
from pydantic import model_validator

from mlsel.errors import InputError, listing
from mlsel.study.settings import Areas, Predict, Rate, Settings, Tables, Terms
from mlsel.tables.covariates import read_covariates
from mlsel.tables.extent import ONLY_AREA, Extent
from mlsel.tables.grid import natural_order
from mlsel.tables.headers import Headers
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Source, header_score, read_grid

from .readers.options import MarkOptions
from .readers.recaptures import read_recaptures
from .readers.recoveries import read_recoveries

SURVIVAL, DETECTION, REPORTING = "survival", "detection", "reporting"
RECAPTURES, RECOVERIES = "recaptures", "recoveries"
OBSERVED_BY = {RECAPTURES: DETECTION, RECOVERIES: REPORTING}
NEWLY_MARKED = "newly_marked"
BUILT_IN = ("time", "group", "year", "area", NEWLY_MARKED)
# Detection is at the census that ends a survival year, and takes that census's covariates.
COVARIATES = {SURVIVAL: "covariates", REPORTING: "covariates", DETECTION: "census_covariates"}
_READERS = {RECAPTURES: read_recaptures, RECOVERIES: read_recoveries}


class Marks(MarkOptions):
    beyond_reading = ("areas",)

    areas: Areas | None = None


class RecaptureSettings(Settings):
    likelihood: Literal["recapture"]
    recaptures: Marks | None = None
    recoveries: Marks | None = None
    covariates: TableOptions | None = None
    survival: Terms = Terms()
    detection: Rate = Rate()
    reporting: Rate = Rate()
    predict: Predict = {}

    @property
    def marks(self) -> dict[str, Marks]:
        return {name: own for name in OBSERVED_BY if (own := getattr(self, name))}

    @property
    def rates(self) -> dict[str, Rate]:
        names = [SURVIVAL, *(OBSERVED_BY[name] for name in self.marks)]
        return {name: getattr(self, name) for name in names}

    @property
    def listed_areas(self) -> tuple[str, ...] | None:
        return next((own.areas for own in self.marks.values() if own.areas), None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.marks:
            raise ValueError("add [recaptures] or [recoveries], with its file")
        for table, rate in OBSERVED_BY.items():
            if table not in self.marks and getattr(self, rate).model_dump() != Rate().model_dump():
                raise ValueError(f"[{rate}] needs [{table}]. Add that, or remove this")
        if len({own.areas for own in self.marks.values() if own.areas}) > 1:
            raise ValueError("the two tables list different `areas`. List them all, once")
        return self

    def of_the_likelihood(self) -> dict[str, Any]:
        return {k: v for k, v in super().of_the_likelihood().items() if k not in COVARIATES}

    def areas_of(self, tables: Mapping[str, pd.DataFrame]) -> tuple[str, ...]:
        found = {area for name in self.marks for area in tables[name]["area"].unique()}
        if ONLY_AREA in found and len(found) > 1 and not self.listed_areas:
            raise InputError(
                "Only one of [recaptures] and [recoveries] has areas. Give the other a column "
                '"area", or pool them with ignore = ["area"].'
            )
        return self.listed_areas or tuple(natural_order(found))

    def survival_years(self, tables: Mapping[str, pd.DataFrame]) -> range:
        first = min(tables[name]["year"].min() for name in self.marks)
        ends = (tables[name]["last_year"].max() + (name == RECOVERIES) for name in self.marks)
        return range(first, max(ends))

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        used = {
            rate: [name for name in keys.variables if name not in BUILT_IN]
            for rate, keys in self.rates.items()
        }
        yearly = self._yearly(sources, [name for own in used.values() for name in own])
        tables = {}
        for name, options in self.marks.items():
            own = dict.fromkeys(used[SURVIVAL] + used[OBSERVED_BY[name]])
            individual = [variable for variable in own if variable not in yearly]
            tables[name] = _READERS[name](sources[name], options, self.listed_areas, individual)
        frames = {name: frame for name, (frame, _) in tables.items()}
        years, areas = self.survival_years(frames), self.areas_of(frames)
        for name in dict.fromkeys(COVARIATES.values()):
            rates = [rate for rate in used if COVARIATES[rate] == name]
            wanted = [v for v in yearly if any(v in used[rate] for rate in rates)]
            if self.covariates and wanted:
                span = years
                if later := DETECTION in rates:
                    span = self.model_copy(update={RECOVERIES: None}).survival_years(frames)
                extent = Extent(
                    (span.start + later, span.stop + later),
                    None if areas == (ONLY_AREA,) else areas,
                )
                others = {"year", "area", *wanted}
                keys = self.covariates.model_copy(
                    update={
                        key: {k: v for k, v in getattr(self.covariates, key).items() if k in others}
                        for key in ("columns", "recode")
                    }
                )
                tables[name] = read_covariates(sources["covariates"], keys, extent, wanted)
        return tables

    def _yearly(self, sources: Mapping[str, Source], used: list[str]) -> list[str]:
        """Those that [covariates] has. The rest belong to each animal."""
        if not self.covariates:
            return []
        variables = [name for name in dict.fromkeys(used) if name not in ("age", "sex")]
        names = ("year", "area", *variables)
        score = header_score(names, self.covariates)
        grid = read_grid(sources["covariates"], self.covariates, score, "covariates")
        headers = Headers(grid, self.covariates, names)
        if not (found := [name for name in variables if name in headers]):
            raise InputError(
                f"No formula uses a column of {grid.name} ({listing(grid.headers)}). Use one, or "
                "remove [covariates]."
            )
        return found
