"""Tests 2 and 3 of program RELEASE, of the model in which every rate differs by year and stratum.

Under that model, what becomes of a living animal does not depend on its past. Each test is a sum of
Pearson's statistics of 2 by 2 tables that set the one against the other.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .keys import NEWLY_MARKED
from .readers.releases import NEVER, UNSAID, searched

TRANSIENCE, TRAP_RESPONSE = "3.SR", "2.CT"
ASKS = {
    TRANSIENCE: "Are newly marked animals seen again as often as others?",
    "3.Sm": "Are they seen again as soon?",
    TRAP_RESPONSE: "Are animals that were seen as likely to be seen next time as those missed?",
    "2.CL": "Are they as likely to be seen at each later time?",
    "2": "Do animals that were just marked die at the same times as those marked before?",
}
_LEAST_EXPECTED = 1.0  # in each cell of a table that counts


def fit_tests(
    releases: pd.DataFrame, dead: bool, traits: Sequence[str], age_classes: np.ndarray
) -> pd.DataFrame:
    """``test, statistic, df, p, c_hat``, within strata of the traits and the classes of age."""
    sums = {name: np.zeros(2) for name in ASKS if (name == "2") == dead}
    keys = ["unsearched", *(name for name in traits if name != NEWLY_MARKED)]
    for year in releases["year"].unique():
        own = releases["year"].to_numpy() == year
        waiting = (releases["year"] < year) & (releases["next_year"] >= year + (not dead))
        if not dead:  # in a year with no search, none was missed
            waiting &= searched(releases, np.array([year]))[:, 0]
        rows = releases[own | waiting]
        fresh = (rows["year"] == year) & (rows["new"] == 1)
        age = np.searchsorted(age_classes, rows["youngest"] + year - rows["year"], "right")
        strata = [*(rows[key] for key in keys), age, fresh & (NEWLY_MARKED in traits)]
        for _, stratum in rows.groupby(strata):
            for name, table in _tables(stratum, year, dead):
                sums[name] += _statistic(table)
    rows = pd.DataFrame([*sums.values(), sum(sums.values())], columns=["statistic", "df"])
    freedom = rows["df"].where(rows["df"] > 0)
    return pd.DataFrame(
        {
            "test": [*sums, "all"],
            "statistic": rows["statistic"],
            "df": rows["df"].astype(np.int64),
            "p": chdtrc(freedom, rows["statistic"]),
            "c_hat": rows["statistic"] / freedom,
        }
    )


def _tables(rows: pd.DataFrame, year: int, dead: bool) -> Iterator[tuple[str, np.ndarray]]:
    fates, fate = np.unique(rows["next_year"], return_inverse=True)
    now, new, n = rows["year"].to_numpy() == year, rows["new"].to_numpy(), rows["n"].to_numpy()

    def by_fate(*kinds: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(fate, n * own, len(fates)) for own in kinds])

    for i, table in enumerate(_first_against_later(by_fate(now, ~now)[:, fates != NEVER])):
        yield "2" if dead else "2.CL" if i else TRAP_RESPONSE, table
    if not dead and (new != UNSAID).all():
        counts = by_fate(now & (new == 1), now & (new == 0))
        again = counts[:, fates != NEVER]
        yield TRANSIENCE, np.column_stack([again.sum(axis=1), (counts @ (fates == NEVER))])
        for table in _first_against_later(again):
            yield "3.Sm", table


def _first_against_later(counts: np.ndarray) -> Iterator[np.ndarray]:
    for i in range(counts.shape[1] - 1):
        yield np.column_stack([counts[:, i], counts[:, i + 1 :].sum(axis=1)])


def _statistic(table: np.ndarray) -> tuple[float, int]:
    """With its degrees of freedom. Given the margins its mean is 1, however few the animals."""
    total = max(table.sum(), 1)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / total
    if expected.min() < _LEAST_EXPECTED:
        return 0.0, 0
    return float(((table - expected) ** 2 / expected).sum() * (total - 1) / total), 1
