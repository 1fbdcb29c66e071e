"""The first census: the stable distribution of the first year's matrix, for z = 1 / growth."""

import numpy as np

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, any_of, broadcast, exp, if_less, log
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.sources.counts import INDEPENDENTS, PUPS, TOTAL

from .arrays import Life, Work

_NEWTON_STEPS = 100


@kernel
def _solve_euler_lotka(life: Life, s: Lanes, young: Lanes) -> tuple[Lanes, Lanes]:
    """z, and 1 where it is still moving: there is then no root, or one at the very pole.

    ``s`` and ``young`` are a female's survival and her young of both sexes, by age. It uses
    Newton's method on log R against log z, which is convex.
    """
    last = len(life.late) - 1
    breeds_for_ever = life.open_last and life.early[last] + life.late[last] > 0
    pole = 1.0 / s[last] if breeds_for_ever else broadcast(np.inf)
    z, moving = if_less(pole, 1.001, 0.999 * pole, 1.0), broadcast(1.0)
    for _ in range(_NEWTON_STEPS):
        reach, total, moment = 0.5 * z, broadcast(1e-300), broadcast(0.0)
        for a in range(last + 1):
            daughters, generation = reach * young[a], broadcast(a + 1)
            if a == last and breeds_for_ever:
                lingering = 1.0 / (1.0 - s[a] * z)
                daughters *= lingering
                generation += lingering - 1.0
            total += daughters
            moment += daughters * generation
            reach *= s[a] * z
        step = 0.0 - log(total) * total / moment
        step = if_less(1.0, absolute(step), step / absolute(step), step)
        target = z * exp(step)
        target = if_less(target, pole, target, 0.5 * (z + pole))
        # A lane stops for good once it converges, so that its neighbours cannot alter its result.
        z = if_less(0.0, moving, target, z)
        moving = if_less(absolute(step), 1e-8 * (1.0 - z / pole), 0.0, moving)
        if not any_of(moving):
            break
    return z, moving


@inline
def _staying(life: Life, last_survival: Lanes, z: Lanes) -> Lanes:
    """The share of the last class that was in it a year before."""
    return last_survival * z if life.open_last else broadcast(0.0)


@kernel
def fill_first_census(life: Life, work: Work, u: int) -> None:
    s, weaned = as_lanes(work.survival)[u, 0], as_lanes(work.weaned)[u, 0]
    alive, expected = as_lanes(work.alive)[u, 0], as_lanes(work.expected)[u, 0]
    last = len(life.late) - 1
    young = alive[0]  # scratch, until it is filled
    for a in range(last + 1):
        young[a] = weaned[a] * as_lanes(work.newborn)[u, 0, 0] + life.late[a] * s[0, a]
    z, moving = _solve_euler_lotka(life, s[0], young)
    z = if_less(0.0, moving, np.nan, z)
    as_lanes(work.shrink)[u] = z

    early = late = total = broadcast(0.0)
    number = broadcast(1.0)
    for sex in range(2):
        for a in range(last + 1):
            if a == last:
                # Where the last class outlasts the growth rate, it alone is the stable state.
                leaving = 1.0 - _staying(life, s[sex, a], z)
                number = if_less(0.0, leaving, number / leaving, np.nan)
            alive[sex, a] = number
            total += number
            if sex == 0:
                early += weaned[a] * number
                late += life.late[a] * s[0, a] * number
            number *= s[sex, a] * z
        number = 0.5 * z * (early * as_lanes(work.newborn)[u, 0, 1] + late)
    scale = 1.0 / total
    for sex in range(2):
        for a in range(last + 1):
            alive[sex, a] *= scale
    expected[PUPS], expected[TOTAL] = late * z * scale, broadcast(1.0)
    expected[INDEPENDENTS] = 1.0 - expected[PUPS]


@kernel
def first_census_backward(life: Life, work: Work, u: int, log_z_bar: Lanes) -> None:
    """Add the first census's part to the first year's ``log_survival_bar``.

    z depends on the rates through log R = 0, and is differentiated implicitly: that constraint,
    times the multiplier that cancels ``log_z_bar``, is added to the function being differentiated.
    """
    s, weaned = as_lanes(work.survival)[u, 0], as_lanes(work.weaned)[u, 0]
    alive, alive_bar = as_lanes(work.alive)[u, 0], as_lanes(work.alive_bar)
    bar, newborn = as_lanes(work.log_survival_bar)[0], as_lanes(work.newborn)[u, 0]
    z, last = as_lanes(work.shrink)[u], len(life.late) - 1
    seeds = as_lanes(work.expected_bar)[u, 0]
    pups_bar, pups = seeds[PUPS] - seeds[INDEPENDENTS], as_lanes(work.expected)[u, 0, PUPS]

    # Scaling to a total of 1 takes the mean off every bar.
    mean = pups_bar * pups
    for sex in range(2):
        for a in range(last + 1):
            mean += alive_bar[sex, a] * alive[sex, a]
    log_z_bar += pups_bar * pups

    # A class is the product of the rates before it, so a rate's bar sums over the classes after.
    older = broadcast(0.0)
    for a in range(last, -1, -1):
        own = (alive_bar[1, a] - mean) * alive[1, a]
        if a == last:
            staying = _staying(life, s[1, a], z)
            rate_bar = own * staying / (1.0 - staying)
        else:
            rate_bar = older
        bar[1, a] += rate_bar
        log_z_bar += rate_bar
        older += own
    log_z_bar += older
    sons_bar = 0.5 * z * older / alive[1, 0]

    early_bar, late_bar, mean_part = sons_bar * newborn[1], sons_bar + pups_bar * z, 1.0
    male_share, female_share = sons_bar * newborn[1], broadcast(0.0)
    for constraint in range(2):
        older = early = broadcast(0.0)
        z_part = broadcast(0.0)
        for a in range(last, -1, -1):
            by_early, by_late = weaned[a] * alive[0, a], life.late[a] * s[0, a] * alive[0, a]
            early += by_early
            by_early, by_late = by_early * early_bar, by_late * late_bar
            own = by_early + by_late + mean_part * (alive_bar[0, a] - mean) * alive[0, a]
            if a == last:
                staying = _staying(life, s[0, a], z)
                rate_bar = own * staying / (1.0 - staying)
            else:
                rate_bar = older
            bar[0, a] += rate_bar + 0.75 * by_early + by_late
            z_part += rate_bar
            older += own
        bar[0, 0] += 0.25 * early * female_share
        bar[1, 0] += 0.25 * early * male_share
        if constraint == 0:
            multiplier = 0.0 - (log_z_bar + z_part) / _discounted_generation(life, work, u)
            early_bar, late_bar, mean_part = multiplier * newborn[0], multiplier, 0.0
            male_share, female_share = broadcast(0.0), early_bar


@inline
def _discounted_generation(life: Life, work: Work, u: int) -> Lanes:
    """The first census's daughters (doubled), each weighted by her mother's years of life."""
    s, weaned = as_lanes(work.survival)[u, 0, 0], as_lanes(work.weaned)[u, 0]
    alive, newborn = as_lanes(work.alive)[u, 0, 0], as_lanes(work.newborn)[u, 0, 0]
    last = len(life.late) - 1
    total = young = broadcast(0.0)
    for a in range(last + 1):
        young = alive[a] * (weaned[a] * newborn + life.late[a] * s[a])
        total += young * (a + 1)
    staying = _staying(life, s[last], as_lanes(work.shrink)[u])
    return total + young * staying / (1.0 - staying)
