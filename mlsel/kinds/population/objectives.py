"""The state-space model as the engine sees it: a formula to simulate from, and a fit to report."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.fitting.protocol import Blank
from mlsel.formulas.structure import Structure

from .likelihood import CarcassCount, CarcassObjective
from .model.animals import lived, with_year_effects
from .model.joint import Model
from .model.life_cycle import Trajectory
from .other_rates import joined_columns
from .rate_tables import TYPICAL, Latent, RateTables
from .search.fits import Fits
from .search.mixture import Mixture
from .search.scores import Scores
from .sources.marks import Marks
from .sources.source import fitted_by
from .truth import TrueProcess
from .undetermined import unfixed_censuses, unfixed_years

# Of the weight. Where no data fix a year's level, they cannot rule out a change in it either, so
# whether the models that allow one have more or less than half says nothing.
_MATERIAL = 0.1


class _OfEveryRate(CarcassObjective):
    """The other rates' coefficients stand before survival's. They are those of the first model."""

    def __init__(
        self,
        data: CarcassCount,
        model: Model,
        structure: Structure,
        groupings: np.ndarray,
        breaks: np.ndarray,
    ) -> None:
        rates = list(model.explanations.rates.values())
        others = joined_columns(rates, structure, groupings[:1], breaks[:1])
        super().__init__(data, data.design(structure, groupings, breaks), others.names)
        self.model, self.others = model, others.values[0]  # (areas, their blocks, coefficients)
        self.beyond = sorted(map(str, {*structure.terms} - {*data.own_part(structure).terms}))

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
        data, model = fits.marginal.data, fits.marginal.quadratic.model
        super().__init__(data, model, best.structure, best.groupings, best.breaks)
        self.fits = fits

    @abstractmethod
    def unpacked(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the named SDs of m sets of parameters."""

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        rows, sds = self.unpacked(params)
        latent = Latent.projected(self.model, rows, sds)
        return RateTables(self.model, self.likelihood.stage_classes, rows, latent)

    def trajectory(self, which: int, params: np.ndarray) -> Trajectory:
        path = self.model.trajectory(*self.unpacked(np.atleast_2d(params)))
        return path if params.ndim > 1 else path.mean()

    def births_level(self, params: np.ndarray) -> np.ndarray:
        return np.exp(self.unpacked(params)[0][:, 0, self.model.parameters.at["births_level"]])

    def coefficients(self, params: np.ndarray) -> np.ndarray:
        model, (rows, sds) = self.model, self.unpacked(params)
        predictor = model.parameters.of_formula(rows)
        formula = self.layout.nearest(np.zeros(len(rows), dtype=int), predictor)
        sizes = np.log(model.projected(rows, sds, "total")[0][:, 0, : self.likelihood.n_sizes])
        values = rows[..., model.parameters.others].reshape(len(rows), -1)
        others = (
            values @ np.linalg.pinv(self.others.reshape(values.shape[1], self.others.shape[2])).T
        )
        return np.hstack([sizes, *model.fitted(rows).values(), others, formula])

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
            if data.counts and data.counts.is_index and not self.model.removals:
                return True
            sized = data.counts.censused if data.counts else np.pad(~unfixed, ((0, 0), (0, 1)))
            return unfixed_censuses(unfixed, sized).ravel()
        if name == "movement":
            return False
        size = self._sizes[name]
        for marks in self.model.sources:
            if isinstance(marks, Marks) and marks.rate.name == name:
                return np.repeat(marks.unsearched, size // unfixed.size)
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
        rows = params.reshape(len(params), *self.model.parameters.shape)
        return rows, np.tile(self._sds, (len(rows), 1))

    @cached_property
    def process(self) -> TrueProcess:
        parameters, mean = self.model.parameters, self.mixture.mean[0]
        rates = dict[str, float]()
        if dispersal := self.model.explanations.dispersal:
            moved = self.estimates(0, self.mixture.mean.reshape(1, -1))["movement"][0]
            rates = dict(zip(dispersal.quantities, moved.tolist(), strict=True))
        return TrueProcess(
            movement_rate=rates.get("rate"),
            immigration=rates.get("immigration"),
            **{
                name: min(self.sds[name], 5)
                for name in self.sds
                if name in TrueProcess.model_fields
            },
            year_correlation=float(parameters.correlation_of(self._vector)),
            year_df=parameters.process.freedom if parameters.has_tails else None,
            births_level=float(np.exp(mean[parameters.at["births_level"].start])),
            curve=tuple(mean[parameters.at["curve"]]),
            tilt=tuple(mean[parameters.at["start"]]),
            selectivity=tuple(mean[parameters.at["selectivity"]]),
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
        model: Model,
        structure: Structure,
        groupings: np.ndarray,
        breaks: np.ndarray,
        scores: Callable[[], Scores],
    ) -> None:
        super().__init__(data, model, structure, groupings, breaks)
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
            parameters.placed(by_place, layout.profiles) @ params[self.first :]
        )
        rows[:, parameters.others] = self.others @ params[len(self.likelihood.extras) : self.first]
        if dispersal := self.model.explanations.dispersal:
            effects = dispersal.effects(truth.movement_rate, truth.immigration)
            rows[:, at["movement"]], rows[:, at["immigration"]] = effects
        rows[:, at["births_level"]] = np.log(truth.births_level)
        for name, given in (
            ("curve", truth.curve),
            ("start", truth.tilt),
            ("selectivity", truth.selectivity),
        ):
            block = rows[:, at[name]]
            block[:, : len(given)] = given[: block.shape[1]]
        return rows

    def realised(
        self, which: int, params: np.ndarray, truth: TrueProcess, rng: np.random.Generator
    ) -> tuple[Trajectory, Mapping[str, np.ndarray]]:
        """A latent state with new year effects, and its true estimates."""
        data, model = self.likelihood, self.model
        rows = with_year_effects(model, self.typical_rows(which, params, truth), truth, rng)
        log_sizes = params[: data.n_sizes] if data.n_sizes else np.zeros(len(rows))
        path = lived(model, rows, log_sizes, fitted_by(data.sources, params[data.n_sizes :]), rng)
        return path, RateTables(model, data.stage_classes, rows[None], Latent.of(path))

    def realise(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> tuple[Mapping[str, pd.DataFrame], Mapping[str, np.ndarray]]:
        path, truth = self.realised(which, params, self.approximated.process, rng)
        return self.likelihood.simulated(path, rng, self.approximated.sds), truth
