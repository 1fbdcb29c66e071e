"""A study of marked animals with a known truth, from which new data can be drawn."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.errors import InputError, MlselError, quoted
from mlsel.fitting.protocol import Quantity
from mlsel.inference.average import Estimates
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.replicates import Replicate, choices, truths_of
from mlsel.runs.analysis import Analysis
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan
from mlsel.simulation.truth import (
    TrueModel,
    TrueRate,
    TruthSource,
    keys_of_fit,
    read_truth,
    true_objective,
    true_params,
    with_true_formulas,
)
from mlsel.simulation.world import CHANGES, Sizes, World, generator, simulated_title
from mlsel.study.study import Study
from mlsel.study.toml import Origin, validate
from mlsel.tables.extent import ONLY_AREA

from .keys import COVARIATES, OBSERVED_BY, RecaptureSettings
from .likelihood import Recapture
from .objective import MarkObjective
from .paths import DETECTION, SURVIVAL
from .rates import Predictions
from .readers.releases import FOUND_DEAD
from .samples import Sample
from .tracks import Tracks
from .writing import as_histories

_MOST_MARKED = 10**6  # each is given a history of its own
_TIMES = ("year", "occasion")


class MarkTruth(TrueModel):
    detection: TrueRate = TrueRate()
    reporting: TrueRate = TrueRate()
    fidelity: TrueRate = TrueRate()
    transitions: TrueRate = TrueRate()
    movement: TrueRate = TrueRate()


_OTHER_RATES = [name for name in MarkTruth.model_fields if name not in TrueModel.model_fields]


@dataclass(frozen=True)
class MarkSimulator(World):
    study: Study
    keys: MarkTruth
    data: Recapture  # with the true formulas
    objective: MarkObjective
    params: np.ndarray

    @classmethod
    def fitted(cls, analysis: Analysis, rank: int = 1) -> Self:
        (truth,) = truths_of(analysis.ranking.pool[0], analysis.ranked(rank))
        objective, params = truth.rebuilt(analysis.likelihood)
        others = [name for name in _settings(analysis.study).rates if name != SURVIVAL]
        return cls.stated(analysis.study, keys_of_fit(truth, others, objective.names, params))

    @classmethod
    def stated(cls, study: Study, truth: TruthSource) -> Self:
        given, origin = read_truth(truth)
        keys, held = validate(MarkTruth, given, origin), _settings(study).rates
        stated, others = keys.model_dump(), {name: name in held for name in _OTHER_RATES}
        given = with_true_formulas(study.settings, stated, others, origin)
        settings = validate(RecaptureSettings, given, origin)
        _check_variables(study, settings, origin)
        used = {name for own in settings.rates.values() for name in own.variables}
        predict = {name: own for name, own in settings.predict.items() if name in used}
        settings = settings.model_copy(update={"predict": predict})
        data = Recapture(replace(study, settings=settings, origin=Origin(origin.name)))
        objective = true_objective(data, stated, origin)
        assert isinstance(objective, MarkObjective)
        params = true_params(objective.names, keys.coefficients, origin)
        return cls(study, keys, data, objective, params)

    @property
    def sizes(self) -> Sizes:
        """The animals that were marked; or, in an m-array, its releases."""
        return {k: int(rows["n"][rows["new"] != 0].sum()) for k, rows in self.data.tables.items()}

    def tables(
        self, seed: int, number: int = 0, sizes: Sizes | None = None
    ) -> dict[str, pd.DataFrame]:
        objective, rng = self.objective, generator(seed, number)
        if sizes:
            self._check_sizes(sizes)
            samples = [
                _resized(own, sizes[own.name], rng) if own.name in sizes else own
                for own in objective.tracks.samples
            ]
            # A likelihood of the new sample could lack a year or a level, and so a coefficient.
            objective = copy(objective)
            objective.tracks = Tracks(samples, objective.tracks.design)
        return dict(objective.simulate(0, self.params, rng))

    def _check_sizes(self, sizes: Sizes) -> None:
        if foreign := sizes.keys() - OBSERVED_BY.keys():
            raise InputError(
                f"A study of marked animals alone has no {min(foreign).replace('_', ' ')}. Give "
                f"the number that are marked, as --{next(iter(self.sizes))} 500."
            )
        if (
            "recoveries" in sizes.keys() - self.sizes.keys()
            and self.data.tracks.samples[0].is_joint
        ):
            raise InputError(
                "The animals that are found dead are those of [recaptures]. Give their number as "
                "--recaptures."
            )
        self.check_sizes(sizes, _MOST_MARKED)

    def as_study(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        settings = _settings(self.study)
        keys = settings.model_dump(mode="json", exclude_defaults=True, exclude={*OBSERVED_BY})
        for sample in self.data.tracks.samples:
            own, options = replace(sample, table=tables[sample.name]), settings.marks[sample.name]
            rows, section = as_histories(own, options, settings.states, self.data.areas)
            keys[sample.name] = section | {"data": rows}
        if settings.listed_areas:
            keys[next(iter(self.sizes))]["areas"] = list(settings.listed_areas)
        if yearly := [self.study.tables[name] for name in COVARIATES if name in self.study.tables]:
            indexed = (own.set_index(["area", "year"]) for own in yearly)
            rows = reduce(pd.DataFrame.combine_first, indexed).reset_index()
            rows = rows.drop(columns=["area"] * (self.data.areas == (ONLY_AREA,)))
            keys["covariates"] = {"data": rows}
        first = {name: keys[name] for name in ("likelihood", *self.sizes)}
        return {"title": ""} | first | keys | {"title": simulated_title(self.study)}

    def _true(self, rows: Predictions) -> np.ndarray:
        """Even where the data could not tell the rate from another."""
        objective, name = self.objective, rows.rate.name
        design = objective.designs[name]
        matrix = rows.matrix(design.columns, design.times[0], objective.groupings[0])
        return np.asarray(rows.rates(self.params[None, objective.positions[name]] @ matrix.T)[0])

    def true_tables(self, seed: int) -> dict[str, pd.DataFrame]:
        asked = self.data.predictions
        return {name: own.labels.assign(truth=self._true(own)) for name, own in asked.items()}

    @cached_property
    def _reported(self) -> pd.DataFrame:
        """The rows of survival that the study's own search gives."""
        return Recapture(self.study).predictions[SURVIVAL].labels

    @cached_property
    def _ends(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The first and last row of each class that the search or the truth tells apart."""
        true = self.data.predictions[SURVIVAL].labels
        others = true[["area", "year", *(name for name in true if name not in self._reported)]]
        rows = self._reported.merge(others.drop_duplicates())
        times = [name for name in _TIMES if name in rows]
        series = rows.groupby([name for name in rows if name not in times], sort=False).ngroup()
        rows = rows.assign(series=series).sort_values(["series", *times])
        first, last = (
            rows.drop_duplicates("series", keep=end).drop(columns="series").reset_index(drop=True)
            for end in ("first", "last")
        )
        return first, last

    def true_changes(self) -> tuple[pd.DataFrame, np.ndarray]:
        first, last = (self._true(Predictions(self.data.rates[SURVIVAL], e)) for e in self._ends)
        return self._ends[0].drop(columns=list(_TIMES), errors="ignore"), last - first

    def analysed(self, tables: Mapping[str, pd.DataFrame], multimodal: bool) -> Replicate:
        reported, settings = self._reported, _settings(self.study)
        # A covariate is reported at its mean, which must not move with the size of the sample.
        held = {
            name: tuple(reported[name].unique().tolist())
            for name in reported.select_dtypes("number")
            if name in self.data.tracks.covariates
        }
        settings = settings.model_copy(update={"predict": held | settings.predict})
        try:
            study = replace(self.study, settings=settings, tables={**self.study.tables, **tables})
            plan = Plan.of(study)
            ranking, rows = select(plan, multimodal), plan.likelihood.quantities()[SURVIVAL].rows
            places = rows.assign(place=np.arange(len(rows)))
            first, last = (
                end.merge(places, "left", list(rows))["place"].fillna(-1).to_numpy(int)
                for end in self._ends
            )

            def changes(model: FittedModel, params: np.ndarray) -> dict[str, np.ndarray]:
                rates = model.estimates(params)[SURVIVAL]
                lacking = (first < 0) | (last < 0)
                return {CHANGES: np.where(lacking, np.nan, rates[:, last] - rates[:, first])}

            asked = {CHANGES: Quantity(self._ends[0], "identity", limits=(-1, 1))}
            found = Estimates.of(ranking, asked, changes).columns(CHANGES)
            return Replicate({CHANGES: found}, list(choices(ranking)))
        except MlselError as error:
            return Replicate({}, [], error=str(error))


def _settings(study: Study) -> RecaptureSettings:
    assert isinstance(study.settings, RecaptureSettings)
    return study.settings


def _check_variables(study: Study, true: RecaptureSettings, origin: Origin) -> None:
    """The cleaned tables hold only what the study's own formulas use."""
    marks = [study.tables[name] for name in true.marks if len(study.tables[name])]
    known = {name for rows in marks for name in rows}
    known -= {"sex"} if all((rows["sex"] == "U").all() for rows in marks) else set()
    known |= {"age"} if all((rows["youngest"] >= 0).all() for rows in marks) else set()
    for rate, keys in true.rates.items():
        yearly = study.tables.get(COVARIATES[rate == DETECTION], ())
        for name in sorted(set(keys.variables) - {*known, *yearly, *true.built_in(rate)}):
            raise InputError(
                f"{origin.place('formula' if rate == SURVIVAL else rate)}: the study has no "
                f"{quoted(name)} for this rate. Correct it, or add it to `optional` under [{rate}] "
                "there."
            )


def _shared_out(n: np.ndarray, total: int, rng: np.random.Generator) -> np.ndarray:
    """Whole numbers with that sum, each within 1 of its share."""
    return np.diff(np.floor(n.cumsum() * total / n.sum() + rng.random()), prepend=0).astype(int)


def _resized(sample: Sample, total: int, rng: np.random.Generator) -> Sample:
    """With so many marked, and the same share of each occasion's captures released again."""
    rows = sample.rows
    old, year, new = rows["n"].to_numpy(), rows["year"].to_numpy(), (rows["new"] != 0).to_numpy()
    n = old.copy()
    n[new] = _shared_out(old[new], total, rng)
    for occasion in np.unique(year[~new]):
        caught = ((rows["next_year"] == occasion) & (rows[FOUND_DEAD] == 0)).to_numpy()
        again = ~new & (year == occasion)
        kept = round(n[caught].sum() * old[again].sum() / old[caught].sum())
        n[again] = _shared_out(old[again], kept, rng)
    return replace(sample, table=sample.table.assign(n=n)[n > 0])
