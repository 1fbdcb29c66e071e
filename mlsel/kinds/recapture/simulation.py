"""New fates for the animals that were marked, as a cleaned table."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .keys import NEWLY_MARKED, OBSERVED_BY, RECOVERIES, SURVIVAL
from .readers.releases import NEVER, aged, searched, tallied

Chances = Callable[[str, pd.DataFrame], np.ndarray]  # of a rate, in the animals' survival year


def simulated(
    table: str, releases: pd.DataFrame, chances: Chances, rng: np.random.Generator
) -> pd.DataFrame:
    """The markings stay as they were, and so does each year's share of losses on capture."""
    dead = table == RECOVERIES
    first = tallied(releases[releases["new"] != 0].assign(next_year=NEVER))
    seen = releases.groupby("next_year")["n"].sum()
    kept = releases[releases["new"] == 0].groupby("year")["n"].sum()
    kept = (kept.reindex(seen.index, fill_value=0) / seen).clip(upper=1)
    end = int(releases["last_year"].max()) + dead
    alive, done = first[:0], [first[first["year"] >= end]]
    for year in range(releases["year"].min(), end):
        alive = pd.concat([alive, first[first["year"] == year]], ignore_index=True)
        if alive.empty:
            continue
        since = year - alive["year"]
        animals = alive.assign(
            year=year,
            age=alive["youngest"] + since,
            **{NEWLY_MARKED: 1 * ((since == 0) & (alive["new"] == 1))},
        )
        n, when = alive["n"].to_numpy(), year + (not dead)
        lived = rng.binomial(n, chances(SURVIVAL, animals))
        sought, chance = searched(alive, np.array([when]))[:, 0], np.zeros(len(n))
        if sought.any():
            chance[sought] = chances(OBSERVED_BY[table], animals[sought])
        found = rng.binomial(n - lived if dead else lived, chance)
        waiting = lived - found * (not dead)
        done += [alive.assign(n=found, next_year=when), alive.assign(n=n - waiting - found)]
        again = rng.binomial(found, kept.get(when, 1.0)) * (alive["new"] >= 0) * (not dead)
        released = aged(alive, when - alive["year"]).assign(year=when, new=0, n=again)
        alive = pd.concat([alive.assign(n=waiting), released], ignore_index=True)
        alive = tallied(alive)
    return tallied(pd.concat([*done, alive], ignore_index=True))
