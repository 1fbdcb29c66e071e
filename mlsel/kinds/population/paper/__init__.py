"""The carcass-and-count log-likelihood and its exact gradient, for WIDTH models at once."""

import numpy as np

from mlsel.compiled.jit import implement, kernel
from mlsel.compiled.lanes import WIDTH, Lanes, any_of, broadcast, if_less
from mlsel.compiled.views import as_lanes
from mlsel.fitting.protocol import evaluate_compiled

from .arrays import STEPS, Problem
from .carcasses import (
    fill_recovery,
    load_carcasses,
    recovery_backward,
    score_records,
    score_samples,
)
from .counts import load_counts, score_pooled_counts
from .counts_by_area import score_counts_by_area
from .projection import project_year, project_year_backward
from .rates import curves_backward, fill_curves, fill_rates, predictors_backward, rates_backward
from .stable import fill_first_census, first_census_backward
from .steps import change_step, hold_steady, hold_steady_backward, start_projecting, stop_projecting


@kernel
def _load(problem: Problem, model: int, lane: int) -> None:
    loaded, unit = problem.loaded, problem.models.unit[model]
    design = problem.models.design[model]
    rows, year = problem.columns.rows[design], problem.knots.year[design]
    for n in range(len(year)):
        loaded.knot[n, lane] = year[n]
        for r in range(rows.shape[0]):
            for u in range(rows.shape[1]):
                loaded.rows[r, u, n, lane] = rows[r, u, year[n]]
    if problem.knots.form == STEPS:
        loaded.steady[0, lane] = year[1] if len(year) > 1 and year[1] > 0 else rows.shape[2]
    load_carcasses(problem.records, unit, loaded, lane)
    if problem.counts.pooled:
        load_counts(problem.counts, unit, loaded, lane)
    loaded.model[lane], loaded.n_units[lane] = model, 0
    for area in range(len(unit)):
        loaded.unit[area, lane] = unit[area]
        loaded.n_units[lane] = max(loaded.n_units[lane], unit[area] + 1)


@kernel
def _forward(problem: Problem, u: int, first: int) -> None:
    """``first`` is the first year that any lane projects."""
    life, records, loaded, work = problem.life, problem.records, problem.loaded, problem.work
    stepped = problem.knots.form == STEPS
    fill_rates(life, problem.columns, problem.knots.form, work, u)
    fill_first_census(life, work, u)
    for t in range(first, len(records.first_set)):
        if stepped:
            start_projecting(loaded, work, u, t, t == first)
            change_step(loaded, work, u, t)
        project_year(life, records, work, u, t, 1 if stepped else t)
    if stepped:
        hold_steady(life, loaded, work, u)


@kernel
def _backward(problem: Problem, u: int, first: int, log_shrink_bar: Lanes) -> Lanes:
    """Gives the carcasses' log-likelihood, which is worked out on the way."""
    life, records, loaded, work = problem.life, problem.records, problem.loaded, problem.work
    form, years, steady = problem.knots.form, len(records.first_set), as_lanes(loaded.steady)[0]
    alive_bar, loglik = as_lanes(work.alive_bar)[0], broadcast(0.0)
    for cell in range(2 * len(alive_bar)):
        alive_bar[cell] = broadcast(0.0)
    for t in range(years - 1, first - 1, -1):
        k = 1 if form == STEPS else t
        loglik += score_samples(records, loaded, work, u, t)
        project_year_backward(life, records, work, u, t, k)
        projected = if_less(t, steady, 0.0, 1.0)
        loglik += score_records(life, records, loaded, work, (u, t, t, k), projected)
        if records.biased:
            recovery_backward(life, records, work, u, t, k)
        if form == STEPS:
            change_step(loaded, work, u, t)
            stop_projecting(loaded, work, t)
        elif t > 0:
            rates_backward(life, form, work, u, t)

    if form == STEPS:  # a year's size cancels between its records and its denominators
        loglik += score_samples(records, loaded, work, u, -1)
        log_shrink_bar += hold_steady_backward(life, loaded, work, u)
        for t in range(years):
            held = if_less(t, steady, 1.0, 0.0)
            if any_of(held):
                loglik += score_records(life, records, loaded, work, (u, t, 0, 0), held)
        if records.biased:
            recovery_backward(life, records, work, u, 0, 0)
    first_census_backward(life, work, u, log_shrink_bar)
    for k in range(len(work.log_survival_bar)):
        rates_backward(life, form, work, u, k)
    predictors_backward(problem.columns, work, u)
    curves_backward(problem.columns, loaded, work, u)
    return loglik


def _evaluate(
    problem: Problem,
    task: np.ndarray,
    model: np.ndarray,
    params: np.ndarray,
    loglik: np.ndarray,
    gradient: np.ndarray,
) -> None:
    loaded, work = problem.loaded, problem.work
    width, n_units, first = len(work.params), 0, len(problem.records.first_set)
    for lane in range(WIDTH):
        for p in range(width):
            work.params[p, lane], work.params_bar[p, lane] = params[lane, p], 0.0
        if model[lane] != loaded.model[lane]:
            _load(problem, model[lane], lane)
        n_units = max(n_units, loaded.n_units[lane])
        first = min(first, int(loaded.steady[0, lane]))

    fill_curves(problem.columns, loaded, work, n_units)
    fill_recovery(problem.records, work)
    for u in range(n_units):
        _forward(problem, u, first)

    if problem.counts.pooled:
        total = problem.constant + score_pooled_counts(problem.counts, loaded, work, n_units)
    else:
        total = problem.constant + score_counts_by_area(problem.counts, loaded, work, n_units)
    growth = 1.0 / as_lanes(work.shrink)[0]
    total -= 0.5 * problem.growth_precision * (growth - problem.growth) * (growth - problem.growth)
    log_shrink_bar = problem.growth_precision * (growth - problem.growth) * growth

    for u in range(n_units - 1, -1, -1):  # the last is still in the processor's cache
        total += _backward(problem, u, first, log_shrink_bar)

    as_lanes(work.loglik)[0] = total
    for lane in range(WIDTH):
        loglik[lane] = work.loglik[0, lane]
        for p in range(width):
            gradient[lane, p] = work.params_bar[p, lane]


implement(evaluate_compiled, Problem, _evaluate)
