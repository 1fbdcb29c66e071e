"""The keys of a study of marked animals alone."""

from collections.abc import Mapping, Sequence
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

from .options import MarkOptions, MoveKeys, TransitionKeys
from .paths import CHOICES, DETECTION, FIDELITY, MOVEMENT, REPORTING, SURVIVAL, TRANSITIONS
from .readers.joins import RECAPTURES, RECOVERIES, read_marked_animals
from .readers.letters import Setting
from .readers.releases import AREA_FOUND
from .samples import Sample
from .tracks import NEWLY_MARKED, SEEN_BEFORE

OBSERVED_BY = {RECAPTURES: DETECTION, RECOVERIES: REPORTING}
# Detection is at the census that ends a survival year, and takes that census's covariates.
COVARIATES = ("covariates", "census_covariates")


class Marks(MarkOptions):
    beyond_reading = ("areas", *MarkOptions.beyond_reading)

    areas: Areas | None = None


class RecaptureSettings(Settings):
    likelihood: Literal["recapture"]
    recaptures: Marks | None = None
    recoveries: Marks | None = None
    covariates: TableOptions | None = None
    survival: Terms = Terms()
    detection: Rate = Rate()
    reporting: Rate = Rate()
    fidelity: Rate | None = None
    transitions: TransitionKeys | None = None
    movement: MoveKeys | None = None
    predict: Predict = {}

    @property
    def marks(self) -> dict[str, Marks]:
        return {name: own for name in OBSERVED_BY if (own := getattr(self, name))}

    @property
    def states(self) -> tuple[str, ...]:
        return self.recaptures.state_names if self.recaptures else ()

    @property
    def rates(self) -> dict[str, Rate]:
        live = self.recaptures
        places = {own.area for own in live.letters.values() if own.area} if live else ()
        rates = {
            SURVIVAL: self.survival,
            DETECTION: live and self.detection,
            REPORTING: (self.recoveries or (live and live.finds_dead)) and self.reporting,
            FIDELITY: self.fidelity,
            TRANSITIONS: len(self.states) > 1 and (self.transitions or TransitionKeys()),
            MOVEMENT: self.movement or (len(places) > 1 and MoveKeys()),
        }
        return {name: keys for name, keys in rates.items() if isinstance(keys, Rate)}

    def built_in(self, rate: str) -> list[str]:
        """The variables that no table need give."""
        names = ["time", "group", "year", "area", NEWLY_MARKED, SEEN_BEFORE]
        names += ["occasion"] * any(not own.is_yearly for own in self.marks.values())
        return names + ["state"] * bool(self.states) + ["from", "to"] * (rate in CHOICES)

    @property
    def listed_areas(self) -> tuple[str, ...] | None:
        return next((own.areas for own in self.marks.values() if own.areas), None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.marks:
            raise ValueError("add [recaptures] or [recoveries], with its file")
        for table, rate in OBSERVED_BY.items():
            if rate not in self.rates and getattr(self, rate).model_dump() != Rate().model_dump():
                raise ValueError(f"[{rate}] needs [{table}]. Add that, or remove this")
        if self.transitions and len(self.states) < 2:
            raise ValueError("[transitions] needs two `states` under [recaptures]. List them")
        if len({own.areas for own in self.marks.values() if own.areas}) > 1:
            raise ValueError("the two tables list different `areas`. List them all, once")
        return self

    def of_the_likelihood(self) -> dict[str, Any]:
        return {k: v for k, v in super().of_the_likelihood().items() if k not in COVARIATES}

    def samples_of(self, tables: Mapping[str, pd.DataFrame]) -> list[Sample]:
        return [Sample.of(n, tables[n], keys) for n, keys in self.marks.items() if len(tables[n])]

    def areas_of(self, tables: Mapping[str, pd.DataFrame]) -> tuple[str, ...]:
        columns = (tables[n][c] for n in self.marks for c in ("area", AREA_FOUND) if c in tables[n])
        found = {area for column in columns for area in column.unique()} - {""}
        if ONLY_AREA in found and len(found) > 1 and not self.listed_areas:
            raise InputError(
                "Only one of [recaptures] and [recoveries] has areas. Give the other a column "
                '"area", or pool them with ignore = ["area"].'
            )
        letters = self.recaptures.letters.values() if self.recaptures else ()
        lettered = dict.fromkeys(str(own.area) for own in letters if own.area in found)
        return self.listed_areas or tuple(lettered | dict.fromkeys(natural_order(found)))

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        used = {
            rate: [name for name in keys.variables if name not in self.built_in(rate)]
            for rate, keys in self.rates.items()
        }
        yearly = self._yearly(sources, [name for own in used.values() for name in own])
        of_others = {RECAPTURES: (REPORTING,), RECOVERIES: (DETECTION, FIDELITY)}
        individual = {
            table: [
                *dict.fromkeys(v for r in used if r not in idle for v in used[r] if v not in yearly)
            ]
            for table, idle in of_others.items()
        }
        setting = Setting(self.listed_areas, moves=bool(self.movement))
        tables = read_marked_animals(self.marks, sources, setting, individual)
        frames = {name: frame for name, (frame, _) in tables.items()}
        samples, areas = self.samples_of(frames), self.areas_of(frames)
        for of_detection, name in enumerate(COVARIATES):
            rates = [rate for rate in used if (rate == DETECTION) == of_detection]
            wanted = [v for v in yearly if any(v in used[rate] for rate in rates)]
            if self.covariates and wanted:
                span, later = survival_years(samples), 0
                if of_detection and (live := samples[0]).occasions.at_censuses:
                    last = live.occasions.year_of(live.table["last_year"]).max()
                    span, later = range(live.years.start, last), 1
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


def survival_years(samples: Sequence[Sample]) -> range:
    return range(min(own.years.start for own in samples), max(own.years.stop for own in samples))
