"""The likelihood, slowly and literally: each animal's chance is a sum over its year of death."""

from math import log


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
