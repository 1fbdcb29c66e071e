"""The likelihood, slowly and literally: each animal's chance is a sum over its year of death."""

from functools import cache
from math import ceil, floor, log

import numpy as np


def of_history(history, lost, survival, detection):
    """``survival(t)`` is from occasion t to the next; ``detection(t)`` is at occasion t."""
    first, last = history.index("1"), history.rindex("1")
    end = last if lost else len(history) - 1
    chance = 0.0
    for last_alive in range(last, end + 1):
        own = 1.0 if last_alive == end else 1 - survival(last_alive)
        for t in range(first + 1, last_alive + 1):
            seen = {"1": detection(t), "0": 1 - detection(t), ".": 1.0}[history[t]]
            own *= survival(t - 1) * seen
        chance += own
    return log(chance)


def of_recovery(marked, found, years, survival, reporting):
    """``found`` is None for an animal that never was."""
    chances, alive = {}, 1.0
    for t in range(marked, years):
        chances[t] = alive * (1 - survival(t)) * reporting(t)
        alive *= survival(t)
    return log(1 - sum(chances.values()) if found is None else chances[found])


def of_any_design(history, lost, times, letters, unseen, rate):
    """The log of the sum over every life that could have left this history.

    ``history`` has a live encounter for each occasion, followed by a dead one if those are sought.
    ``letters`` gives each one's area and state. ``rate(name, **variables)`` is a chance or, for a
    change of state or area, its odds against staying. Rates may be arrays.
    """
    first = next(t for t, met in enumerate(history) if met[0] in letters)
    last = max(t for t, met in enumerate(history) if met[0] in letters)
    areas, states = (sorted({place[i] for place in letters.values()}) for i in (0, 1))

    def nothing_after(t):
        return not "".join(history[t + 1 :]).strip("0.")

    def choices(name, levels, start, now):
        odds = {to: 1 if to == start else rate(name, start=start, to=to, **now) for to in levels}
        return [(to, own / sum(odds.values())) for to, own in odds.items()]

    def from_occasion(t, area, state, away):
        if t == len(times) - 1 or (lost and t == last):
            return 1.0
        now = {"area": area, "state": state, "seen_before": history[t][0] in letters}
        chance, alive, staying, death = 0.0, 1.0, 1.0 - away, history[t][1:]
        for year in range(floor(times[t]), ceil(times[t + 1])):
            now["year"], length = year, min(times[t + 1], year + 1) - max(times[t], year)
            survival = rate("survival", **now) ** length
            if nothing_after(t):
                reported = rate("reporting", **now) if death in ("0", "1") else 0
                chance += alive * (1 - survival) * (reported if death == "1" else 1 - reported)
            alive, staying = alive * survival, staying * rate("fidelity", **now) ** length
        if death == "1":
            return chance
        if t + 1 == len(history):
            return chance + alive
        met = history[t + 1][0]
        for new_state, changes in choices("transitions", states, state, now):
            for new_area, moves in choices("movement", areas, area, now | {"state": new_state}):
                place, arrives = (new_area, new_state), alive * changes * moves
                then = now | {"area": new_area, "state": new_state, "year": floor(times[t + 1])}
                seen = 0 if new_state in unseen or met == "." else rate("detection", **then)
                if met not in letters or letters[met] == place:
                    outcome = seen if met in letters else 1 - seen
                    chance += arrives * staying * outcome * from_occasion(t + 1, *place, False)
                if t >= last and np.any(staying < 1):
                    chance += arrives * (1 - staying) * from_occasion(t + 1, *place, True)
        return chance

    from_occasion = cache(from_occasion)
    return np.log(from_occasion(first, *letters[history[first][0]], False))
