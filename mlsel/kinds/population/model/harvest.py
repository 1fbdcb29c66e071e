"""Known removals, taken just after the census at the rate that gives each sex's total.

A cell's odds of removal are that rate times its selectivity. Subtracting the recorded numbers by
age instead would magnify every error in the expected ages, year after year.
"""

from typing import Any

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, any_of, broadcast, exp, if_less, sqrt
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import TINY
from .rates import clear, combine, combine_backward

_NEWTON_STEPS = 50
_MOST = 0.995  # of the exposed animals


@kernel
def fill_selectivity(model: Any, g: int) -> None:
    selectivity = as_lanes(model.path.selectivity)[g]
    clear(selectivity)
    combine(model.harvest.basis, as_lanes(model.path.rows)[g], model.at.selectivity, selectivity, 0)
    for c in range(len(selectivity)):
        selectivity[c] = model.harvest.exposed[c] * exp(clip(selectivity[c], -30.0, 30.0))


@kernel
def selectivity_backward(model: Any, g: int) -> None:
    row_bar, bars = as_lanes(model.bars.rows)[g], as_lanes(model.bars.log_selectivity)[g]
    combine_backward(model.harvest.basis, row_bar, model.at.selectivity, bars, 0)


@kernel
def _stock(model: Any, g: int, t: int, sex: int) -> tuple[Lanes, Lanes]:
    """A sex's exposed animals, and their sum by selectivity."""
    alive, selectivity = as_lanes(model.path.alive)[t, g], as_lanes(model.path.selectivity)[g]
    exposed = weighted = broadcast(TINY)
    ages = len(alive) // 2
    for c in range(sex * ages, (sex + 1) * ages):
        exposed += alive[c] * model.harvest.exposed[c]
        weighted += alive[c] * selectivity[c]
    return exposed, weighted


@inline
def _attainable(asked: Lanes) -> tuple[Lanes, Lanes]:
    """The share that is taken, and its elasticity to the share that is asked for.

    Up to 0.7 they agree to 0.03%. The one then levels off below 1, so that a state with too few
    animals has a density and a gradient that lead back.
    """
    asked = clip(asked, 0.0, 1e6)
    power = asked / _MOST
    for _ in range(4):
        power *= power
    return asked / sqrt(sqrt(sqrt(sqrt(1.0 + power)))), 1.0 / (1.0 + power)


@kernel
def remove(model: Any, g: int, t: int) -> None:
    """Animals of unknown sex are shared between the sexes as they would be caught."""
    path, numbers = model.path, model.harvest.numbers[t, g]
    alive, present = as_lanes(path.alive)[t, g], as_lanes(path.present)[t, g]
    selectivity, ages = as_lanes(path.selectivity)[g], len(alive) // 2
    stocks = _stock(model, g, t, 0), _stock(model, g, t, 1)
    for sex in range(2):
        odds, (exposed, weighted) = broadcast(0.0), stocks[sex]
        if numbers[sex] + numbers[2] > 0:
            number = numbers[sex] + numbers[2] * weighted / (stocks[0][1] + stocks[1][1])
            share = _attainable(number / exposed)[0]
            wanted = share / (1.0 - share)
            odds = wanted * exposed / weighted
            # Taken over left is concave in the odds, so Newton's method rises to the root.
            for _ in range(_NEWTON_STEPS):
                taken = slope = broadcast(TINY)
                for c in range(sex * ages, (sex + 1) * ages):
                    spared = 1.0 / (1.0 + odds * selectivity[c])
                    own = alive[c] * spared * odds * selectivity[c]
                    taken, slope = taken + own, slope + own * spared
                left = exposed - taken
                step = (wanted * left - taken) * left / (slope * exposed)
                odds *= 1.0 + step
                if not any_of(if_less(1e-8, absolute(step), 1.0, 0.0)):
                    break
        as_lanes(path.removal_odds)[t, g, sex] = odds
        for c in range(sex * ages, (sex + 1) * ages):
            present[c] = alive[c] / (1.0 + odds * selectivity[c])


@kernel
def remove_backward(model: Any, g: int, t: int, alive_bar: Any) -> None:
    """From the bar of those present. The odds are differentiated through their equation."""
    path, numbers = model.path, model.harvest.numbers[t, g]
    alive, selectivity = as_lanes(path.alive)[t, g], as_lanes(path.selectivity)[g]
    present_bar, log_bar = as_lanes(model.bars.present), as_lanes(model.bars.log_selectivity)[g]
    stocks, ages = (_stock(model, g, t, 0), _stock(model, g, t, 1)), len(alive) // 2
    both, female_bar = stocks[0][1] + stocks[1][1], broadcast(0.0)
    for sex in range(2):
        odds, (exposed, weighted) = as_lanes(path.removal_odds)[t, g, sex], stocks[sex]
        pull, slope = broadcast(0.0), broadcast(TINY)
        for c in range(sex * ages, (sex + 1) * ages):
            spared = 1.0 / (1.0 + odds * selectivity[c])
            own = alive[c] * spared * (1.0 - spared)
            pull, slope = pull + present_bar[c] * own, slope + own
        multiplier, number = pull / slope, numbers[sex] + numbers[2] * weighted / both + TINY
        share, elasticity = _attainable(number / exposed)
        exposed_bar = 0.0 - multiplier * share * (1.0 - elasticity)
        number_bar = 0.0 - multiplier * share * exposed * elasticity / number
        female_bar += (1 - 2 * sex) * numbers[2] * number_bar
        for c in range(sex * ages, (sex + 1) * ages):
            spared = 1.0 / (1.0 + odds * selectivity[c])
            alive_bar[c] += present_bar[c] * spared + multiplier * (1.0 - spared)
            alive_bar[c] += exposed_bar * model.harvest.exposed[c]
            log_bar[c] += (multiplier - present_bar[c]) * alive[c] * spared * (1.0 - spared)
    for sex in range(2):
        weighted_bar = (1 - 2 * sex) * female_bar * (stocks[1 - sex][1] / both) / both
        for c in range(sex * ages, (sex + 1) * ages):
            alive_bar[c] += weighted_bar * selectivity[c]
            log_bar[c] += weighted_bar * selectivity[c] * alive[c]
