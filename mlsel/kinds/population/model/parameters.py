"""The model's parameters, as named blocks with their priors.

They are laid out in two ways. Each area has a *row*: the formula's values, the effects that all
areas share, and then the area's own. A *vector* holds each free number once, as a draw does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsel.formulas.orthonormal import orthonormal_basis
from mlsel.kinds.population.process_keys import PROCESS_SDS, Gamma, Process

from .arrays import NONE, Bases, Places

CURVE_TERMS, START_TERMS, AGE_YEAR_TERMS, SELECTIVITY_TERMS = 12, 8, 3, 6
FLAT = 1e4  # in place of the SD of a block whose prior is part of the likelihood


class Block(NamedTuple):
    name: str
    size: int
    sd: str | float | np.ndarray  # of its normal prior, or the name of that SD; 0 holds it at 0
    per_year: int = 0  # how many of its values each year has


def cosine_basis(positions: np.ndarray, count: int) -> np.ndarray:
    order = np.arange(1, count + 1)[:, None]
    return np.cos(np.pi * order * positions) / order


def selectivity_basis(n_ages: int) -> np.ndarray:
    """The first class by itself and a smooth curve; then the same again, between the sexes."""
    smooth = cosine_basis(np.sqrt(np.linspace(0, 1, n_ages)), SELECTIVITY_TERMS)
    by_age = np.vstack([np.arange(n_ages) == 0, smooth])
    return np.block([[by_age, by_age], [-by_age / 2, by_age / 2]])


def formula_bases(profiles: np.ndarray, varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal functions of sex and age, with a mean square of 1, that span the formulas'.

    First those whose coefficients can differ by area and year, from a constant; then the rest.
    """
    ordered = np.vstack([np.ones(profiles.shape[1]), profiles[varies], profiles[~varies]])
    basis = orthonormal_basis((ordered @ ordered.T)[None] / ordered.shape[1])[0].T @ ordered
    varying, lasting = np.split(basis, [1 + varies.sum()])
    return varying[varying.any(axis=1)], lasting[lasting.any(axis=1)]


def process_blocks(process: Process, years: int) -> dict[str, Block]:
    sizes = {"curve": CURVE_TERMS, "start": START_TERMS, "age_year": AGE_YEAR_TERMS * years}
    return {
        block: Block(
            block,
            size := sizes.get(block, years),
            key if process.sd(key) else 0.0,
            0 if block in ("curve", "start") else size // years,
        )
        for key, (block, _) in PROCESS_SDS.items()
    }


@dataclass(frozen=True, eq=False)
class Parameters:
    areas: int
    years: int
    bases: Bases
    shared_blocks: Sequence[Block]  # those that count in K come first, and `year` last
    own_blocks: Sequence[Block]  # the same; `shock` follows them, with the first size at its head
    sds: Mapping[str, float | Gamma]  # each as it is given, or its prior
    process: Process
    shocks: np.ndarray  # (T + 1,) which censuses have one
    other_formulas: Mapping[str, int]  # the sizes of the blocks that follow survival's formula

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each block stands in a row."""
        sizes = {
            "varying": self.years * len(self.bases.varying),
            "lasting": len(self.bases.lasting),
            **self.other_formulas,
        }
        sizes |= {block.name: block.size for block in (*self.shared_blocks, *self.own_blocks)}
        stops = np.cumsum(list(sizes.values())).tolist()
        return {
            name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, stops, strict=True)
        }

    @property
    def places(self) -> Places:
        return Places(*(self.at[name].start for name in Places._fields))

    @property
    def formula(self) -> slice:
        return slice(0, self.at["lasting"].stop + sum(self.other_formulas.values()))

    @property
    def others(self) -> slice:
        """Of the formula, what is not survival's own."""
        return slice(self.at["lasting"].stop, self.formula.stop)

    @property
    def shared(self) -> slice:
        return slice(self.formula.stop, self.at["year"].stop)

    @property
    def own(self) -> slice:
        return slice(self.shared.stop, self.at[self.own_blocks[-1].name].stop)

    @property
    def shape(self) -> tuple[int, int]:
        return self.areas, self.own.stop

    @cached_property
    def intercepts(self) -> np.ndarray:
        """(T,) where each year's constant stands in a row."""
        return np.arange(self.years) * len(self.bases.varying)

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
        given[self.at["shock"]] *= self.shocks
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
        return [name for name, own in self.sds.items() if isinstance(own, Gamma)]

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
        return np.where(self.source == NONE, 0.0, vectors[..., self.source])

    def sds_of(self, vectors: np.ndarray) -> np.ndarray:
        """(..., named SDs)"""
        given = [own.mean if isinstance(own, Gamma) else own for own in self.sds.values()]
        sds = np.tile(np.array(given, dtype=float), (*vectors.shape[:-1], 1))
        sds[..., [self.sd_slot[name] for name in self.fitted_sds]] = vectors[
            ..., self.scales["sds"]
        ]
        return sds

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
            priors = [own for own in self.sds.values() if isinstance(own, Gamma)]
            vector[self.scales["sds"]] = [own.mean for own in priors]
            vector[self.scales["tails"]] = 1
        vector[self.source[self.source != NONE]] = rows[self.source != NONE]
        return vector

    def placed(self, by_place: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        """(..., survival's formula, columns), from (..., columns, T) and (columns, 2 A)."""
        varying, lasting = (own @ profiles.T / profiles.shape[1] for own in self.bases[:2])
        by_year = np.swapaxes(by_place, -1, -2)
        products = (by_year[..., None, :] * varying).reshape(*by_year.shape[:-2], -1, len(profiles))
        return np.concatenate([products, by_year[..., :1, :] * lasting], axis=-2)

    def of_formula(self, rows: np.ndarray) -> np.ndarray:
        """(..., areas, T, 2, A) the formula's part of the predictor."""
        varying, lasting = self.bases[:2]
        by_year = rows[..., self.at["varying"]].reshape(-1, len(varying)) @ varying
        by_year = by_year.reshape(*rows.shape[:-1], self.years, -1)
        by_year += (rows[..., self.at["lasting"]] @ lasting)[..., None, :]
        return by_year.reshape(*by_year.shape[:-1], 2, -1)


def autoregressive_root(correlation: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """(..., T, T) from independent standard normals to an AR(1) series with these SDs (..., T)."""
    lag = np.subtract.outer(*[np.arange(sds.shape[-1])] * 2)
    rho = np.asarray(correlation)[..., None, None]
    innovation = np.where(np.arange(len(lag)) == 0, 1, np.sqrt(1 - rho**2))
    return np.asarray(sds[..., None] * rho ** lag.clip(0) * (lag >= 0) * innovation)
