"""Tests 2 and 3 of program RELEASE, of the model in which every rate differs by year and stratum.

Under that model, what becomes of a living animal does not depend on its past. Each test sums the
statistics of tables that set the one against the other. Sparse tables are treated as in U-CARE and
R2ucare (Gimenez et al. 2018), so that the results match theirs. With states, only test 3 applies,
since the state of an animal that was missed is unknown.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, gammaln, softmax

from .readers.releases import AREA_FOUND, NEVER, STATE_LEFT, UNSAID, of_the_living, searched
from .tracks import NEWLY_MARKED, SEEN_BEFORE

TRANSIENCE, TRAP_RESPONSE = "3.SR", "2.CT"
ASKS = {
    TRANSIENCE: "Are newly marked animals seen again as often as others?",
    "3.Sm": "Are they seen again as soon?",
    TRAP_RESPONSE: "Are animals that were seen as likely to be seen next time as those missed?",
    "2.CL": "Are they as likely to be seen at each later time?",
    "2": "Do animals that were just marked die at the same times as those marked before?",
}
_LEAST_EXPECTED = 2.0  # in each cell, for a chi-square to be trusted


def fit_tests(
    releases: pd.DataFrame,
    dead: bool,
    traits: Sequence[str],
    age_classes: np.ndarray,
    year_of: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> pd.DataFrame:
    """``test, statistic, df, p, c_hat``, within strata of the traits and the classes of age."""
    sums = {name: np.zeros(2) for name in ASKS if (name == "2") == dead}
    keys = ["unsearched", *(name for name in traits if name not in (NEWLY_MARKED, SEEN_BEFORE))]
    states = [STATE_LEFT] * (STATE_LEFT in releases) + ["area"] * (AREA_FOUND in releases)
    keys, releases = list(dict.fromkeys(keys + states)), of_the_living(releases)
    idle = (
        {"2", TRAP_RESPONSE, "2.CL"} if states else {TRAP_RESPONSE} if SEEN_BEFORE in traits else ()
    )
    born = year_of(releases["year"].to_numpy()) - releases["youngest"]
    for year in releases["year"].unique():
        own = releases["year"].to_numpy() == year
        waiting = (releases["year"] < year) & (releases["next_year"] >= year + (not dead))
        if not dead:  # in a year with no search, none was missed
            waiting &= searched(releases, np.array([year]))[:, 0]
        rows = releases[own | waiting]
        fresh = (rows["year"] == year) & (rows["new"] == 1)
        age = np.searchsorted(age_classes, year_of(year) - born[rows.index], "right")
        strata = [*(rows[key] for key in keys), age, fresh & (NEWLY_MARKED in traits)]
        for _, stratum in rows.groupby(strata):
            for name, table in _tables(stratum, year, dead):
                sums[name] += (0, 0) if name in idle else _statistic(table)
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
    later = np.arange(year + (not dead), rows["last_year"].max() + 1)
    fates = rows["next_year"].to_numpy()[:, None] == [*later[searched(rows, later)[0]], NEVER]
    now, new, n = rows["year"].to_numpy() == year, rows["new"].to_numpy(), rows["n"].to_numpy()
    found = (n * np.array([now, ~now])) @ fates[:, :-1]
    if dead:
        yield "2", found
        return
    yield TRAP_RESPONSE, _merged(found, 1)
    yield "2.CL", found[:, 1:]
    if (new != UNSAID).all():
        counts = (n * now * np.array([new == 1, new == 0])) @ fates
        yield TRANSIENCE, _merged(counts, -1)
        yield "3.Sm", counts[:, :-1]


def _merged(table: np.ndarray, place: int) -> np.ndarray:
    """Into the columns before a place, and those from it on."""
    return np.column_stack([table[:, :place].sum(axis=1), table[:, place:].sum(axis=1)])


def _expected(table: np.ndarray) -> np.ndarray:
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / max(table.sum(), 1)


def _pooled(table: np.ndarray) -> np.ndarray:
    """While any cell is sparse, an end column joins its neighbour: the last, then the thinner."""
    while table.shape[1] > 2 and _expected(table).min() < _LEAST_EXPECTED:
        table = np.column_stack([table[:, :-2], table[:, -2:].sum(axis=1)])
        if table[:, 0].sum() < table[:, -1].sum():
            table = table[:, ::-1]
    return table


def _statistic(table: np.ndarray) -> tuple[float, int]:
    """With its degrees of freedom. If it is still sparse, the one that has Fisher's exact p."""
    table = _pooled(table)
    if table.shape[1] < 2 or not (expected := _expected(table)).all():
        return 0.0, 0
    if expected.min() < _LEAST_EXPECTED:
        return float(chdtri(1, _exact_p(table))), 1
    return float(((table - expected) ** 2 / expected).sum()), table.shape[1] - 1


def _exact_p(table: np.ndarray) -> float:
    """Of a 2 by 2 table. scipy.stats has it, but takes longer to import than a search to run."""
    (top, bottom), left = table.sum(axis=1), table[:, 0].sum()
    corners = np.arange(max(0, left - bottom), min(top, left) + 1)
    cells = np.array([corners, top - corners, left - corners, bottom - left + corners])
    chances = softmax(-gammaln(cells + 1).sum(axis=0))
    as_rare = chances <= chances[corners == table[0, 0]] * (1 + 1e-7)
    return float(np.clip(chances[as_rare].sum(), 1e-300, 1))
