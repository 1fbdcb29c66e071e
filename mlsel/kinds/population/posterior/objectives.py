"""The state-space model as the engine sees it: a formula to simulate from, and a fit to report."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.fitting.protocol import Blank
from mlsel.formulas.structure import Structure
from mlsel.kinds.population.model.chance import Chance, WholeAnimals
from mlsel.kinds.population.model.formulas import OF_ROUTES, joined_columns
from mlsel.kinds.population.model.harvest import SELECTIVITY
from mlsel.kinds.population.model.movement import IMMIGRATION
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL
from mlsel.kinds.population.model.population import START
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_tables import BY_STAGE, RELATIVE, TYPICAL, RateTables
from mlsel.kinds.population.model.simulation import lived, with_year_effects
from mlsel.kinds.population.model.truth import TrueProcess
from mlsel.kinds.population.paper.likelihood import CarcassCount, CarcassObjective
from mlsel.kinds.population.paper.undetermined import unfixed_censuses, unfixed_years
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.population.sources.marks import Marks
from mlsel.kinds.population.sources.source import fitted_by

from .density import Density

_LASTING = {"curve": "curve", "tilt": START, "selectivity": SELECTIVITY}  # by their true keys
# Of the weight. Where no data fix a year's level, they cannot rule out a change in it either, so
# whether the models that allow one have more or less than half says nothing.
_MATERIAL = 0.1


class _OfEveryRate(CarcassObjective):
    """The other rates' coefficients stand before survival's. They are those of the first model."""

    def __init__(
        self,
        data: CarcassCount,
        density: Density,
        structure: Structure,
        groupings: np.ndarray,
        breaks: np.ndarray,
    ) -> None:
        rates = list(density.model.formulas.values())
        others = joined_columns(rates, structure, groupings[:1], breaks[:1])
        super().__init__(data, data.design(structure, groupings, breaks), others.names)
        self.density, self.model = density, density.model
        self.others = others.values[0]  # (areas, their blocks, coefficients)
        self.beyond = sorted(map(str, {*structure.terms} - {*data.survival_part(structure).terms}))

    def span(self, which: int) -> np.ndarray:
        return np.append(super().span(which), zlib.crc32(str(self.beyond).encode()) % 100_003)


class Fitted(_OfEveryRate):
    """Some fits together. Its parameters hold every effect; its coefficients come nearest them."""

    vaguest = {
        prefix + name: error
        for name, error in {"survival": 3.0, "stages": 3.0, "growth": 1.0, "abundance": 3.0}.items()
        for prefix in ("", TYPICAL)
    }
    no_profile = (
        "With [process], a model's coefficients come from a quadratic, so profile limits would "
        "only repeat the usual ones. Leave out --profile."
    )

    def __init__(self, fits: Fits, best: Scores) -> None:
        data, density = fits.marginal.data, fits.marginal.quadratic.density
        assert isinstance(density, Density)
        super().__init__(data, density, best.structure, best.groupings, best.breaks)
        self.fits = fits

    @abstractmethod
    def unpacked(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the named SDs of m sets of parameters."""

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        return self.density.tables(*self.unpacked(params))

    def trajectory(self, which: int, params: np.ndarray) -> Trajectory:
        return self.density.trajectory(*self.unpacked(params))

    def births_level(self, params: np.ndarray) -> np.ndarray:
        return np.exp(self.unpacked(params)[0][:, 0, self.model.parameters.at[BIRTHS_LEVEL]])

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        model, (rows, sds) = self.model, self.unpacked(params)
        predictor = model.survival_formula.values(rows, model.parameters.at)
        formula = self.layout.nearest(np.zeros(len(rows), dtype=int), predictor)
        sizes = np.log(self.density.totals(rows, sds)[:, : self.likelihood.n_sizes, 0])
        values = rows[..., model.parameters.others].reshape(len(rows), -1)
        others = (
            values @ np.linalg.pinv(self.others.reshape(values.shape[1], self.others.shape[2])).T
        )
        fitted = model.fitted(rows)
        of_sources = [
            fitted[s.name][..., 0] if s.by_area else fitted[s.name][:, 0] for s in model.sources
        ]
        return np.hstack([sizes, *of_sources, others, formula])

    def unseen(self, which: int) -> np.ndarray:
        return np.zeros((np.prod(self.model.parameters.shape), 0))

    @cached_property
    def unfixed_weight(self) -> np.ndarray:
        """(areas, T) of the fits in which nothing fixes each year's level."""
        data, fits = self.likelihood, self.fits
        found = np.zeros(data.fixed_years.shape)
        for number, own in enumerate(() if data.fixed_years.all() else fits.scores):
            _, grouping, position = fits.places[rows := fits.places[:, 0] == number].T
            design = data.design(own.structure, own.groupings[grouping], own.breaks[position])
            for which, weight in enumerate(fits.weights[rows]):
                found += weight * unfixed_years(design, which, data.fixed_years)
        return found

    @cached_property
    def _sizes(self) -> dict[str, int]:
        return {name: len(own.rows) for name, own in self.likelihood.quantities().items()}

    def unfixed(self, which: int) -> np.ndarray:
        return self.unfixed_weight > _MATERIAL

    def undetermined(
        self, which: int, params: np.ndarray, name: str, blank: Blank
    ) -> np.ndarray | bool:
        data, unfixed, plain = self.likelihood, self.unfixed(which), name.removeprefix(TYPICAL)
        if name == "changes":
            return super().undetermined(which, params, name, lambda own: blank(TYPICAL + own))
        if name == "abundance":
            index = data.counts and data.counts.is_index
            if self.model.relative or (index and data.before_format_4 and not self.model.removals):
                return True
            sized = data.counts.censused if data.counts else np.pad(~unfixed, ((0, 0), (0, 1)))
            return unfixed_censuses(unfixed, sized).ravel()
        if name == BY_STAGE:
            whole = np.broadcast_to(blank("abundance"), self._sizes["abundance"])
            return np.repeat(whole, self._sizes[name] // len(whole))
        if name == RELATIVE:
            first = np.arange(len(data.years) + 1) == np.zeros((len(data.areas), 1))
            return unfixed_censuses(unfixed, first).ravel()
        if name in (*OF_ROUTES, IMMIGRATION):
            return False
        size = self._sizes[name]
        marks = [own for own in self.model.sources if isinstance(own, Marks) and name in own.rates]
        if marks:
            unsearched = np.all([own.unsearched(name) for own in marks], axis=0)
            return np.repeat(unsearched, size // unfixed.size)
        if name == "cause_changes":
            ends = (unfixed | data.empty_years)[:, [0, -1]].any(axis=1)
            return np.repeat(ends, size // len(ends))
        return np.repeat(
            data.empty_years | (unfixed & (plain != "fecundity")), size // unfixed.size
        )


class Drawn(Fitted):
    """Its parameters are a draw's vector."""

    def unpacked(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.model.parameters.rows_of(params), self.model.parameters.sds_of(params)


class Approximated(Fitted):
    """Its parameters are the rows. The SDs stay at their means."""

    def __init__(self, mixture: Mixture, best: Scores) -> None:
        super().__init__(mixture.fits, best)
        self.mixture = mixture
        self.sds = dict(zip(self.model.parameters.sds, self._sds.tolist(), strict=True))

    @cached_property
    def _vector(self) -> np.ndarray:
        return np.tensordot(self.mixture.weights.sum(axis=1), self.mixture.marginal.points, 2)

    @property
    def _sds(self) -> np.ndarray:
        return self.model.parameters.sds_of(self._vector)

    def unpacked(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = params.reshape(*params.shape[:-1], *self.model.parameters.shape)
        return rows, np.tile(self._sds, (*params.shape[:-1], 1))

    @cached_property
    def process(self) -> TrueProcess:
        parameters, mean = self.model.parameters, self.mixture.mean[0]
        rates = dict[str, float]()
        if movement := self.model.movement:
            moved = self.estimates(0, self.mixture.mean.reshape(1, -1))[movement.table][0]
            rates = dict(zip(movement.quantities, moved.tolist(), strict=True))
        keys: dict[str, Any] = {
            k: min(sd, 5) for k, sd in self.sds.items() if k in TrueProcess.model_fields
        }
        keys |= {
            key: tuple(mean[parameters.at.get(name, slice(0))]) for key, name in _LASTING.items()
        }
        return TrueProcess(
            movement_rate=rates.get("rate"),
            immigration=rates.get("immigration"),
            year_correlation=float(parameters.correlation_of(self._vector)),
            year_df=parameters.process.freedom if parameters.has_tails else None,
            births_level=float(np.exp(mean[parameters.at[BIRTHS_LEVEL].start])),
            **keys,
        )

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        return self.likelihood.simulated(self.trajectory(which, params), rng, self.sds)


class Formula(_OfEveryRate):
    """Its parameters are the sizes and the coefficients. The random effects are drawn anew."""

    def __init__(
        self,
        data: CarcassCount,
        density: Density,
        structure: Structure,
        groupings: np.ndarray,
        breaks: np.ndarray,
        scores: Callable[[], Scores],
    ) -> None:
        super().__init__(data, density, structure, groupings, breaks)
        self.scores = scores

    @cached_property
    def approximated(self) -> Approximated:
        return Approximated(Mixture.of_one(scores := self.scores()), scores)

    def fitted(self, fit: pa.Table) -> np.ndarray:
        return self.approximated.coefficients(self.approximated.mixture.mean.reshape(1, -1))[0]

    def typical_rows(self, which: int, params: np.ndarray, truth: TrueProcess) -> np.ndarray:
        """(areas, row)"""
        layout, parameters = self.layout, self.model.parameters
        by_place = layout.columns.rows[self.design[which]][layout.columns.row]
        by_place = np.moveaxis(by_place[:, layout.models.unit[which]], 1, 0)
        rows, at = np.zeros(parameters.shape), parameters.at
        rows[:, : parameters.others.start] = (
            self.model.survival_formula.placed(by_place, layout.profiles) @ params[self.first :]
        )
        rows[:, parameters.others] = self.others @ params[len(self.likelihood.extras) : self.first]
        lasting = {name: getattr(truth, key) for key, name in _LASTING.items() if name in at}
        lasting[BIRTHS_LEVEL] = [np.log(truth.births_level)]
        if movement := self.model.movement:
            effects = movement.effects(truth.movement_rate, truth.immigration)
            lasting |= {name: [value] for name, value in effects.items()}
        for name, values in lasting.items():
            block = rows[:, at[name]]
            block[:, : len(values)] = values[: block.shape[1]]
        return rows

    def realised(
        self, which: int, params: np.ndarray, truth: TrueProcess, rng: np.random.Generator
    ) -> tuple[Trajectory, Mapping[str, np.ndarray]]:
        """A latent state with new year effects, and its true estimates."""
        data, model = self.likelihood, self.model
        rows = with_year_effects(model, self.typical_rows(which, params, truth), truth, rng)
        sizes = np.exp(params[: data.n_sizes]) if data.n_sizes else np.ones(len(rows))
        whole = model.parameters.shocks[-1]
        path = lived(model, rows, WholeAnimals(sizes, rng) if whole else Chance(sizes))
        path = replace(path, fitted=fitted_by(data.sources, params[data.n_sizes :]))
        tables = RateTables(model, data.stage_ages, rows, lambda: path)
        return path, {name: tables[name][None] for name in tables}

    def realise(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> tuple[Mapping[str, pd.DataFrame], Mapping[str, np.ndarray]]:
        path, truth = self.realised(which, params, self.approximated.process, rng)
        return self.likelihood.simulated(path, rng, self.approximated.sds), truth
