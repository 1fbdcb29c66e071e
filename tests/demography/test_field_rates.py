"""Rates from tracking, sightings and die-offs, and their bootstrap."""

import numpy as np
import pytest
from scipy import stats

from mlsel import demography as dm
from mlsel.errors import InputError


def test_heisey_fuller_matches_animals_followed_day_by_day():
    daily = np.repeat([[0.002, 0.001], [0.0, 0.01]], [100, 30], axis=0)
    alive = np.cumprod(np.append(1, 1 - daily.sum(axis=1)))
    found = dm.heisey_fuller([[4, 2], [0, 5]], [2000, 500], [100, 30])
    assert found.estimate == pytest.approx(alive[-1])
    assert found.mortality == pytest.approx(alive[:-1] @ daily)
    deaths = np.random.default_rng(1).binomial([2000, 500], [0.003, 0.01], size=(20_000, 2))
    spread = ((1 - deaths / [2000, 500]) ** [100, 30]).prod(axis=1).std()
    assert found.se == pytest.approx(spread, rel=0.05)


def test_heisey_fuller_at_the_extremes():
    none, every = dm.heisey_fuller(0, 50), dm.heisey_fuller(3, 3)
    assert (none.estimate, none.se, every.estimate, every.se) == (1, 0, 0, 0)


def test_ratios_with_equal_weights_are_plain_means():
    older = np.array([0.1, 0.2, 0.15, 0.12])
    found = dm.survival_from_ratios([0.25] * 4, older, adult_survival=0.9)
    assert (found.estimate, found.se) == pytest.approx((3.6 * older.mean(), 3.6 * stats.sem(older)))
    assert dm.birth_interval([11, 10], [13, 18]).estimate == pytest.approx(
        (12 / 2 + 14 / 8) / (5 / 8)
    )


def test_the_cycle_is_that_of_young_followed_month_by_month():
    births = [0.01] * 3 + [0.1] * 4 + [0.01] * 5
    young, counted = np.zeros(6), []
    for born in births * 2:
        young = np.append(born, 0.9 * young[:-1])
        counted.append(young.sum())
    cycle = dm.birth_cycle(births, dependence=6, gestation=6, survival=0.9)
    assert cycle.dependent == pytest.approx(counted[12:])
    assert cycle.pregnant[[0, 6]] == pytest.approx([0.42, 0.06])


def test_the_recovery_test_sees_missing_young_and_nothing_else():
    counts = {"females": 200, "males": 100, "unsexed": 60, "lactating": 25, "examined": 100}
    assert dm.carcass_recovery_test(young=60, **counts).statistic == pytest.approx(0, abs=1e-8)
    assert dm.carcass_recovery_test(young=0, **counts).p_value < 1e-6


def test_the_bootstrap_keeps_rows_together_and_data_sets_apart():
    values = np.random.default_rng(1).normal(size=50)

    def apart(first, second):
        return 5 + first.mean() - second.mean()

    found = dm.bootstrap_growth(apart, {"first": values, "second": values})
    assert found.se == pytest.approx(values.std() * np.sqrt(2 / 50), rel=0.07)
    assert (found.estimate, found.p_decline) == (pytest.approx(5), 0)
    paired = dm.bootstrap_growth(lambda both: apart(*both.T), {"both": np.c_[values, values]}, 50)
    assert paired.se == pytest.approx(0)


def test_no_bootstrap_draw_is_dropped_or_hushed():
    def growth(ages):
        return dm.chapman_robson(np.bincount(ages.astype(int)), segment=True).estimate

    with pytest.raises(InputError, match=r"Bootstrap draw \d+: `counts`"):
        dm.bootstrap_growth(growth, {"ages": [0, 0, 0, 1]}, 50)
    with pytest.warns(UserWarning, match="of 50 draws gave a warning, and were kept"):
        dm.bootstrap_growth(growth, {"ages": [0] * 21 + [1] * 20}, 50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.heisey_fuller([0, 1], [300, 200]), "If they are animals"),
        (lambda: dm.heisey_fuller(5, 2), "5 deaths in 2 days"),
        (lambda: dm.heisey_fuller(0, 0), "above 0"),
        (lambda: dm.birth_interval([12, 9], [13, 9]), r"longest\[1\]"),
        (lambda: dm.survival_from_ratios([0], [0.2], 1), "all 0"),
        (lambda: dm.bootstrap_growth(lambda x: np.nan, {"x": [1, 2]}), "nan"),
    ],
)
def test_impossible_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
