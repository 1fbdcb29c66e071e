"""What every source of data on a population can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import inline
from mlsel.compiled.lanes import Lanes
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.life_cycle import Trajectory

Sds = Mapping[str, float]  # standard deviations, by their names in process.csv
Score = dict[str, np.ndarray]  # derivatives of a log-likelihood, by the Trajectory's array
SEXES = {"F": [0], "M": [1], "U": [0, 1]}
NO_PLACES, NO_NUMBERS = np.zeros(0, dtype=np.int64), np.zeros(0)


@dataclass(frozen=True)
class Frame:
    """The areas, survival years and age classes that a population is followed over."""

    areas: tuple[str, ...]
    years: range
    ages: np.ndarray

    def cells(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's area and year, from 0."""
        year = table["year"].to_numpy() - self.years[0]
        return pd.Index(self.areas).get_indexer(table["area"]), year


class Sets(NamedTuple):
    """Weighted sets of cells, for compiled code."""

    start: np.ndarray = NO_PLACES  # (sets + 1,) each one's first entry
    cell: np.ndarray = NO_PLACES
    share: np.ndarray = NO_NUMBERS

    @classmethod
    def of(cls, shares: np.ndarray) -> "Sets":
        """From (sets, 2 A)."""
        kind, cell = np.nonzero(shares)
        start = np.searchsorted(kind, np.arange(len(shares) + 1))
        return cls(start, cell.copy(), shares[kind, cell])


class Records(NamedTuple):
    """Rows that each lie somewhere in a set of sexes and age classes."""

    sets: np.ndarray  # (2 A, K) which cells each distinct set holds
    kind: np.ndarray  # (rows,) each row's set

    @classmethod
    def of(cls, table: pd.DataFrame, ages: np.ndarray) -> "Records":
        grouped = table.groupby(["sex", "youngest", "oldest"])
        sets = np.zeros((2, len(ages), grouped.ngroups))
        for kind, (sex, youngest, oldest) in enumerate(grouped.size().index):
            sets[SEXES[sex], :, kind] = (ages >= youngest) & (ages <= oldest)
        return cls(sets.reshape(2 * len(ages), -1), grouped.ngroup().to_numpy())

    def sums(self, by_cell: np.ndarray) -> np.ndarray:
        """(..., K) from (..., 2, A)."""
        summed = by_cell.reshape(-1, len(self.sets)) @ self.sets
        return summed.reshape(*by_cell.shape[:-2], -1)


class Slots(NamedTuple):
    """Where the compiled model keeps what a source needs."""

    at: Mapping[str, slice]  # in a row
    sd: Mapping[str, int]
    areas: int
    years: int

    def filed(self, area: np.ndarray, year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An order of rows by year and then area, and where each year and area starts in it."""
        slot = year * self.areas + area
        order = np.argsort(slot, kind="stable")
        return order, np.searchsorted(slot[order], np.arange((self.years + 1) * self.areas + 1))


@inline
def rows_of(start: Any, model: Any, g: int, t: int) -> tuple[int, int]:
    """The first of an area's rows in a year, and one past the last. An absent source has none."""
    if not len(start):
        return 0, 0
    slot = t * len(model.path.rows) + g
    return start[slot], start[slot + 1]


@inline
def bias_at(model: Any, place: int, g: int, t: int) -> Lanes:
    """A steady bias and a growing one. Both are 0; their scores test the source for conflict."""
    row = as_lanes(model.path.rows)[g]
    return row[place] + row[place + 1] * t


@inline
def bias_backward(model: Any, place: int, g: int, t: int, bar: Lanes) -> None:
    row_bar = as_lanes(model.bars.rows)[g]
    row_bar[place] += bar
    row_bar[place + 1] += bar * t


@inline
def variance_of(model: Any, sd: int) -> Lanes:
    """Never quite 0, since ``log_rising`` divides by it."""
    return as_lanes(model.path.sds)[sd] * as_lanes(model.path.sds)[sd] + 1e-14


def resized(sizes: np.ndarray, total: int | None, rng: np.random.Generator) -> np.ndarray:
    """Sample sizes as they are, or a new ``total`` in their expected shares."""
    if total is None:
        return sizes
    return rng.multinomial(total, sizes.ravel() / sizes.sum()).reshape(sizes.shape)


class Steady(NamedTuple):
    """A population that neither grows nor shrinks, by which to gauge what a sample can tell."""

    mortality: float  # the same at every age
    shares: np.ndarray  # (A,) of the living


class Source(ABC):
    """One table's component of the likelihood, given the population."""

    name: str  # of its table
    table: pd.DataFrame
    n_observations: int
    n_profiled: int = 0  # variances and the like, which count in K
    parameters: Sequence[str] = ()  # those that it needs fitted; a Trajectory carries them
    by_area: bool = False  # whether those are one for each area
    areas: np.ndarray  # (n,) of each observation
    times: np.ndarray  # (n,) its year, from 0
    extra: str = ""  # the name in process.csv of the SD of its overdispersion
    optional_extra: bool = False  # whether `overdispersion = false` removes that
    constant: float = 0.0  # of its log-likelihood

    @property
    def prior_sds(self) -> np.ndarray | None:
        """Of its parameters, unless they are selectivities."""
        return None

    @property
    def sd_names(self) -> list[str]:
        return [self.extra] * bool(self.extra)

    def evaluate(self, path: Trajectory) -> tuple[np.ndarray, Score]:
        """The log-likelihood, constants included, for each of any leading sets of parameters.

        Only models with no process variation ask for it.
        """
        raise NotImplementedError

    @abstractmethod
    def packed(self, slots: Slots) -> tuple:
        """The arrays of its compiled log-probability."""

    def dispersion(self, path: Trajectory) -> float:
        """Its scatter about a fit, as a multiple of the variance that sampling alone gives."""
        return float((self.residuals(path)["residual"] ** 2).mean())

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, "Source"]
    ) -> np.ndarray:
        """(areas, T) its information on the log of mortality, in the years about each."""
        return np.zeros((len(frame.areas), len(frame.years)))

    def ages_seen(self) -> pd.Series:
        """The youngest class of each record that bears on survival at its age."""
        return pd.Series([], dtype=float)

    @abstractmethod
    def simulate(
        self, path: Trajectory, rng: np.random.Generator, sds: Sds | None = None
    ) -> pd.DataFrame:
        """A new cleaned table, sampled as the real one was. SDs default to those fitted."""

    @abstractmethod
    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """Labelled rows with what was ``observed``, what is ``expected``, and the ``residual``."""


def fitted_by(sources: Iterable[Source], params: np.ndarray) -> dict[str, np.ndarray]:
    """Each source's own parameters, from (..., n) that hold them all in turn."""
    found, first = {}, 0
    for source in sources:
        found[source.name] = params[..., first : (first := first + len(source.parameters))]
    return found
