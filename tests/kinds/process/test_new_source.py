"""A new source is one class, and one line among the keys."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.herds import Herd, simulate
from mlsel.distributions import BetaBinomial
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.sources.source import Conflict, Source
from mlsel.kinds.registry import KINDS
from mlsel.tables.covariates import read_covariates
from mlsel.tables.options import TableOptions


class SexRatios(Source):
    name, extra = "sex_ratios", "sex ratios"
    conflict = Conflict("the animals seen have", "more males", "fewer males", "one sex hides")

    def __init__(self, table, frame):
        self.table, self.labels = table, table.drop(columns="males")
        self.areas, self.times = frame.locate(table)
        self.observed, self.seen = table[["males", "seen"]].to_numpy(int).T
        self.n_observations, self.males = int(self.seen.sum()), frame.classes.select(sex="M")

    @classmethod
    def read(cls, file, keys, reading):
        return read_covariates(file, keys, reading.extent, ["males", "seen"], cls.name)

    @classmethod
    def of(cls, keys, context):
        return cls(context.tables[cls.name], context.frame)

    def observe(self, path):
        share = (path.alive * self.males).sum(axis=(-2, -1)) / path.total
        share = share[..., self.areas, self.times]
        share = share * np.exp(path.bias(self.name, self.areas, self.times))
        return BetaBinomial(self.seen, share, self.overdispersion(path))

    def simulate(self, path, rng):
        return self.table.assign(males=self.observe(path).draw(rng))


class Settings(CarcassCountSettings):
    sex_ratios: Annotated[TableOptions | None, SexRatios] = None


def test_it_is_fitted_checked_reported_and_simulated(tmp_path, monkeypatch):
    kind = replace(KINDS["carcass_count"], settings=f"{__name__}:Settings")
    monkeypatch.setitem(KINDS, "carcass_count", kind)
    process = {"draws": 400, "curve_sd": 0}  # with no carcasses, a free age curve has two modes
    keys = simulate(Herd(years=8), 1)[0] | {"carcasses": None, "process": process}
    keys["survival"] = {"always": "sex"}
    keys["sex_ratios"] = pd.DataFrame({"year": range(2001, 2009), "males": 300, "seen": 1000})
    result = mlsel.run(keys, tmp_path, jobs=1)

    by_sex = result.tables["typical_stages"].groupby("sex")
    assert by_sex["upper"].max()["M"] < by_sex["estimate"].min()["F"]
    assert result.tables["fitted_sex_ratios"]["expected"].tolist() == pytest.approx([300] * 8, 0.1)
    assert set(result.tables["sources_left_out"]["left_out"]) == {"none", "counts", "sex_ratios"}
    assert "sex ratios" in result.tables["process"]["source"].tolist()
    males = mlsel.simulate(tmp_path)["sex_ratios"]["data"]["males"]
    assert 200 < males.mean() < 400
    assert males.nunique() > 1
