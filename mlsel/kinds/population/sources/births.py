"""The young of females that were examined, which give the births and their year effects."""

from typing import Self

import numpy as np
import pandas as pd

from mlsel.distributions import NegativeBinomial
from mlsel.errors import InputError
from mlsel.kinds.population.model.classes import CLASS_AXES, Coverage, Frame
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.births import UNKNOWN, BirthOptions, read_births
from mlsel.study.toml import Origin

from .source import Cleaned, Conflict, Context, File, Reading, Source, resized


class Births(Source):
    """Females of unknown age are those old enough to breed; an unknown year is a mean of all."""

    name, extra, n_profiled = "births", "young counted", 1
    conflict = Conflict(
        "examined females have", "more young", "fewer young", "they are not typical"
    )

    def __init__(
        self, table: pd.DataFrame, schedule: np.ndarray, frame: Frame, origin: Origin
    ) -> None:
        self.schedule, ages, unaged = schedule, frame.ages, table["youngest"] == UNKNOWN
        spans = table.assign(
            sex="F",
            youngest=table["youngest"].mask(unaged, int(ages[schedule > 0][0])),
            oldest=table["oldest"].mask(unaged, int(ages[-1])),
        )
        covered = frame.classes.of_rows(spans, at_census=False) & frame.classes.held_in_the_year
        rough = covered[:, 0] @ schedule / np.maximum(covered.sum(axis=CLASS_AXES), 1)
        if len(odd := spans[(rough == 0) & (spans["young"] > 0)]):
            raise InputError(
                f"{origin.place('births')}: females of age {odd['youngest'].iloc[0]} have young, "
                "but [reproduction] gives that age or state none. Correct it, or `first_age`, "
                "`states` and `births`."
            )
        self.table = table = table[rough > 0].reset_index(drop=True)
        area, year = frame.locate(table)
        # Births differ between areas only through their ages, so the first stands for any.
        self.areas, dated = np.maximum(area, 0), table["year"].to_numpy() != UNKNOWN
        self.times = np.where(dated, year, (len(frame.years) - 1) // 2)
        row, year = np.nonzero((self.times[:, None] == range(len(frame.years))) | ~dated[:, None])
        self._coverage = Coverage(self.areas[row], year, covered[rough > 0][row])
        self._first_years, self._n_years = np.searchsorted(row, table.index), np.bincount(row)
        self.observed, self.females = table["young"].to_numpy(), table["females"].to_numpy()
        self.labels = table.drop(columns="young")
        self.n_observations = int(self.females.sum())
        self.rough_level = float((self.observed.sum() + 0.5) / (self.females @ rough[rough > 0]))

    @classmethod
    def read(cls, file: File, keys: BirthOptions, reading: Reading) -> Cleaned:
        return read_births(file, keys, reading.extent, reading.classes, reading.pulse)

    @classmethod
    def of(cls, keys: BirthOptions, context: Context) -> Self:
        return cls(context.tables[cls.name], context.schedule, context.frame, context.origin)

    def observe(self, path: Trajectory, females: np.ndarray | None = None) -> NegativeBinomial:
        rows = self._coverage
        births = rows.of(path.rates[FECUNDITY]) * self.schedule[rows.age]
        by_year = rows.mean(births, rows.of(path.alive if path.breeding is None else path.breeding))
        rate = np.add.reduceat(by_year, self._first_years, axis=-1) / self._n_years
        rate = rate * np.exp(path.bias(self.name, self.areas, self.times))
        females = self.females if females is None else females
        return NegativeBinomial(females * rate, self.overdispersion(path))

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        females = resized(self.females, total, rng)
        young = self.observe(path, females).draw(rng)
        return self.table.assign(females=females, young=young)[females > 0].reset_index(drop=True)
