"""A study whose counts are made more often, or more precisely."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.sources.counts import ESTIMATED
from mlsel.kinds.population.sources.series import CountKeys
from mlsel.study.study import Study


def _series(rows: pd.DataFrame, censuses: int, first: int, last: int) -> pd.DataFrame:
    """Its counts are only rough sizes, since each is then simulated."""
    rows = rows.sort_values("year")
    day = rows["day"].iloc[0] if "day" in rows else 0
    years = np.unique(np.linspace(first + (day < 0), last - (day > 0), censuses).round()).astype(
        np.int64
    )
    sizes, cv = rows["count"].clip(lower=1), rows["se"] / rows["count"].clip(lower=1)
    count = np.interp(years, rows["year"], sizes)
    if (rows["count"] == 0).any():  # so that the series stays one of small numbers
        count[np.abs(years - rows["year"].iloc[rows["count"].argmin()]).argmin()] = 0
    se = np.maximum(count, 1) * (cv.median() if cv.notna().all() else np.nan)
    return rows.iloc[[0] * len(years)].assign(year=years, count=count, se=se)


def recounted(study: Study, censuses: int | None, cv: float | None) -> Study:
    """With so many evenly spaced counts in every series, or with that CV for every count."""
    assert isinstance(study.settings, CarcassCountSettings)
    names = [
        name
        for name, own in study.settings.table_sections.items()
        if isinstance(own.options, CountKeys) and not own.options.minimum
    ]
    names += [ESTIMATED] * (ESTIMATED in study.tables)
    if not names:
        raise InputError(
            "The study has no counts, so nothing says how many animals there would be to count. "
            "Give it a small made-up table of [counts], and a stated --truth."
        )
    first, last = study.settings.population.years
    if censuses is not None and not 2 <= censuses <= last - first + 1:
        raise InputError(f"Give 2 to {last - first + 1} counts, the censuses of the study.")
    if cv is not None and not 0 < cv <= 2:
        raise InputError("A count's CV must be above 0 and at most 2. Write 10% as 0.1.")
    tables = dict(study.tables)
    for name in names:
        rows = tables[name]
        if censuses is not None:
            series = rows.groupby(
                [k for k in ("survey", "area", "measure") if k in rows], sort=False
            )
            rows = pd.concat(
                (_series(own, censuses, first, last) for _, own in series), ignore_index=True
            )
        tables[name] = rows if cv is None else rows.assign(se=cv * rows["count"].clip(lower=1))
    return replace(study, tables=tables)
