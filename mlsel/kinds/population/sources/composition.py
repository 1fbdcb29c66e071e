"""Living animals that were classified. Each survey is a Dirichlet-multinomial over its classes."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, DirichletMultinomial, Records
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.classes import ClassOptions
from mlsel.kinds.population.readers.composition import CLASS, read_composition
from mlsel.kinds.population.readers.series import series_name
from mlsel.tables.ledger import Ledger

from .source import Cleaned, Conflict, Context, File, Reading, Source, years_since


class Composition(Source):
    """Classes may overlap, as "adults of unknown sex" does with cows. So they are sets of parts."""

    name, extra, optional_extra, at_a_census = "composition", "composition", True, True
    conflict = Conflict(
        "the classified animals have",
        "more young",
        "fewer young",
        "some classes are seen more often",
    )

    def __init__(self, table: pd.DataFrame, keys: ClassOptions, frame: Frame) -> None:
        self.table, place = table, [name for name in ("area", "year", "day") if name in table]
        samples, kinds = table.groupby(place), table.groupby(CLASS)
        self._cell = samples.ngroup().to_numpy(), kinds.ngroup().to_numpy()
        where, classes = (groups.size().reset_index() for groups in (samples, kinds))
        (self.areas, self.times), self._when = frame.locate(where), years_since(frame, where)
        self.covers = frame.classes.of_rows(classes)
        self._parts = frame.classes.parted_by(self.covers)
        sets = self.covers.reshape(len(classes), -1) @ self._parts.T
        tallies, self._listed = np.zeros((2, len(where), len(classes)))
        tallies[self._cell], self._listed[self._cell] = table["n"], 1
        self.observed, self.n_observations = Records(sets, tallies), int(table["n"].sum())
        # A bias is towards the youngest part or, if they are of an age, towards the males.
        youngest = np.tile(frame.ages, 2)[self._parts.argmax(axis=1)] - 0.1 * ~self._parts[
            :, : len(frame.ages)
        ].any(axis=1)
        self._favoured = youngest == youngest[sets.any(axis=0)].min()
        ends = int(frame.ages[0]), int(frame.ages[-1])
        named = {
            series_name(own.sex or "U", np.array(own.ages or ends), ends): name
            for name, own in keys.classes.items()
        }
        names = (series_name(sex, np.array(ages), ends) for sex, *ages in table[CLASS].to_numpy())
        self.labels = table[place].assign(**{"class": [named.get(name, name) for name in names]})

    @classmethod
    def read(cls, file: File, keys: ClassOptions, reading: Reading) -> Cleaned:
        return read_composition(file, keys, reading.extent, reading.classes)

    @classmethod
    def of(cls, keys: ClassOptions, context: Context) -> Self:
        return cls(context.tables[cls.name], keys, context.frame)

    def observe(self, path: Trajectory) -> DirichletMultinomial:
        alive = path.at(self.areas, self._when).alive
        animals = alive.reshape(*alive.shape[:-2], -1) @ (self._parts.T * 1.0)
        if self.name in path.biases:
            bias = path.biases[self.name][..., self.areas, self.times]
            animals = animals * np.exp(bias[..., None] * self._favoured)
        animals = animals * (self._listed @ self.observed.sets > 0) + TINY
        shares = animals / animals.sum(axis=-1, keepdims=True)
        sizes = self.observed.tallies.sum(axis=1)
        return DirichletMultinomial(sizes, shares, self.overdispersion(path))

    def _recorded_as(self) -> np.ndarray:
        """(samples, parts, classes) the chance that an animal of a part goes into each class.

        A class that holds others takes as many animals as it did, at random from its parts.
        """
        sets, tallies = self.observed
        holds = (sets * 1.0 @ sets.T == sets.sum(axis=1)) & ~np.eye(len(sets), dtype=bool)
        wide = self._listed @ holds.T > 0
        within = tallies + tallies @ holds.T
        taken = np.where(wide, tallies / np.maximum(within, 1), 0)[:, None] * sets.T
        narrow = (self._listed * ~wide)[:, None] * sets.T
        rest = (1 - taken.sum(axis=2, keepdims=True)).clip(0)
        chances = (
            taken
            + narrow * rest / np.maximum(narrow.sum(axis=2, keepdims=True), 1)
            + TINY * sets.T * self._listed[:, None]
        )
        return np.asarray(chances / (chances.sum(axis=2, keepdims=True) + TINY**2))

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        drawn = self.observe(path)
        by_part = DirichletMultinomial(
            drawn.sizes.astype(np.int64), drawn.shares, drawn.overdispersion
        ).draw(rng)
        tallies = rng.multinomial(by_part, self._recorded_as()).sum(axis=1)
        return self.table.assign(n=tallies[self._cell])

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        shares, tallies = path.over_draws(self.observe(path).shares), self.observed.tallies
        chances = np.einsum("sp,spc->sc", shares, self._recorded_as())[self._cell]
        observed, size = tallies[self._cell], tallies.sum(axis=1)[self._cell[0]]
        residual = (observed - size * chances) / np.sqrt(size * chances * (1 - chances) + TINY)
        return self.labels.assign(observed=observed, expected=size * chances, residual=residual)

    def dispersion(self, path: Trajectory) -> float:
        return float((self.residuals(path)["residual"] ** 2).mean())

    def ages_seen(self) -> pd.Series:
        """Between two censuses, a class has had its own deaths."""
        return self.table["youngest"][self.table.get("day", 0 * self.table["n"]) != 0]

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        return f"the classes of {self.n_observations:,} animals in {len(self.areas):,} surveys"
