"""Nest survival against the likelihood of Dinsmore et al. (2002), written out nest by nest."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from tests.support import fitted


def simulated_nests(size, rng):
    rows = []
    for found, cover in zip(rng.integers(1, 30, size), rng.normal(size=size).round(1), strict=True):
        present, failed = found, False
        while not failed and present < found + 20:
            checked = present + rng.integers(2, 7)
            days = np.arange(present, checked)
            failed = rng.random() > expit(3.5 - 0.02 * days + 0.5 * cover).prod()
            present = present if failed else checked
        rows.append((found, present, checked, int(failed), cover))
    return pd.DataFrame(rows, columns=["FirstFound", "LastPresent", "LastChecked", "Fate", "cover"])


def test_a_trend_and_a_covariate(tmp_path):
    nests = simulated_nests(60, np.random.default_rng(1))

    def loglik(params):
        total = 0
        for found, present, checked, failed, cover in nests.itertuples(index=False):
            daily = expit(params[0] + params[1] * cover + params[2] * np.arange(checked))
            total += np.log(daily[found:present]).sum()
            total += np.log(1 - daily[present:checked].prod()) if failed else 0
        return total

    best = minimize(lambda params: -loglik(params), [3, 0, 0], method="Nelder-Mead", tol=1e-7)
    keys = {"likelihood": "known_fate", "fates": nests, "predict": {"cover": [1]}}
    result = fitted(keys | {"survival": {"always": "cover + time", "time": "linear"}}, tmp_path)
    assert result.models["loglik"][0] == pytest.approx(-best.fun, abs=1e-5)
    rates = result.tables["intervals"]
    daily = expit(best.x[0] + best.x[1] + best.x[2] * rates["interval"])
    assert rates["estimate"].tolist() == pytest.approx(daily.tolist(), abs=1e-5)


@pytest.fixture(scope="module")
def aged_nests():
    nests = simulated_nests(80, rng := np.random.default_rng(2))
    found = rng.integers(1, 6, len(nests))
    return nests.assign(AgeFound=found, AgeDay1=found - nests["FirstFound"] + 1)


@pytest.mark.parametrize("dropped", ["AgeFound", "AgeDay1"])
def test_the_age_of_the_nest(tmp_path, aged_nests, dropped):
    def loglik(params):
        total = 0
        for found, present, checked, failed, *_, on_day_1 in aged_nests.itertuples(index=False):
            daily = expit(params[0] + params[1] * (on_day_1 + np.arange(checked) - 1))
            total += np.log(daily[found:present]).sum()
            total += np.log(1 - daily[present:checked].prod()) if failed else 0
        return total

    best = minimize(lambda params: -loglik(params), [3, 0], method="Nelder-Mead", tol=1e-7)
    fates = {"data": aged_nests.drop(columns=dropped), "nest_days": 24}
    keys = {"likelihood": "known_fate", "fates": fates, "survival": {"always": "nest_age"}}
    result = fitted(keys, tmp_path)
    assert result.models["loglik"][0] == pytest.approx(-best.fun, abs=1e-5)
    success = expit(best.x[0] + best.x[1] * np.arange(1, 25)).prod()
    assert result.tables["nest_success"]["estimate"].to_numpy() == pytest.approx(success, abs=1e-4)


def test_success_follows_the_season(tmp_path, aged_nests):
    keys = {"likelihood": "known_fate", "fates": {"data": aged_nests, "nest_days": 10}}
    tables = fitted(keys | {"survival": {"always": "time", "time": "linear"}}, tmp_path).tables
    daily = tables["intervals"].set_index("interval")["estimate"]
    wanted = [daily.loc[day : day + 9].prod() for day in tables["nest_success"]["start"]]
    assert tables["nest_success"]["estimate"].tolist() == pytest.approx(wanted)
    assert len(wanted) == len(daily) - 9


def test_no_rate_is_for_a_nest_that_is_not_built(tmp_path, aged_nests):
    survival = {"always": "I(AgeDay1 + interval - 1)"}
    result = fitted(
        {"likelihood": "known_fate", "fates": aged_nests, "survival": survival}, tmp_path
    )
    daily = result.tables["intervals"]
    assert (daily["AgeDay1"] + daily["interval"] - 1).min() == 1
    assert result.survival["estimate"].isna().all()
