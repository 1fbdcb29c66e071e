"""Estimators of survival, on projections whose true rates are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from mlsel import demography as dm
from mlsel.errors import InputError

SURVIVAL = np.array([0.55, 0.8, 0.9, 0.85, 0.6, 0])
MATRIX = np.diag(SURVIVAL[:-1], k=-1)
MATRIX[0] = [0, 0.3, 0.9, 1.0, 0.8, 0]
CURVE = dm.SurvivorshipCurve(0.93, 14, 2.5, early=0.7)


def test_each_kind_of_sample_gives_the_rates_of_a_stable_population():
    living, growth = dm.stable_structure(MATRIX), dm.growth_rate(MATRIX)
    assert abs(growth - 1) > 0.02
    dead = living * (1 - SURVIVAL)
    for samples in ({"standing": living}, {"deaths": dead}, {"standing": living, "deaths": dead}):
        assert dm.survival_from_ages(**samples, growth=growth) == pytest.approx(SURVIVAL)


@pytest.mark.parametrize("first", [0, 2])
def test_only_both_samples_together_need_no_stable_structure(first):
    before = np.array([50, 300, 20, 150, 40, 90])
    after, dead = (MATRIX @ before)[first:], (before * (1 - SURVIVAL))[first:]
    growth = after.sum() / before[first:].sum()
    assert dm.survival_from_ages(after, dead, growth) == pytest.approx(SURVIVAL[first:])
    assert np.abs(dm.survival_from_ages(None, dead, growth) - SURVIVAL[first:]).max() > 0.1


def test_estimates_above_one_come_with_a_warning():
    with pytest.warns(UserWarning, match="above 1"):
        assert dm.survival_from_ages([10, 20, 5]) == pytest.approx([2, 0.25, 0])
    with pytest.warns(UserWarning, match="rise with age"):
        assert dm.chapman_robson([10, 20, 40], segment=True).estimate == pytest.approx(2)


@pytest.mark.parametrize("segment", [False, True])
def test_chapman_robson_is_centred_and_its_error_is_its_spread(segment):
    ages = np.random.default_rng(1).geometric(0.25, size=(1000, 300)) - 1
    fits = [dm.chapman_robson(np.bincount(row)[: 7 if segment else None], segment) for row in ages]
    estimates = [fit.estimate for fit in fits]
    assert np.mean(estimates) == pytest.approx(0.75, abs=0.003)
    assert np.mean([fit.se for fit in fits]) == pytest.approx(np.std(estimates), rel=0.07)


def shares(sample, first, growth=1.0):
    ages = np.arange(first, 25)
    alive = CURVE(ages) - (sample == "deaths") * CURVE(ages + 1)
    return alive / growth**ages / (alive / growth**ages).sum()


@pytest.mark.parametrize("method", ["likelihood", "chi_square", "least_squares"])
@pytest.mark.parametrize(
    ("sample", "first", "segment"), [("standing", 0, True), ("deaths", 3, False)]
)
def test_the_true_curve_is_found_in_a_growing_population(method, sample, first, segment):
    counts = (1e8 * shares(sample, first, 1.08)).round()[: 16 if segment else None]
    fit = dm.fit_survivorship(
        counts, first, sample=sample, method=method, segment=segment, growth=1.08
    )
    found = (fit.curve.survival, fit.curve.modal_age, fit.curve.spread, fit.curve.early)
    assert found == pytest.approx((0.93, 14, 2.5, 1 if first else 0.7), rel=1e-4)


def test_a_falling_population_is_fitted_with_survival_below_its_growth():
    counts = (1e6 * 0.5 ** np.arange(20)).round()
    fit = dm.fit_survivorship(counts, 2, sample="standing", growth=0.6, senescence=False)
    assert fit.curve.survival == pytest.approx(0.3, rel=1e-4)


def test_the_likelihood_fit_maximises_a_multinomial():
    counts, ages = (
        np.random.default_rng(2).multinomial(400, shares("deaths", 3))[:15],
        np.arange(3, 19),
    )

    def minus_loglik(values):
        alive = dm.SurvivorshipCurve(*values)(ages)
        chances = np.append(-np.diff(alive), alive[-1]) / alive[0]
        return -stats.multinomial.logpmf([*counts, 0], counts.sum(), chances)

    best = optimize.minimize(minus_loglik, [0.9, 13, 2], method="Nelder-Mead", tol=1e-8).x
    curve = dm.fit_survivorship(counts, 3, sample="deaths").curve
    assert (curve.survival, curve.modal_age, curve.spread) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("method", ["likelihood", "least_squares"])
def test_a_fits_error_is_its_spread(method):
    chances = 0.7 ** np.arange(8) / (0.7 ** np.arange(8)).sum()
    fits = [
        dm.fit_survivorship(
            counts, 2, sample="standing", method=method, segment=True, senescence=False
        )
        for counts in np.random.default_rng(3).multinomial(500, chances, size=200)
    ]
    spread = np.std([fit.curve.survival for fit in fits])
    assert np.mean([fit.se["survival"] for fit in fits]) == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("first", [0, 2])
def test_smoothing_leaves_a_smooth_curve_as_it_is(first):
    rates = CURVE(np.arange(first + 1, 22)) / CURVE(np.arange(first, 21))
    fit = dm.smooth_survival(rates, first)
    assert fit.fitted == pytest.approx(rates, abs=1e-6)
    assert fit.curve.modal_age == pytest.approx(14)


def test_senescence_that_is_not_there_is_named_as_undetermined():
    with pytest.warns(UserWarning, match="modal_age"):
        fit = dm.smooth_survival([0.86] * 15, 2)
    assert "modal_age" in fit.undetermined
    assert fit.fitted == pytest.approx(0.86, abs=1e-4)


def test_the_fecundity_curve_is_found_and_weights_are_used():
    ages = np.arange(1, 19)
    rates = 0.9 * (1 - np.exp(-0.6 * (ages - 2))) * np.exp(np.exp(-10) - np.exp((ages - 15) / 1.5))
    rates[:2], rates[8] = 0, 0.1
    curve = dm.fit_fecundity(rates, 1, onset=2, weights=ages != 9).curve
    assert (curve.maximum, curve.rise, curve.modal_age, curve.spread) == pytest.approx(
        (0.9, 0.6, 15, 1.5)
    )


def test_curves_stay_finite_long_after_the_last_animal_has_died():
    assert dm.SurvivorshipCurve(0.9, 16, 0.02).annual([1, 20, 300]) == pytest.approx([0.9, 0, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.chapman_robson([5, 0, 0]), "at least two ages"),
        (lambda: dm.chapman_robson([0.5, 0.3, 0.2]), "whole number"),
        (lambda: dm.chapman_robson([5, -1]), r"counts\[1\]` is -1"),
        (
            lambda: dm.chapman_robson(pd.Series([4, 4, 4, 5, 5, 7]).value_counts()),
            "labelled 4, 5, 7",
        ),
        (lambda: dm.chapman_robson(np.ma.masked_equal([5, 3, 1], 3)), r"counts\[1\]` is nan"),
        (lambda: dm.chapman_robson([]), "a list of numbers"),
        (lambda: dm.survival_from_ages(), "no ages"),
        (lambda: dm.survival_from_ages([5, 0, 2]), "class 1"),
        (lambda: dm.survival_from_ages([1, 9], [1, 1], growth=1.5), "too few young"),
        (lambda: dm.early_survival(0.3, 1.2, 2), "from 0 to 1"),
        (lambda: dm.SurvivorshipCurve(1.1), "from 0 to 1"),
        (lambda: dm.fit_survivorship([9, 5, 2], 3, sample="deaths"), "too few ages"),
        (lambda: dm.fit_survivorship([9, 5, 2], 3, sample="death"), 'Did you mean "deaths"'),
        (lambda: dm.fit_fecundity([0.1, 0.5, 0.8], 2, onset=2), "Lower it"),
    ],
)
def test_impossible_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
