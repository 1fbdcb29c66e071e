"""Sources that agree are not said to conflict."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tests.support import fitted


def controlled():
    """Simulated in the model's own form, with precise counts and predator control from 2015."""
    rng, alive = np.random.default_rng(3), np.array([[400, 240, 1360]] * 2)
    counts, fates, years = [], [], range(2008, 2020)
    for year in years:
        counts.append((year, round(alive.sum() * rng.lognormal(0, 0.03))))
        survival = np.array([0.5, *[0.86 if year >= 2015 else 0.74] * 2])
        fates += [(year, age, 60, rng.binomial(60, 1 - survival[age])) for age in (0, 2)]
        lived = rng.binomial(alive, survival)
        alive = np.c_[rng.poisson(0.35 * lived[0, 1:].sum(), 2), lived[:, 0], lived[:, 1:].sum(1)]
    return {
        "counts": {"data": pd.DataFrame(counts, columns=["year", "total"])},
        "fates": {"data": pd.DataFrame(fates[:-2], columns=["year", "age", "at_risk", "deaths"])},
        "covariates": {"data": pd.DataFrame({"year": years, "control": [0] * 7 + [1] * 5})},
        "population": {"years": [2008, 2019], "ages": [0, 2], "last_age": "open"},
        "reproduction": {"kind": "birth_pulse", "births": 0.7, "first_age": 1},
        "survival": {"always": "I(age >= 1) + control:I(age >= 1)"},
        "process": {"draws": 500},
    }


def test_one_draw_whose_counts_are_all_but_exact_moves_no_test(tmp_path):
    found = fitted(controlled(), tmp_path)._presenter.results.of_sources
    vectors = found.vectors.copy()
    vectors[1, found.data.model.parameters.labels.index("total counts")] = 1e-5
    odd, usual = (
        own.tables["sources"]["trend_z"] for own in (replace(found, vectors=vectors), found)
    )
    assert (odd - usual).abs().max() < 0.1
    assert usual.abs().max() < 3
