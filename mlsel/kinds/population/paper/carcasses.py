"""The multinomial likelihood of carcass ages (eq. 5), less its constant."""

import numpy as np

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, any_of, broadcast, exp, if_less, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import Life, Loaded, Records, Work
from .rates import bar_of, dying

Place = tuple[int, int, int, int]  # a unit, a year, and the census and table that stand for it
_LEAST = 1e-305  # far below the least denominator that ``_guarded`` allows


@kernel
def load_carcasses(records: Records, unit: np.ndarray, loaded: Loaded, lane: int) -> None:
    sums, (units, kinds, _) = loaded.sums, loaded.weight.shape
    for u in range(units):
        for k in range(kinds):
            sums[u, k] = 0.0
    first = 0
    for stop in range(1, len(unit) + 1):
        if stop == len(unit) or unit[stop] != unit[first]:  # a run of neighbours in one unit
            total, before = sums[unit[first]], records.weight_before
            for k in range(kinds):
                total[k] += before[stop, k] - before[first, k]
            first = stop
    for u in range(units):
        for k in range(kinds):
            loaded.weight[u, k, lane] = sums[u, k]


@kernel
def fill_recovery(records: Records, work: Work) -> None:
    recovery, found = as_lanes(work.recovery), as_lanes(work.found)
    for a in range(len(recovery)):
        param = records.recovery_param[a]
        given = broadcast(records.recovery[a])
        recovery[a] = given if param < 0 else exp(clip(as_lanes(work.params)[param], -200.0, 200.0))
        found[a] = recovery[a] * records.sampled[a]


@inline
def _guarded(expected: Lanes, weight: Lanes) -> Lanes:
    """An underflow must not count as a fit, nor spoil a lane that has no such carcass."""
    return if_less(expected, 1e-290, if_less(0.0, absolute(weight), np.nan, 1.0), expected)


@kernel
def score_samples(records: Records, loaded: Loaded, work: Work, u: int, t: int) -> Lanes:
    """One unit's denominators; fills ``sampled_bar``.

    They are year t's, for the lanes that project it. With t = -1 they are all the steady years'.
    """
    weight, steady = as_lanes(loaded.weight)[u], as_lanes(loaded.steady)[0]
    sampled, bar = as_lanes(work.sampled)[u, max(t, 0)], as_lanes(work.sampled_bar)
    loglik = bar[0] = bar[1] = broadcast(0.0)
    for sexes in range(3):
        first = len(records.kind_start) - 1 + sexes
        if t >= 0:
            size = if_less(t, steady, 0.0, weight[first + 3 * t])
        else:
            size = broadcast(0.0)
            for year in range(len(records.first_set)):
                size += if_less(year, steady, weight[first + 3 * year], 0.0)
        if any_of(size):
            both = sampled[0] + sampled[1]
            expected = _guarded(both if sexes == 2 else sampled[sexes], size)
            loglik += size * log(expected)
            slope = size / expected
            for sex in range(2):
                if sexes != 1 - sex:
                    bar[sex] += slope
    return loglik


@inline
def score_records(
    life: Life, records: Records, loaded: Loaded, work: Work, place: Place, counts: Lanes
) -> Lanes:
    """One unit's and year's records, in the lanes where ``counts`` is 1; adds to the bars."""
    t, loglik = place[1], broadcast(0.0)
    if records.year_start[t] < records.first_set[t]:
        loglik += _score_plain(records, loaded, work, place, counts)
    if records.first_set[t] < records.year_start[t + 1]:
        loglik += _score_sets(life, records, loaded, work, place, counts)
    return loglik


@kernel
def _score_plain(
    records: Records, loaded: Loaded, work: Work, place: Place, counts: Lanes
) -> Lanes:
    """Kinds of one cell, whose deaths are all found, and which is not a closed class."""
    u, t, census, k = place
    q, alive = as_lanes(work.mortality)[u, k, 0], as_lanes(work.alive)[u, census, 0]
    alive_bar, bar = as_lanes(work.alive_bar)[0], bar_of(work, k)[0]
    weight, deaths, cells = as_lanes(loaded.weight)[u], as_lanes(work.deaths), records.cell
    first, seen = records.year_start[t], 0
    offset = records.kind_start[first] - first
    for kind in range(first, records.first_set[t]):
        cell, tally = cells[offset + kind], counts * weight[kind]
        if any_of(tally):
            dead = q[cell] * alive[cell]
            expected = dead + _LEAST
            slope = tally / expected
            alive_bar[cell] += slope * q[cell]
            bar[cell] -= slope * (alive[cell] - dead)
            deaths[seen, 0], deaths[seen, 1] = expected, tally
            seen += 1
    # In a loop of their own, several logs are in flight at once.
    loglik = broadcast(0.0)
    for i in range(seen):
        loglik += deaths[i, 1] * log(deaths[i, 0])
    return loglik


@kernel
def _score_sets(
    life: Life, records: Records, loaded: Loaded, work: Work, place: Place, counts: Lanes
) -> Lanes:
    u, t, census, k = place
    q, alive = as_lanes(work.mortality)[u, k], as_lanes(work.alive)[u, census]
    alive_bar, bar, recovery = as_lanes(work.alive_bar), bar_of(work, k), as_lanes(work.recovery)
    start, cell, share = records.kind_start, records.cell, records.share
    classes, loglik = len(recovery), broadcast(0.0)
    for kind in range(records.first_set[t], records.year_start[t + 1]):
        tally = counts * as_lanes(loaded.weight)[u, kind]
        if any_of(tally):
            expected = broadcast(0.0)
            for entry in range(start[kind], start[kind + 1]):
                sex, a = _sex_and_age(cell[entry], classes)
                expected += share[entry] * recovery[a] * alive[sex, a] * dying(life, q[sex], a)
            expected = _guarded(expected, tally)
            loglik += tally * log(expected)
            slope = tally / expected
            for entry in range(start[kind], start[kind + 1]):
                sex, a = _sex_and_age(cell[entry], classes)
                dies, if_dead = dying(life, q[sex], a), slope * share[entry] * recovery[a]
                alive_bar[sex, a] += if_dead * dies
                bar[sex, a] -= if_dead * alive[sex, a] * (1.0 - dies)
                _add_to_recovery(records, work, a, if_dead * alive[sex, a] * dies)
    return loglik


@inline
def _sex_and_age(cell: int, classes: int) -> tuple[int, int]:
    return (0, cell) if cell < classes else (1, cell - classes)


@inline
def _add_to_recovery(records: Records, work: Work, a: int, log_bar: Lanes) -> None:
    if records.recovery_param[a] >= 0:
        as_lanes(work.params_bar)[records.recovery_param[a]] += log_bar


@kernel
def recovery_backward(
    life: Life, records: Records, work: Work, u: int, census: int, k: int
) -> None:
    """The denominators' part in the slopes of fitted recoveries."""
    q, alive = as_lanes(work.mortality)[u, k], as_lanes(work.alive)[u, census]
    found, sampled_bar = as_lanes(work.found), as_lanes(work.sampled_bar)
    for sex in range(2):
        for a in range(len(found)):
            deaths = found[a] * alive[sex, a] * dying(life, q[sex], a)
            _add_to_recovery(records, work, a, sampled_bar[sex] * deaths)
