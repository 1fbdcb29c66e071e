"""The shapes that the factor ``time`` can take."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

FORMS = ("linear", "1 break", "quadratic", "2 breaks", "cubic", "annual")  # simplest first
DEGREE = {"linear": 1, "quadratic": 2, "cubic": 3}
BREAKS = {"1 break": 1, "2 breaks": 2}


def contains(outer: str, inner: str, with_margins: bool) -> bool:
    """Whether ``outer`` can take every shape of ``inner``.

    Annual effects are 0 in the first year and a trend is not, so they hold a trend only
    ``with_margins``: where each time term also stands without its time.
    """
    if outer == "annual":
        return inner in BREAKS or (inner in DEGREE and with_margins)
    return any(family.get(outer, 0) > family.get(inner, 9) for family in (DEGREE, BREAKS))


@dataclass(frozen=True)
class Timeline:
    years: tuple[int, ...]  # the survival years
    break_years: tuple[int, ...]

    def positions(self, form: str | None) -> np.ndarray:
        """Every choice of break years, (positions, breaks). A form with no breaks has one."""
        breaks = BREAKS.get(form or "", 0)
        choices = list(combinations(self.break_years, breaks))
        return np.array(choices, dtype=np.int64).reshape(len(choices), breaks)

    def names(self, form: str | None) -> list[str]:
        if form in DEGREE:
            return ["time", "time^2", "time^3"][: DEGREE[form]]
        if form in BREAKS:
            return [f"time[period {period + 2}]" for period in range(BREAKS[form])]
        return [f"time[{year}]" for year in self.years[1:]] if form else []

    def columns(self, form: str | None, positions: np.ndarray) -> np.ndarray:
        """(positions, 1 + columns, years), where column 0 is all ones.

        A form with fewer breaks than ``positions`` has takes the first.
        """
        years = np.array(self.years)
        width = len(self.names(form))
        columns = np.ones((len(positions), 1 + width, len(years)))
        if form in DEGREE:
            columns[:, 1:] = (years - years[0] + 1.0) ** np.arange(1, width + 1)[:, None]
        elif form:
            period = (
                (years >= positions[:, :width, None]).sum(axis=1)
                if form in BREAKS
                else np.arange(len(years))[None]
            )
            columns[:, 1:] = period[:, None] == np.arange(1, width + 1)[:, None]
        return columns
