"""A carcass-and-count study with a known truth, from which new data can be drawn."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, quoted, suggestion
from mlsel.formulas.expressions import names_in
from mlsel.inference.replicates import Replicate, repeat, true_values, truths_of
from mlsel.kinds.population.choice import population_model
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.truth import TrueProcess, TruthKeys
from mlsel.kinds.population.paper.likelihood import CarcassCount, CarcassObjective
from mlsel.kinds.population.posterior.objectives import Formula
from mlsel.kinds.population.readers.counts import MEASURES
from mlsel.kinds.population.sources.source import Sds
from mlsel.kinds.population.sources.totals import Totals
from mlsel.runs.analysis import Analysis
from mlsel.simulation.truth import (
    TrueRate,
    TruthSource,
    keys_of_fit,
    read_truth,
    true_objective,
    true_params,
    with_true_formulas,
)
from mlsel.simulation.world import CHANGES, Sizes, World, generator
from mlsel.study.study import Study
from mlsel.study.toml import Origin, validate

from .as_study import study_keys
from .count_designs import recounted

_SIZED = ("carcasses", "fates", "standing_ages", "births", "recaptures", "recoveries")
_OF_COUNTS = ("counts", "count_cv")  # how many censuses are counted, and how precisely
_OTHER_RATES = [name for name, own in TruthKeys.model_fields.items() if own.annotation is TrueRate]
_WRITTEN = ("stages", "growth", "abundance", "fecundity", "causes", "seasons", "harvest")


@dataclass(frozen=True)
class Simulator(World):
    always_sized = ("carcasses",)

    study: Study
    keys: TruthKeys
    objective: CarcassObjective
    params: np.ndarray
    sds: Sds

    @classmethod
    def fitted(cls, analysis: Analysis, rank: int = 1) -> Self:
        (truth,) = truths_of(analysis.ranking.pool[0], analysis.ranked(rank))
        objective, params = truth.rebuilt(analysis.likelihood)
        assert isinstance(objective, CarcassObjective)
        counts, process = objective.likelihood.counts, None
        noise: Sds
        if isinstance(objective, Formula):
            noise, process = objective.approximated.sds, objective.approximated.process
        else:
            noise = counts.noise(objective.trajectory(0, params)) if counts else {}
        others = objective.likelihood.settings.other_rates
        keys = keys_of_fit(truth, others, objective.names, params) | {
            "count_sd": {
                name: own
                for name in (counts.names if counts else ())
                if (own := noise.get(f"{name} counts"))
            },
            "rho": {name: own for name in MEASURES if (own := noise.get(f"{name} rho"))},
            "extra_sd": {
                source.name: own
                for source in objective.likelihood.components
                if (own := noise.get(source.extra))
            },
            "process": process and process.model_dump(),
        }
        return cls.stated(analysis.study, keys)

    @classmethod
    def stated(cls, study: Study, truth: TruthSource) -> Self:
        given, origin = read_truth(truth)
        keys = validate(TruthKeys, given, origin)
        objective = _objective(study, keys, origin)
        if keys.process and not isinstance(objective, Formula):
            raise InputError(
                f"{origin.place('process')}: the study has no [process]. Add it there, or remove "
                "it here."
            )
        if keys.process and (idle := _idle_keys(keys.process, study)):
            warnings.warn(
                f"{origin.place('process')}: {listing(f'`{key}`' for key in idle)} had no effect, "
                "since the study has no such part. Add that part, or remove the key.",
                stacklevel=2,
            )
        params = true_params(objective.names, keys.coefficients, origin)
        with np.errstate(all="ignore"):
            path = objective.trajectory(0, params)
        sound = np.isfinite(path.deaths).all() and (path.counted[..., -1] > 1e-9).all()
        if not (
            sound or objective.likelihood.has_density or objective.likelihood.given is not None
        ):
            raise InputError(
                f"{origin.place('coefficients')}: with these the population dies out. Check their "
                "scale."
            )
        return cls(study, keys, objective, params, _stated_sds(objective, path, keys, origin))

    @property
    def data(self) -> CarcassCount:
        return self.objective.likelihood

    def _realised(
        self, seed: int, number: int
    ) -> tuple[Trajectory, Mapping[str, np.ndarray], np.random.Generator]:
        objective, params, rng = self.objective, self.params, generator(seed, number)
        if isinstance(objective, Formula):
            return *objective.realised(0, params, self.keys.process or TrueProcess(), rng), rng
        return objective.trajectory(0, params), objective.estimates(0, params[None]), rng

    def rates(self, seed: int = 0, number: int = 0) -> dict[str, pd.Series]:
        """The true quantities. With [process], each data set has its own year effects."""
        return true_values(self.data, self._realised(seed, number)[1])

    @property
    def sizes(self) -> Sizes:
        """The study's own carcasses, animal-years of fates, live animals and examined females."""
        parts = {
            source.table_name: source.n_observations
            for source in self.data.sources
            if not isinstance(source, Totals)
        }
        if (carcasses := self.study.tables.get("carcasses")) is not None:
            parts["carcasses"] = int(carcasses["n"].sum())
        return {name: parts[name] for name in _SIZED if name in parts}

    def tables(
        self, seed: int, number: int = 0, sizes: Sizes | None = None
    ) -> dict[str, pd.DataFrame]:
        if sizes and sizes.keys() & _OF_COUNTS:
            study = recounted(self.study, *map(sizes.get, _OF_COUNTS))
            others = {name: size for name, size in sizes.items() if name not in _OF_COUNTS}
            return Simulator.stated(study, self.keys.model_dump()).tables(seed, number, others)
        self.check_sizes(sizes or {}, 10**9)
        path, _, rng = self._realised(seed, number)
        return self.data.simulated(path, rng, self.sds, sizes)

    def as_study(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        return study_keys(self.study, tables)

    def true_tables(self, seed: int) -> dict[str, pd.DataFrame]:
        return {
            name: self.data.quantities()[name].rows.assign(truth=values.to_numpy())
            for name, values in self.rates(seed).items()
            if name.endswith(_WRITTEN)
        }

    def true_changes(self) -> tuple[pd.DataFrame, np.ndarray]:
        return self.data.quantities()[CHANGES].rows, self.rates()[CHANGES].to_numpy()

    def analysed(self, tables: Mapping[str, pd.DataFrame], multimodal: bool) -> Replicate:
        return repeat(self.study, tables, {CHANGES: self.rates()[CHANGES]}, multimodal)


def _idle_keys(truth: TrueProcess, study: Study) -> list[str]:
    settings = study.settings
    assert isinstance(settings, CarcassCountSettings)
    immigration = settings.movement and settings.movement.immigration
    needs = {
        "local_sd": len(settings.population.extent.area_names) > 1,
        "cause_year_sd": settings.causes,
        "timing_year_sd": settings.timing,
        "detection_year_sd": settings.recaptures,
        "reporting_year_sd": settings.recoveries,
        "fidelity_year_sd": settings.fidelity,
        "movement_rate": settings.movement,
        "immigration": immigration,
        "immigration_sd": immigration,
        "selectivity": settings.removals,
    }
    return [key for key, part in needs.items() if getattr(truth, key) and not part]


def _stated_sds(
    objective: CarcassObjective, path: Trajectory, keys: TruthKeys, origin: Origin
) -> Sds:
    counts = objective.likelihood.counts
    fitted = counts.noise(path) if counts else {}
    stated = {f"{name} counts": sd for name, sd in keys.count_sd.items()}
    stated |= {f"{name} rho": rho for name, rho in keys.rho.items()}
    for name in dict.fromkeys([*(counts.names if counts else ()), *keys.count_sd, *keys.rho]):
        if f"{name} counts" in fitted.keys() - stated.keys():
            raise InputError(
                f"{origin.place('count_sd')}: give the SD of the {name} counts, as "
                f"count_sd = {{ {name} = {fitted[f'{name} counts']:.2g} }}."
            )
        if name in {*keys.count_sd, *keys.rho} and f"{name} rho" not in fitted:
            raise InputError(
                f"{origin.name}: the study has no {name} counts. Remove them from `count_sd` and "
                "`rho`."
            )
    extras = {
        source.name: source.extra for source in objective.likelihood.components if source.extra
    }
    for name in keys.extra_sd.keys() - extras.keys():
        raise InputError(
            f"{origin.place('extra_sd')}: the study has no source {quoted(name)} with "
            f"overdispersion. {suggestion(name, extras)}"
        )
    return stated | {extras[name]: sd for name, sd in keys.extra_sd.items()}


def _objective(study: Study, keys: TruthKeys, origin: Origin) -> CarcassObjective:
    assert isinstance(study.settings, CarcassCountSettings)
    stated, others = keys.model_dump(), {k: k in study.settings.other_rates for k in _OTHER_RATES}
    given = with_true_formulas(study.settings, stated, others, origin)
    if "density" not in names_in(keys.formula, keys.fecundity.formula, keys.causes.formula):
        given["population"]["habitat"] = None
    settings = validate(type(study.settings), given, origin)
    likelihood = population_model(replace(study, settings=settings, origin=Origin(origin.name)))
    objective = true_objective(likelihood, stated, origin)
    assert isinstance(objective, CarcassObjective)
    return objective
