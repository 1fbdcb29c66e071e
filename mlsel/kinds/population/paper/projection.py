"""One year of the two-sex projection (eqs. 3, 4), and its adjoint. Its rates are in table k."""

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.sources.counts import INDEPENDENTS, PUPS, TOTAL

from .arrays import Life, Records, Work
from .rates import bar_of


@inline
def _age(
    life: Life, records: Records, work: Work, u: int, t: int, k: int, sex: int
) -> tuple[Lanes, Lanes]:
    """Move one sex up a class, and sum its sampled deaths. Gives its survivors and their pups."""
    s, q = as_lanes(work.survival)[u, k, sex], as_lanes(work.mortality)[u, k, sex]
    now, then = as_lanes(work.alive)[u, t, sex], as_lanes(work.alive)[u, t + 1, sex]
    found, births, last = as_lanes(work.found), life.late, len(s) - 1
    total = late = sampled = broadcast(0.0)
    for a in range(records.all_found):
        sampled += found[a] * q[a] * now[a]
        then[a + 1] = survivors = s[a] * now[a]
        total, late = total + survivors, late + births[a] * survivors
    for a in range(records.all_found, last):
        sampled += q[a] * now[a]
        then[a + 1] = survivors = s[a] * now[a]
        total, late = total + survivors, late + births[a] * survivors
    survivors, deaths = s[last] * now[last], q[last] * now[last]
    if life.open_last:
        then[last] += survivors
        total += survivors
    else:  # its survivors die too
        deaths = now[last]
    as_lanes(work.sampled)[u, t, sex] = sampled + found[last] * deaths
    return total, late + births[last] * survivors


@kernel
def project_year(life: Life, records: Records, work: Work, u: int, t: int, k: int) -> None:
    weaned, newborn = as_lanes(work.weaned)[u, k], as_lanes(work.newborn)[u, k]
    mothers, then = as_lanes(work.alive)[u, t, 0], as_lanes(work.alive)[u, t + 1]
    total, late = _age(life, records, work, u, t, k, 0)
    total += _age(life, records, work, u, t, k, 1)[0]
    early = broadcast(0.0)
    for a in range(life.first_early, len(weaned)):
        early += weaned[a] * mothers[a]
    as_lanes(work.early)[u, t] = early
    for sex in range(2):
        then[sex, 0] = 0.5 * (early * newborn[sex] + late)
        total += then[sex, 0]
    expected = as_lanes(work.expected)[u, t + 1]
    expected[INDEPENDENTS], expected[PUPS], expected[TOTAL] = total - late, late, total


@inline
def _class_backward(rows: Lanes, a: int, if_alive: Lanes, if_dead: Lanes) -> None:
    """From what an animal is worth if it lives, and if it dies. Either rate may be nearly 0."""
    now, s, q, alive_bar, bar = rows
    alive_bar[a], bar[a] = (
        s[a] * if_alive + q[a] * if_dead,
        bar[a] + now[a] * s[a] * (if_alive - if_dead),
    )


@inline
def _age_backward(
    life: Life, records: Records, work: Work, u: int, t: int, k: int, sex: int, seeds: Lanes
) -> None:
    s, q = as_lanes(work.survival)[u, k, sex], as_lanes(work.mortality)[u, k, sex]
    alive_bar, sampled_bar = as_lanes(work.alive_bar)[sex], as_lanes(work.sampled_bar)[sex]
    rows = as_lanes(work.alive)[u, t, sex], s, q, alive_bar, bar_of(work, k)[sex]
    (total_bar, late_bar), found, births = seeds, as_lanes(work.found), life.late
    last = len(births) - 1
    for a in range(records.all_found):
        if_alive = alive_bar[a + 1] + total_bar + births[a] * late_bar
        _class_backward(rows, a, if_alive, found[a] * sampled_bar)
    for a in range(records.all_found, last):
        counted = total_bar + births[a] * late_bar if sex == 0 else total_bar
        _class_backward(rows, a, alive_bar[a + 1] + counted, sampled_bar)
    if_dead = found[last] * sampled_bar
    if_alive = alive_bar[last] + total_bar if life.open_last else if_dead
    _class_backward(rows, last, if_alive + births[last] * late_bar, if_dead)


@kernel
def project_year_backward(life: Life, records: Records, work: Work, u: int, t: int, k: int) -> None:
    """Take ``alive_bar`` from census t + 1 back to census t, and add to ``log_survival_bar``."""
    weaned, newborn = as_lanes(work.weaned)[u, k], as_lanes(work.newborn)[u, k]
    alive_bar, bar = as_lanes(work.alive_bar), bar_of(work, k)
    mothers, seeds = as_lanes(work.alive)[u, t, 0], as_lanes(work.expected_bar)[u, t + 1]

    total_bar = seeds[TOTAL] + seeds[INDEPENDENTS]
    daughters_bar = 0.5 * (alive_bar[0, 0] + total_bar)
    sons_bar = 0.5 * (alive_bar[1, 0] + total_bar)
    late_bar = daughters_bar + sons_bar + seeds[PUPS] - seeds[INDEPENDENTS]
    _age_backward(life, records, work, u, t, k, 0, (total_bar, late_bar))
    _age_backward(life, records, work, u, t, k, 1, (total_bar, broadcast(0.0)))

    early_bar = daughters_bar * newborn[0] + sons_bar * newborn[1]
    for a in range(life.first_early, len(weaned)):
        by_early = weaned[a] * early_bar
        alive_bar[0, a] += by_early
        bar[0, a] += 0.75 * by_early * mothers[a]
    early = as_lanes(work.early)[u, t]
    bar[0, 0] += 0.25 * early * daughters_bar * newborn[0]
    bar[1, 0] += 0.25 * early * sons_bar * newborn[1]
