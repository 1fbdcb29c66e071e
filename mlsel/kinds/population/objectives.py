"""The state-space model as the engine sees it: a formula to simulate from, and a fit to report."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.fitting.protocol import Blank

from .likelihood import CarcassObjective
from .model.animals import lived, with_year_effects
from .model.joint import Model
from .model.life_cycle import Trajectory
from .search.fits import Fits
from .search.mixture import Mixture
from .search.scores import Scores
from .sources.source import fitted_by
from .truth import TrueProcess
from .undetermined import unfixed_censuses, unfixed_years

TYPICAL = "typical_"
# Of the weight. Where no data fix a year's level, they cannot rule out a change in it either, so
# whether the models that allow one have more or less than half says nothing.
_MATERIAL = 0.1
_YEARLY = ("survival", "stages", "growth")
RATES = (*_YEARLY, "changes", *(TYPICAL + name for name in _YEARLY))


class _Tables(Mapping[str, np.ndarray]):
    """Every quantity of m sets of rows, each worked out only if it is asked for."""

    def __init__(
        self,
        model: Model,
        stages: np.ndarray,
        rows: np.ndarray,
        abundance: Callable[[], np.ndarray],
    ) -> None:
        self.model, self.stages, self.rows, self.abundance = model, stages, rows, abundance
        self.names = [*RATES, *["abundance"] * bool(model.counts)]
        self.found: dict[str, np.ndarray] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> np.ndarray:
        count, typical = len(self.rows), name.startswith(TYPICAL)
        if name in self.found or name not in self.names:
            pass
        elif name == "abundance":
            self.found[name] = self.abundance().reshape(count, -1)
        elif name == "changes":
            stages = self[TYPICAL + "stages"].reshape(*self.rows.shape[:2], -1, self.stages.size)
            self.found[name] = (stages[:, :, -1] - stages[:, :, 0]).reshape(count, -1)
        else:
            rates = self.model.rates(self.rows, self.stages, typical, name.endswith("survival"))
            self.found |= {TYPICAL * typical + own: values for own, values in rates.items()}
        return self.found[name]


class Fitted(CarcassObjective):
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
        data = fits.marginal.data
        super().__init__(data, data.design(best.structure, best.groupings, best.breaks))
        self.fits, self.model = fits, fits.marginal.quadratic.model

    @abstractmethod
    def unpacked(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the named SDs of m sets of parameters."""

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        rows, sds = self.unpacked(params)
        return _Tables(
            self.model,
            self.likelihood.stage_classes,
            rows,
            lambda: self.model.projected(rows, sds, "total")[0].mT,
        )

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
        return np.hstack([sizes, *model.fitted(rows).values(), formula])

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

    def unfixed(self, which: int) -> np.ndarray:
        return self.unfixed_weight > _MATERIAL

    def undetermined(
        self, which: int, params: np.ndarray, name: str, blank: Blank
    ) -> np.ndarray | bool:
        data, unfixed, plain = self.likelihood, self.unfixed(which), name.removeprefix(TYPICAL)
        if name == "changes":
            return super().undetermined(which, params, name, lambda own: blank(TYPICAL + own))
        if name == "abundance":
            sized = data.counts.censused if data.counts else np.pad(~unfixed, ((0, 0), (0, 1)))
            return unfixed_censuses(unfixed, sized).ravel()
        each = {"survival": 2 * len(data.ages), "stages": 2 * len(data.stages), "growth": 1}
        return np.repeat(unfixed | data.empty_years, each[plain])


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
        return TrueProcess(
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


class Formula(CarcassObjective):
    """Its parameters are the sizes and the coefficients. The random effects are drawn anew."""

    def __init__(self, model: Model, fixed: CarcassObjective, scores: Callable[[], Scores]) -> None:
        super().__init__(fixed.likelihood, fixed.layout)
        self.model, self.scores = model, scores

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
        rows[:, parameters.formula] = (
            parameters.placed(by_place, layout.profiles) @ params[self.first :]
        )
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
        return path, _Tables(model, data.stage_classes, rows[None], lambda: path.counted[..., -1])

    def realise(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> tuple[Mapping[str, pd.DataFrame], Mapping[str, np.ndarray]]:
        path, truth = self.realised(which, params, self.approximated.process, rng)
        return self.likelihood.simulated(path, rng, self.approximated.sds), truth
