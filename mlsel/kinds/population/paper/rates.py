"""Coefficients to survival rates (eq. 2), and their derivatives back again."""

import math

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, any_of, broadcast, exp, if_less, log, sqrt
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import CLOGLOG, LINE, LOGIT, Columns, Life, Loaded, Work

_LOGIT_LIMIT = 200.0  # keeps products of a few rates clear of overflow
_HAZARD_LIMIT = math.exp(5.3)  # about 200


@kernel
def _hazard_rates(hazard: Lanes) -> tuple[Lanes, Lanes]:
    """exp(-hazard) and its complement, which a series keeps accurate when it is small."""
    hazard = if_less(_HAZARD_LIMIT, hazard, _HAZARD_LIMIT, hazard)
    escape = exp(0.0 - hazard)
    series = hazard * (1.0 - hazard * (1 / 2 - hazard * (1 / 6 - hazard * (1 / 24))))
    return escape, if_less(hazard, 1e-3, series, 1.0 - escape)


@kernel
def fill_curves(columns: Columns, loaded: Loaded, work: Work, n_units: int) -> None:
    """Collapse the design to one curve of age for each unit, knot and sex."""
    params, rows, curve = as_lanes(work.params), as_lanes(loaded.rows), as_lanes(work.curve)
    knots, functions = curve.shape[1], curve.shape[3]
    for u in range(n_units):
        for n in range(knots):
            for j in range(functions):
                curve[u, n, 0, j] = curve[u, n, 1, j] = broadcast(0.0)
        for p in range(len(columns.age)):
            coefficient, row = params[columns.first + p], rows[columns.row[p], u]
            male, j = columns.male[p], columns.age[p]
            for n in range(knots):
                curve[u, n, male, j] += coefficient * row[n]
        for n in range(knots):
            for j in range(functions):
                curve[u, n, 1, j] += curve[u, n, 0, j]


@kernel
def curves_backward(columns: Columns, loaded: Loaded, work: Work, u: int) -> None:
    params_bar, rows = as_lanes(work.params_bar), as_lanes(loaded.rows)
    curve_bar = as_lanes(work.curve)[u]
    knots = curve_bar.shape[0]
    for n in range(knots):
        for j in range(curve_bar.shape[2]):
            curve_bar[n, 0, j] += curve_bar[n, 1, j]
    for p in range(len(columns.age)):
        row, male, j = rows[columns.row[p], u], columns.male[p], columns.age[p]
        total = broadcast(0.0)
        for n in range(knots):
            total += curve_bar[n, male, j] * row[n]
        params_bar[columns.first + p] += total


@inline
def _exp(x: Lanes) -> Lanes:
    return exp(clip(x, -_LOGIT_LIMIT, _LOGIT_LIMIT))


@inline
def _link(link: int, female: Lanes, male: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Each sex's survival, then each one's mortality, from its odds of death or its hazard."""
    if link == LOGIT:
        # Both sexes share one division, the slowest instruction here but the square root.
        both = 1.0 / ((1.0 + female) * (1.0 + male))
        lives, lives_too = both * (1.0 + male), both * (1.0 + female)
        return lives, lives_too, lives * female, lives_too * male
    (escape, event), (escape_too, event_too) = _hazard_rates(female), _hazard_rates(male)
    if link == CLOGLOG:
        return event, event_too, escape, escape_too
    return escape, escape_too, event, event_too


@kernel
def _fill_exponents(life: Life, columns: Columns, work: Work, u: int) -> None:
    """``predictor``, with the sign that makes it the log of what ``_link`` takes."""
    ages, sign = columns.ages, -1.0 if life.link == LOGIT else 1.0
    for n in range(len(work.predictor)):
        curve, exponent = as_lanes(work.curve)[u, n], as_lanes(work.predictor)[n]
        for a in range(ages.shape[1]):
            female = male = broadcast(0.0)
            for j in range(len(ages)):
                female += curve[0, j] * ages[j, a]
                male += curve[1, j] * ages[j, a]
            exponent[0, a], exponent[1, a] = sign * female, sign * male


@kernel
def _start_line(work: Work, u: int) -> bool:
    """Along a line, each year's odds are the year before's times one ratio.

    False if the line may meet the limit, which bends it.
    """
    exponent, line = as_lanes(work.predictor), as_lanes(work.line)
    years, bent = work.mortality.shape[1], broadcast(0.0)
    for sex in range(2):
        for a in range(line.shape[2]):
            first, last = exponent[0, sex, a], exponent[1, sex, a]
            line[0, sex, a], line[1, sex, a] = _exp(first), _exp((last - first) * (1 / (years - 1)))
            bent += if_less(absolute(first) + absolute(last), _LOGIT_LIMIT, 0.0, 1.0)
    return not any_of(bent)


@kernel
def _bend_line(work: Work, t: int) -> None:
    """Only the lanes that need it are changed, so that none depends on its neighbours."""
    exponent, odds = as_lanes(work.predictor), as_lanes(work.line)[0]
    for sex in range(2):
        for a in range(odds.shape[1]):
            first, last = exponent[0, sex, a], exponent[1, sex, a]
            exact = _exp(first + (last - first) * (t / (work.mortality.shape[1] - 1)))
            reach = absolute(first) + absolute(last)
            odds[sex, a] = if_less(reach, _LOGIT_LIMIT, odds[sex, a], exact)


@kernel
def fill_rates(life: Life, columns: Columns, form: int, work: Work, u: int) -> None:
    """All of a unit's tables."""
    survival, mortality = as_lanes(work.survival)[u], as_lanes(work.mortality)[u]
    (tables, _, classes), link, early = survival.shape, life.link, life.early
    odds, ratio, first_early = as_lanes(work.line)[0], as_lanes(work.line)[1], life.first_early
    _fill_exponents(life, columns, work, u)
    straight = form == LINE and _start_line(work, u)
    for k in range(tables):
        s, q, weaned = survival[k], mortality[k], as_lanes(work.weaned)[u, k]
        if form != LINE:
            exponent = as_lanes(work.predictor)[k]
            for a in range(classes):
                odds[0, a], odds[1, a] = _exp(exponent[0, a]), _exp(exponent[1, a])
        elif not straight:
            _bend_line(work, k)
        for a in range(classes):
            female, male, q[0, a], q[1, a] = _link(link, odds[0, a], odds[1, a])
            odds[0, a], odds[1, a] = odds[0, a] * ratio[0, a], odds[1, a] * ratio[1, a]
            s[0, a], s[1, a] = female, male
            if a >= first_early:
                root = sqrt(female)
                weaned[a] = early[a] * root * sqrt(root)
        for sex in range(2):
            as_lanes(work.newborn)[u, k, sex] = sqrt(sqrt(s[sex, 0]))


@inline
def dying(life: Life, q: Lanes, a: int) -> Lanes:
    """A class's mortality; the survivors of a closed last class die too."""
    return q[a] if life.open_last or a < len(q) - 1 else broadcast(1.0)


@inline
def bar_of(work: Work, k: int) -> Lanes:
    """Table k's ``log_survival_bar``. Years share one, since each is cleared before the next."""
    return as_lanes(work.log_survival_bar)[min(k, len(work.log_survival_bar) - 1)]


@inline
def _log_survival_slope(link: int, s: Lanes, q: Lanes) -> Lanes:
    """By the predictor."""
    if link == LOGIT:
        return q
    return _minus_log(q, s) * q / s if link == CLOGLOG else 0.0 - _minus_log(s, q)


@kernel
def rates_backward(life: Life, form: int, work: Work, u: int, k: int) -> None:
    """Move table k's ``log_survival_bar`` to the knots' predictors; on a line, last year first."""
    bar = bar_of(work, k)
    s, q = as_lanes(work.survival)[u, k], as_lanes(work.mortality)[u, k]
    predictor_bar, link, last = as_lanes(work.predictor), life.link, work.mortality.shape[1] - 1
    for sex in range(2):
        for a in range(bar.shape[1]):
            slope = bar[sex, a] * _log_survival_slope(link, s[sex, a], q[sex, a])
            bar[sex, a] = broadcast(0.0)
            if form != LINE:
                predictor_bar[k, sex, a] = slope
            elif k == last:
                predictor_bar[0, sex, a], predictor_bar[1, sex, a] = broadcast(0.0), slope
            else:
                predictor_bar[0, sex, a] += (1 - k / last) * slope
                predictor_bar[1, sex, a] += k / last * slope


@kernel
def predictors_backward(columns: Columns, work: Work, u: int) -> None:
    predictor_bar, ages = as_lanes(work.predictor), columns.ages
    classes = ages.shape[1]
    for n in range(len(predictor_bar)):
        own, curve_bar = predictor_bar[n], as_lanes(work.curve)[u, n]
        for j in range(len(ages)):
            female = male = broadcast(0.0)
            for a in range(classes):
                female += own[0, a] * ages[j, a]
                male += own[1, a] * ages[j, a]
            curve_bar[0, j], curve_bar[1, j] = female, male


@kernel
def _minus_log(rate: Lanes, complement: Lanes) -> Lanes:
    series = complement * (1.0 + complement * (1 / 2 + complement * (1 / 3 + complement / 4)))
    return if_less(complement, 1e-3, series, 0.0 - log(rate))
