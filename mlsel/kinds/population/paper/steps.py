"""Rates that change in steps, in years that differ from lane to lane.

A population starts at the stable distribution of its first rates. So until its first step it is
*steady*: it only grows, and needs no projection. After that, its rates are in table 1.
"""

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, any_of, broadcast, exp, if_less, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import Life, Loaded, Work
from .rates import dying


@inline
def _growth_while_steady(loaded: Loaded, work: Work, u: int) -> Lanes:
    years = as_lanes(loaded.steady)[0]
    return exp(clip(0.0 - years * log(as_lanes(work.shrink)[u]), -700.0, 700.0))


@inline
def _any_in(stay: Lanes) -> bool:
    return any_of(if_less(0.5, stay, 0.0, 1.0))


@kernel
def start_projecting(loaded: Loaded, work: Work, u: int, t: int, first: bool) -> None:
    """Give census t to the lanes whose steady years end there. Until then they hold no animals."""
    stay = absolute(as_lanes(loaded.steady)[0] - t)
    if _any_in(stay):
        stable, now = as_lanes(work.alive)[u, 0, 0], as_lanes(work.alive)[u, t, 0]
        growth = if_less(0.5, stay, 0.0, _growth_while_steady(loaded, work, u))
        for cell in range(2 * len(now)):
            now[cell] = growth * stable[cell] if first else now[cell] + growth * stable[cell]


@kernel
def stop_projecting(loaded: Loaded, work: Work, t: int) -> None:
    """On the way back, keep ``alive_bar`` for the lanes whose steady years end at census t."""
    stay = absolute(as_lanes(loaded.steady)[0] - t)
    if _any_in(stay):
        kept, alive_bar = as_lanes(work.kept_bar)[0], as_lanes(work.alive_bar)[0]
        for cell in range(2 * len(kept)):
            kept[cell] = if_less(0.5, stay, kept[cell], alive_bar[cell])


@kernel
def hold_steady(life: Life, loaded: Loaded, work: Work, u: int) -> None:
    """The steady years' censuses, and the first year's deaths, which stand for those of all."""
    expected, years = as_lanes(work.expected)[u], as_lanes(loaded.steady)[0]
    growth, size = 1.0 / as_lanes(work.shrink)[u], broadcast(1.0)
    for t in range(1, len(expected)):
        size *= growth
        for column in range(3):
            expected[t, column] = if_less(years, t, expected[t, column], size * expected[0, column])
    q, alive, found = (
        as_lanes(work.mortality)[u, 0],
        as_lanes(work.alive)[u, 0],
        as_lanes(work.found),
    )
    for sex in range(2):
        sampled = broadcast(0.0)
        for a in range(len(found)):
            sampled += found[a] * alive[sex, a] * dying(life, q[sex], a)
        as_lanes(work.sampled)[u, 0, sex] = sampled


@kernel
def hold_steady_backward(life: Life, loaded: Loaded, work: Work, u: int) -> Lanes:
    """Move the steady years' bars to the first census. Gives the bar of log(1 / growth)."""
    expected, seeds = as_lanes(work.expected)[u], as_lanes(work.expected_bar)[u]
    years, growth = as_lanes(loaded.steady)[0], 1.0 / as_lanes(work.shrink)[u]
    size, log_shrink_bar = broadcast(1.0), broadcast(0.0)
    for t in range(1, len(expected)):
        size *= growth
        for column in range(3):
            seed = if_less(years, t, 0.0, size * seeds[t, column])
            seeds[0, column] += seed
            log_shrink_bar -= t * seed * expected[0, column]

    q, alive, found = (
        as_lanes(work.mortality)[u, 0],
        as_lanes(work.alive)[u, 0],
        as_lanes(work.found),
    )
    alive_bar, kept = as_lanes(work.alive_bar), as_lanes(work.kept_bar)
    bar, size = as_lanes(work.log_survival_bar)[0], _growth_while_steady(loaded, work, u)
    later = broadcast(0.0)
    for sex in range(2):
        for a in range(len(found)):
            onward, kept[sex, a] = size * kept[sex, a], broadcast(0.0)
            later += onward * alive[sex, a]
            if_dead, dies = found[a] * as_lanes(work.sampled_bar)[sex], dying(life, q[sex], a)
            alive_bar[sex, a] = onward + dies * if_dead
            bar[sex, a] -= alive[sex, a] * (1.0 - dies) * if_dead
    return log_shrink_bar - years * later


@inline
def _exchange(stay: Lanes, one: Lanes, other: Lanes) -> None:
    for i in range(len(one)):
        mine, theirs = one[i], other[i]
        one[i], other[i] = if_less(0.5, stay, mine, theirs), if_less(0.5, stay, theirs, mine)


@kernel
def change_step(loaded: Loaded, work: Work, u: int, t: int) -> None:
    """A lane whose second or later step starts in year t swaps it into table 1.

    The same swap on the way back restores the tables, and leaves each step with its own bar.
    """
    s, q = as_lanes(work.survival)[u], as_lanes(work.mortality)[u]
    bar = as_lanes(work.log_survival_bar)
    weaned, newborn = as_lanes(work.weaned)[u], as_lanes(work.newborn)[u]
    for k in range(2, len(q)):
        stay = absolute(as_lanes(loaded.knot)[k] - t)
        if _any_in(stay):
            for sex in range(2):
                _exchange(stay, s[1, sex], s[k, sex])
                _exchange(stay, q[1, sex], q[k, sex])
                _exchange(stay, bar[1, sex], bar[k, sex])
            _exchange(stay, weaned[1], weaned[k])
            _exchange(stay, newborn[1], newborn[k])
