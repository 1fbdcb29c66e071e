"""What every source of data is: its keys, its reader, what it observes, and its wording."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from mlsel.distributions import Distribution, Number
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.process_keys import Process
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.seasons import Calendar
from mlsel.kinds.population.readers.survey_days import times_of
from mlsel.study.settings import TableSection
from mlsel.study.toml import Origin
from mlsel.tables.extent import Extent
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source as File

Sds = Mapping[str, float]  # standard deviations, by their names in process.csv
Cleaned = tuple[pd.DataFrame, Ledger]
_POOLED_YEARS = 2  # on each side: a few animals followed in each of several years add up


class Reading(NamedTuple):
    """What a reader knows of the study."""

    extent: Extent
    classes: tuple[int, int]  # the first and last age
    females_only: bool
    with_process: bool
    with_causes: bool
    pulse: bool  # whether births come at the census
    seasonal: bool  # whether any hazard differs by season


class Steady(NamedTuple):
    """A population that neither grows nor shrinks, by which to gauge what a sample can tell."""

    mortality: float  # the same at every age
    shares: np.ndarray  # (2, A) of the living


@dataclass(frozen=True)
class Context:
    """What a source is built from, beside its keys."""

    frame: Frame
    life: LifeCycle
    origin: Origin
    tables: Mapping[str, pd.DataFrame]
    process: Process | None
    schedule: np.ndarray  # (A,) the given births
    steady: Steady
    sizes_estimated: bool
    calendar: Calendar
    sections: Mapping[str, TableSection]  # by the names of the tables
    rough_sizes: np.ndarray | None  # (areas,) from other data than counts
    before_format_4: bool  # so that a stored run keeps its density
    moves: np.ndarray  # (areas, areas) those that animals can make
    may_leave: bool  # whether marked animals can leave the area in which they are sought
    hunts: Sequence[Any] = ()  # each as it was recorded
    formula_of: int | None = None  # the hunt that [harvest] describes
    earlier: dict[str, "Source"] = field(default_factory=dict)

    @property
    def scaled(self) -> bool:
        """Whether anything says how many animals there are. Counts are the first source built."""
        counts: Any = self.earlier.get("counts")
        counted = counts and (self.before_format_4 or not counts.is_index)
        return bool(counted) or self.rough_sizes is not None


class Conflict(NamedTuple):
    """In words: what its data are if they lie above the rest or below, and a likely cause."""

    subject: str
    above: str
    below: str
    cause: str


class Source(ABC):
    """One component of the likelihood. Its distribution gives the fit, simulation and residuals."""

    name: str  # in the report's tables; that of its section, unless it shares one
    table_name = ""  # of the table that it is read from and simulated into
    conflict: Conflict | None = None  # if it has none, it is not set beside the others
    has_score_test: ClassVar[bool] = True  # of its conflict with the others
    joins_tables: ClassVar[bool] = False  # whether one source takes all the tables of its kind
    of_the_paper: ClassVar[bool] = False  # whether a study without [process] can have it
    at_a_census: ClassVar[bool] = False  # or else its rows are of the year that follows one
    gives_level: ClassVar[bool] = False  # whether enough of it alone fixes the level of survival
    extra = ""  # the name in process.csv of the SD of its overdispersion
    optional_extra: ClassVar[bool] = False  # whether `overdispersion = false` removes that
    by_area: ClassVar[bool] = False  # whether its parameters are one for each area

    table: pd.DataFrame
    observed: Any  # what its distribution is of
    labels: pd.DataFrame  # of those observations
    areas: np.ndarray  # (n,) of each observation
    times: np.ndarray  # (n,) its year, from 0
    n_observations: int
    n_profiled: int = 0  # variances and the like, which count in K
    parameters: Sequence[str] = ()  # those that it needs fitted; a Trajectory carries them
    prior_sds: Number | None = None  # of those, unless they are selectivities
    covers: Any = ()  # (n, 2, A) the sets of classes whose numbers it tells apart

    @classmethod
    def read(cls, file: File, keys: Any, reading: Reading) -> Cleaned:
        """Only if its keys name a file, and it is the first source of their section."""
        raise NotImplementedError

    @classmethod
    @abstractmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        """None if the study has no such data after all."""

    @abstractmethod
    def observe(self, path: Trajectory) -> Distribution: ...

    @abstractmethod
    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        """A new cleaned table, from a draw of that distribution."""

    def one_of_several(self, label: str, taken: Collection[str]) -> None:
        """Put the user's name for it into its own names. Only a plain form goes into a file's."""
        self.name += "_" + "_".join(re.findall("[a-z0-9]+", label.casefold()) or ["survey"])
        while self.name in taken:
            self.name += "_again"
        self.extra += f" ({label})" * bool(self.extra)
        if self.conflict:
            self.conflict = self.conflict._replace(subject=f"in “{label}”, {self.conflict.subject}")

    def as_tables(self, simulated: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {self.table_name or self.name: simulated}

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        """For the methods."""
        return ledgers[self.table_name].holds

    def log_likelihood(self, path: Trajectory) -> np.ndarray:
        return self.observe(path).log_probability(self.observed)

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """Its parameters, from their values (..., areas, parameters) in the rows."""
        return values

    def log_prior(self, values: np.ndarray, path: Trajectory) -> Number:
        """Of those values, beyond their normal prior."""
        return 0.0

    @property
    def sd_names(self) -> list[str]:
        return [self.extra] * bool(self.extra)

    def overdispersion(self, path: Trajectory) -> Number:
        return path.sds.get(self.extra, 0.0) ** 2

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """Labelled rows with what was ``observed``, what is ``expected``, and the ``residual``."""
        expected, residual = self.observe(path).residuals(self.observed, path.over_draws)
        return self.labels.assign(observed=self.observed, expected=expected, residual=residual)

    def dispersion(self, path: Trajectory) -> float:
        """Its scatter about a fit, as a multiple of the variance that sampling alone gives."""
        mean, variance = map(path.over_draws, np.broadcast_arrays(*self.observe(path).moments()))
        return float(((self.observed - mean) ** 2).sum() / variance.sum())

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, "Source"]
    ) -> np.ndarray:
        """(areas, T) its information on the log of mortality, in the years about each."""
        return np.zeros((len(frame.areas), len(frame.years)))

    def ages_seen(self) -> pd.Series:
        """The youngest class of each record that bears on survival at its age."""
        return pd.Series([], dtype=float)


def years_since(frame: Frame, rows: pd.DataFrame) -> np.ndarray:
    """Each row's time from the first census."""
    return times_of(rows) - frame.years[0]


def in_nearby_years(by_year: np.ndarray) -> np.ndarray:
    years = np.arange(by_year.shape[-1])
    return np.asarray(by_year @ (np.abs(years[:, None] - years) <= _POOLED_YEARS))


def resized(sizes: np.ndarray, total: int | None, rng: np.random.Generator) -> np.ndarray:
    """Sample sizes as they are, or a new ``total`` in their expected shares."""
    if total is None:
        return sizes
    return rng.multinomial(total, sizes.ravel() / sizes.sum()).reshape(sizes.shape)


def fitted_by(sources: Iterable[Source], params: np.ndarray) -> dict[str, np.ndarray]:
    """Each source's parameters (..., areas or 1, .), from (..., n) that hold them all in turn."""
    fitted, first = {}, 0
    for source in sources:
        values = params[..., first : (first := first + len(source.parameters))]
        fitted[source.name] = np.expand_dims(values, -1 if source.by_area else -2)
    return fitted
