"""A carcass-and-count study with a known truth, from which new data can be drawn."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing, quoted, suggestion
from mlsel.execution.replicates import truths_of
from mlsel.likelihoods.carcass_count.expectation import Expectation
from mlsel.likelihoods.carcass_count.likelihood import CarcassCount, CarcassSurfaces
from mlsel.likelihoods.carcass_count.simulation import CountNoise, fitted_noise, simulate
from mlsel.report.analysis import Analysis
from mlsel.space.groupings import from_letters, letters
from mlsel.space.time_forms import BREAKS
from mlsel.study.study import Study, settings_from
from mlsel.study.toml import Origin, read_toml, validate
from mlsel.study.truth import TruthKeys

TruthSource = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Simulator:
    study: Study  # its tables say where, when and how much is sampled
    keys: TruthKeys
    rates: Mapping[str, np.ndarray]  # the true quantities
    expectation: Expectation
    noise: Mapping[str, CountNoise]

    @classmethod
    def fitted(cls, analysis: Analysis, rank: int = 1) -> "Simulator":
        _check_kind(analysis.study)
        (truth,) = truths_of(analysis.ranking, analysis.ranked(rank))
        surfaces = truth.surfaces(analysis.likelihood)
        assert isinstance(surfaces, CarcassSurfaces)
        noise = fitted_noise(Expectation.of(surfaces, 0, truth.params))
        keys = {
            "formula": truth.structure.formula,
            "time": truth.structure.time,
            "breaks": truth.breaks.tolist(),
            "grouping": str(letters(truth.grouping[None])[0]) if truth.structure.grouped else None,
            "count_sd": {name: own.sd for name, own in noise.items() if own.sd},
            "rho": {name: own.rho for name, own in noise.items() if own.rho},
            "coefficients": dict(zip(surfaces.names, truth.params.tolist(), strict=True)),
        }
        return cls.stated(analysis.study, keys)

    @classmethod
    def stated(cls, study: Study, truth: TruthSource) -> "Simulator":
        _check_kind(study)
        given, origin = (
            (truth, Origin("the truth")) if isinstance(truth, Mapping) else read_toml(Path(truth))
        )
        keys = validate(TruthKeys, given, origin)
        surfaces = _surfaces(study, keys, origin)
        for name in set(keys.coefficients) - set(surfaces.names):
            raise InputError(
                f"{origin.place('coefficients')}: the model has no {quoted(name)}. "
                f"{suggestion(name, surfaces.names)}"
            )
        if lacking := [name for name in surfaces.names if name not in keys.coefficients]:
            raise InputError(
                f"{origin.place('coefficients')}: give a value for {listing(map(quoted, lacking))}."
            )
        params = np.array([keys.coefficients[name] for name in surfaces.names])
        with np.errstate(all="ignore"):
            expectation = Expectation.of(surfaces, 0, params)
        if not (
            np.isfinite(expectation.records).all() and (expectation.counts[..., -1] > 1e-9).all()
        ):
            raise InputError(
                f"{origin.place('coefficients')}: with these the population dies out. Check their "
                "scale."
            )
        noise, stated_sd, stated_rho = (
            {},
            dict[str, float](keys.count_sd.items()),
            dict[str, float](keys.rho.items()),
        )
        for name, own in fitted_noise(expectation).items():
            if own.sd is not None and name not in stated_sd:
                raise InputError(
                    f"{origin.place('count_sd')}: give the spread of the {name} counts, as "
                    f"count_sd = {{ {name} = {own.sd:.2g} }}."
                )
            noise[name] = CountNoise(stated_sd.get(name), stated_rho.get(name, 0.0))
        for name in {*stated_sd, *stated_rho} - set(noise):
            raise InputError(
                f"{origin.name}: the study has no {name} counts. Remove them from `count_sd` and "
                "`rho`."
            )
        return cls(study, keys, surfaces.estimates(0, params[None]), expectation, noise)

    def tables(
        self, seed: int, number: int = 0, carcasses: int | None = None
    ) -> dict[str, pd.DataFrame]:
        if carcasses is not None and not (
            0 < carcasses <= 10**9 and "carcasses" in self.study.tables
        ):
            raise InputError(
                "A number of carcasses must be 1 or more, and needs a study with [carcasses], "
                "whose shares by year, area and sex it keeps."
            )
        if seed < 0:
            raise InputError(f"The seed is {seed}. Give 0 or more.")
        return simulate(
            self.expectation, np.random.default_rng([seed, number]), self.noise, carcasses
        )


def _check_kind(study: Study) -> None:
    if study.settings.likelihood != "carcass_count":
        raise InputError(
            f"{study.origin.name} is a {study.settings.likelihood} study. Only carcasses and "
            "counts can be simulated."
        )


def _surfaces(study: Study, keys: TruthKeys, origin: Origin) -> CarcassSurfaces:
    terms = {
        "always": keys.formula,
        "time": [keys.time] if keys.time else [],
        "break_years": keys.breaks or None,
        "groupings": keys.grouping,
        "link": study.settings.link,
    }
    settings = settings_from(study.settings.model_dump(mode="json") | {"survival": terms}, origin)
    likelihood = CarcassCount(replace(study, settings=settings, origin=Origin(origin.name)))
    structure = likelihood.search.space.structure(0)
    if structure.time != keys.time or structure.grouped != bool(keys.grouping):
        raise InputError(
            f"{origin.name}: give `time` if the formula has a time term, `grouping` if it has a "
            "group term, and not otherwise."
        )
    if len(set(keys.breaks)) != (wanted := BREAKS.get(keys.time or "", 0)):
        raise InputError(
            f"{origin.place('breaks')}: this time form takes {counted(wanted, 'break year')}."
        )
    grouping = from_letters((keys.grouping or "A" * len(likelihood.areas)).upper())
    return likelihood.surfaces(
        structure, np.array([grouping]), np.array([sorted(set(keys.breaks))], dtype=np.int64)
    )
