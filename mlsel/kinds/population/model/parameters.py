"""The model's parameters, as named blocks with their priors.

They are laid out in two ways. Each area has a *row*: the formula's values, the effects that all
areas share, and then the area's own. A *vector* holds each free number once, as a draw does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .process_keys import Gamma, Process

NONE = -1  # in place of a position
FLAT = 1e4  # in place of the SD of a block whose prior is part of the likelihood
# The blocks that the search treats apart from the others.
YEAR, LOCAL, SHOCK, BIRTHS_LEVEL = "year", "local", "shock", "births_level"


class Block(NamedTuple):
    name: str
    size: int
    sd: str | float | np.ndarray  # of its normal prior, or the name of that SD; 0 holds it at 0
    per_year: int = 0  # how many of its values each year has


@dataclass(frozen=True, eq=False)
class Parameters:
    areas: int
    years: int
    formula_blocks: Mapping[str, int]  # their sizes; survival's two come first
    shared_blocks: Sequence[Block]  # those that count in K, then BIRTHS_LEVEL, and YEAR last
    own_blocks: Sequence[
        Block
    ]  # those that count in K, then SHOCK, with the first size at its head
    sds: Mapping[str, float | Gamma]  # each as it is given, or its prior
    process: Process
    shocks: np.ndarray  # which are free: the first size, and then each census's for each group

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each block stands in a row."""
        blocks = (*self.shared_blocks, *self.own_blocks)
        sizes = {**self.formula_blocks, **{block.name: block.size for block in blocks}}
        stops = np.cumsum(list(sizes.values())).tolist()
        return {
            name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)
        }

    @property
    def formula(self) -> slice:
        return slice(0, sum(self.formula_blocks.values()))

    @property
    def others(self) -> slice:
        """Of the formula, what is not survival's own."""
        return slice(self.at["lasting"].stop, self.formula.stop)

    @property
    def shared(self) -> slice:
        return slice(self.formula.stop, self.at[YEAR].stop)

    @property
    def own(self) -> slice:
        return slice(self.shared.stop, self.at[self.own_blocks[-1].name].stop)

    @property
    def shape(self) -> tuple[int, int]:
        return self.areas, self.own.stop

    @cached_property
    def sd_slot(self) -> dict[str, int]:
        return {name: slot for slot, name in enumerate(self.sds)}

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(row,) each value's named SD or NONE, its given SD otherwise, and its year."""
        slot, given = np.full(self.shape[1], NONE), np.zeros(self.shape[1])
        year = np.full(self.shape[1], self.years + 1)
        for name, size, sd, per_year in (*self.shared_blocks, *self.own_blocks):
            if isinstance(sd, str):
                slot[self.at[name]] = self.sd_slot[sd]
            else:
                given[self.at[name]] = sd
            if per_year:
                year[self.at[name]] = np.arange(size) // per_year
        given[self.at[SHOCK]] *= self.shocks
        return slot, given, year

    def prior_sd(self, sds: np.ndarray) -> np.ndarray:
        """(row,) of each effect, at these named SDs; 0 for the formula."""
        slot, given, _ = self._columns
        return np.where(slot == NONE, given, sds[slot])

    @cached_property
    def source(self) -> np.ndarray:
        """(areas, row) each value's place in the vector, or NONE if it is held at 0.

        The areas' own effects come first, then the shared ones, each in order of time.
        """
        slot, given, year = self._columns
        source, first = np.full(self.shape, NONE), 0
        for part, copies in ((self.own, self.areas), (self.shared, 1)):
            free = part.start + np.flatnonzero((slot[part] != NONE) | (given[part] > 0))
            free = free[np.argsort(year[free], kind="stable")]
            source[:, free] = first + np.arange(copies * len(free)).reshape(copies, -1)
            first += copies * len(free)
        first += len(self.fitted_sds) + self.fits_correlation + self.years * self.has_tails
        source[:, self.formula] = first + np.arange(source[:, self.formula].size).reshape(
            self.areas, -1
        )
        return source

    @cached_property
    def effect_columns(self) -> np.ndarray:
        """(effects,) the column of a row that each effect of the vector fills."""
        area, column = np.nonzero(self.source[:, self.formula.stop :] != NONE)
        column = column + self.formula.stop
        return column[np.unique(self.source[area, column], return_index=True)[1]]

    @property
    def n_effects(self) -> int:
        return len(self.effect_columns)

    @property
    def effect_sds(self) -> np.ndarray:
        """(effects,) each one's named SD, or NONE."""
        return np.asarray(self._columns[0][self.effect_columns])

    @cached_property
    def fitted_sds(self) -> list[str]:
        return [name for name, sd in self.sds.items() if isinstance(sd, Gamma)]

    @property
    def fits_correlation(self) -> bool:
        return self.process.correlation == "fit" and bool(self.process.year_sd)

    @property
    def has_tails(self) -> bool:
        return bool(np.isfinite(self.process.freedom) and self.process.year_sd)

    @cached_property
    def scales(self) -> dict[str, slice]:
        """Where the fitted SDs, the correlation and the years' variances stand in the vector."""
        stops = self.n_effects + np.cumsum(
            [0, len(self.fitted_sds), self.fits_correlation, self.years * self.has_tails]
        )
        return {
            name: slice(*stops[i : i + 2].tolist())
            for i, name in enumerate(("sds", "correlation", "tails"))
        }

    @property
    def size(self) -> int:
        return int(self.source[-1, self.formula.stop - 1]) + 1

    @property
    def labels(self) -> list[str]:
        """Of the vector, so that stored draws are joined to it by name."""
        labels = np.empty(self.size, dtype=object)
        for name, place in self.at.items():
            apart = not self.shared.start <= place.start < self.shared.stop
            for area, i in np.argwhere(self.source[: self.areas if apart else 1, place] != NONE):
                labels[self.source[area, place.start + i]] = f"{name}[{f'{area}, ' * apart}{i}]"
        labels[self.scales["sds"]] = self.fitted_sds
        labels[self.scales["correlation"]] = "year_correlation"
        labels[self.scales["tails"]] = [f"tails[{t}]" for t in range(self.years * self.has_tails)]
        return list(labels)

    def rows_of(self, vectors: np.ndarray) -> np.ndarray:
        """(..., areas, row)"""
        zero = np.zeros((*vectors.shape[:-1], 1))  # last, where NONE points
        return np.concatenate([vectors, zero], axis=-1).take(self.source, axis=-1)

    @cached_property
    def sd_source(self) -> np.ndarray:
        """(named SDs,) each one's place in the vector, or NONE if it is given."""
        fitted = np.array([isinstance(sd, Gamma) for sd in self.sds.values()])
        return np.where(fitted, self.n_effects + fitted.cumsum() - 1, NONE)

    def sds_of(self, vectors: np.ndarray) -> np.ndarray:
        """(..., named SDs)"""
        given = [0.0 if isinstance(sd, Gamma) else sd for sd in self.sds.values()]
        return np.where(self.sd_source == NONE, given, vectors[..., self.sd_source])

    def block_of(self, vectors: np.ndarray, name: str) -> np.ndarray:
        """(..., areas, values). Whole rows of every draw would be a large run's peak memory."""
        places = self.source[:, self.at[name]]
        return np.where(places == NONE, 0.0, vectors[..., places])

    def correlation_of(self, vectors: np.ndarray) -> np.ndarray:
        if self.fits_correlation:
            return vectors[..., self.scales["correlation"].start]
        given = self.process.correlation
        return np.full(vectors.shape[:-1], 0.0 if given == "fit" else given)

    def year_sds_of(self, vectors: np.ndarray) -> np.ndarray:
        """(..., T) given each year's multiple of the variance, the year effects are normal."""
        tails = vectors[..., self.scales["tails"]] if self.has_tails else np.ones(self.years)
        return self.sds_of(vectors)[..., [self.sd_slot["year_sd"]]] * np.sqrt(tails)

    def vector_of(self, rows: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """With the scales of another vector, or at the middle of their priors."""
        vector = np.zeros(self.size) if like is None else like.copy()
        if like is None:
            priors = [sd for sd in self.sds.values() if isinstance(sd, Gamma)]
            vector[self.scales["sds"]] = [prior.mean for prior in priors]
            vector[self.scales["tails"]] = 1
        vector[self.source[self.source != NONE]] = rows[self.source != NONE]
        return vector


def autoregressive_root(correlation: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """(..., T, T) from independent standard normals to an AR(1) series with these SDs (..., T)."""
    lag = np.subtract.outer(*[np.arange(sds.shape[-1])] * 2)
    rho = np.asarray(correlation)[..., None, None]
    innovation = np.where(np.arange(len(lag)) == 0, 1, np.sqrt(1 - rho**2))
    return np.asarray(sds[..., None] * rho ** lag.clip(0) * (lag >= 0) * innovation)
