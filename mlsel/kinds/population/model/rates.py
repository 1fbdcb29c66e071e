"""One area's survival and births in one year, from its row; and their derivatives back again."""

from typing import Any

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import CLOGLOG, LOGIT
from .predictors import fill_predictor, predictor_backward


@inline
def _rate(link: int, predictor: Lanes) -> Lanes:
    """Never nearer to 0 or 1 than about 1e-13, so that its complement keeps some digits."""
    if link == LOGIT:
        return 1.0 / (1.0 + exp(clip(0.0 - predictor, -30.0, 30.0)))
    escape = exp(0.0 - exp(clip(predictor, -30.0, 3.4)))
    return 1.0 - escape if link == CLOGLOG else escape


@inline
def _slope(link: int, rate: Lanes) -> Lanes:
    if link == LOGIT:
        return rate * (1.0 - rate)
    return (rate - 1.0) * log(1.0 - rate) if link == CLOGLOG else rate * log(rate)


@kernel
def combine(basis: Any, row: Any, first: int, values: Any, offset: int) -> None:
    """Add a block of the row, times its basis, to the values from ``offset`` on."""
    for k in range(len(basis)):
        coefficient, function = row[first + k], basis[k]
        for c in range(len(function)):
            values[offset + c] += coefficient * function[c]


@kernel
def combine_backward(basis: Any, row_bar: Any, first: int, bars: Any, offset: int) -> None:
    for k in range(len(basis)):
        total, function = broadcast(0.0), basis[k]
        for c in range(len(function)):
            total += bars[offset + c] * function[c]
        row_bar[first + k] += total


@kernel
def clear(values: Any) -> None:
    for c in range(len(values)):
        values[c] = broadcast(0.0)


@kernel
def fill_lasting(model: Any, g: int) -> None:
    row, lasting = as_lanes(model.path.rows)[g], as_lanes(model.path.lasting)[g]
    ages = len(lasting) // 2
    clear(lasting)
    combine(model.bases.curve, row, model.at.curve, lasting, 0)
    for a in range(ages):
        lasting[ages + a] = lasting[a]
    combine(model.bases.lasting, row, model.at.lasting, lasting, 0)


@kernel
def lasting_backward(model: Any, g: int) -> None:
    row_bar, bars = as_lanes(model.bars.rows)[g], as_lanes(model.bars.lasting)[g]
    ages = len(bars) // 2
    combine_backward(model.bases.lasting, row_bar, model.at.lasting, bars, 0)
    for a in range(ages):
        bars[a] += bars[ages + a]
    combine_backward(model.bases.curve, row_bar, model.at.curve, bars, 0)


@kernel
def fill_rates(
    model: Any, g: int, t: int, effects: float, density: Lanes, survival: Any, births: Any
) -> None:
    """With ``effects`` of 1, the year as it happened; with 0, a typical year."""
    at, varying, cosines = model.at, model.bases.varying, model.bases.age_year
    row, lasting = as_lanes(model.path.rows)[g], as_lanes(model.path.lasting)[g]
    ages, first, link = len(births), t * len(varying), model.bases.link
    level = row[first] + effects * (row[at.year + t] + row[at.local + t])
    half, by_age = 0.5 * effects * row[at.sex_year + t], at.age_year + 3 * t
    one, two, three = effects * row[by_age], effects * row[by_age + 1], effects * row[by_age + 2]
    young = effects * row[at.young_year + t]
    multiple = exp(clip(row[at.births_level] + effects * row[at.births_year + t], -30.0, 30.0))
    slope, fecundity = model.drivers.density, model.drivers.fecundity
    by_class = as_lanes(model.path.predictor)[0]
    fill_predictor(slope, row, 0, t, density, by_class)
    for a in range(ages):
        both = level + young + one * cosines[0, a] + two * cosines[1, a] + three * cosines[2, a]
        female, male = both - half + lasting[a], both + half + lasting[ages + a]
        for k in range(1, len(varying)):
            female += row[first + k] * varying[k, a]
            male += row[first + k] * varying[k, ages + a]
        if len(slope.kind):
            female, male = female + by_class[slope.kind[a]], male + by_class[slope.kind[ages + a]]
        survival[a], survival[ages + a] = _rate(link, female), _rate(link, male)
        births[a], young = multiple, broadcast(0.0)
    if len(fecundity.kind):
        fill_predictor(fecundity, row, 0, t, density, by_class)
        for c in range(fecundity.lasting.shape[1]):
            by_class[c] = exp(clip(by_class[c], -30.0, 30.0))
        for a in range(ages):
            births[a] *= by_class[fecundity.kind[a]]


@kernel
def _others_backward(model: Any, g: int, t: int, density: Lanes, births: Any) -> Lanes:
    """From the bars of survival's predictor and of births. It gives that of the density."""
    slope, fecundity, found = model.drivers.density, model.drivers.fecundity, broadcast(0.0)
    by_class = as_lanes(model.path.predictor)[0]
    if len(slope.kind):
        clear(by_class)
        for c in range(len(slope.kind)):
            by_class[slope.kind[c]] += as_lanes(model.bars.survival)[c]
        found += predictor_backward(slope, model, g, 0, t, density, by_class)
    if len(fecundity.kind):
        clear(by_class)
        for a in range(len(births)):
            by_class[fecundity.kind[a]] += as_lanes(model.bars.births)[a] * births[a]
        found += predictor_backward(fecundity, model, g, 0, t, density, by_class)
    return found


@kernel
def rates_backward(
    model: Any, g: int, t: int, effects: float, density: Lanes, survival: Any, births: Any
) -> Lanes:
    """From the bars of survival and births to that of the row. It gives that of the density."""
    at, varying, cosines = model.at, model.bases.varying, model.bases.age_year
    row_bar, lasting = as_lanes(model.bars.rows)[g], as_lanes(model.bars.lasting)[g]
    bar, births_bar = as_lanes(model.bars.survival), as_lanes(model.bars.births)
    ages, first, link = len(births), t * len(varying), model.bases.link
    females = males = one = two = three = multiple = broadcast(0.0)
    for a in range(ages):
        female = bar[a] * _slope(link, survival[a])
        male = bar[ages + a] * _slope(link, survival[ages + a])
        bar[a], bar[ages + a] = female, male
        lasting[a] += female
        lasting[ages + a] += male
        females, males, both = females + female, males + male, female + male
        one += both * cosines[0, a]
        two += both * cosines[1, a]
        three += both * cosines[2, a]
        multiple += births_bar[a] * births[a]
    for k in range(1, len(varying)):
        female = male = broadcast(0.0)
        for a in range(ages):
            female += bar[a] * varying[k, a]
            male += bar[ages + a] * varying[k, ages + a]
        row_bar[first + k] += female + male
    row_bar[first] += females + males
    row_bar[at.year + t] += effects * (females + males)
    row_bar[at.local + t] += effects * (females + males)
    row_bar[at.sex_year + t] += 0.5 * effects * (males - females)
    row_bar[at.young_year + t] += effects * (bar[0] + bar[ages])
    row_bar[at.age_year + 3 * t] += effects * one
    row_bar[at.age_year + 3 * t + 1] += effects * two
    row_bar[at.age_year + 3 * t + 2] += effects * three
    row_bar[at.births_level] += multiple
    row_bar[at.births_year + t] += effects * multiple
    return _others_backward(model, g, t, density, births)
