"""What the data speak of. The findings, the headlines and the figures all keep within it."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.paper.likelihood import CarcassCount

_NUMBERS = ["estimate", "se", "lower", "upper"]


def fixed_years(data: CarcassCount) -> list[int]:
    """Those in which the data fix the level of survival, in some area."""
    return [year for year, own in zip(data.years, data.fixed_years.T, strict=True) if own.any()]


def unseen_stages(stages: pd.DataFrame) -> list[str]:
    """Those of whose ages the data hold no animal, unless that is so of every stage."""
    unseen = stages["extrapolated"]
    return [] if unseen.all() else list(stages.loc[unseen, "stage"].unique())


def blanked(table: pd.DataFrame, known: pd.Series | np.ndarray) -> pd.DataFrame:
    return table.assign(**{name: table[name].where(known) for name in _NUMBERS})


def rates(table: pd.DataFrame, data: CarcassCount, stages: pd.DataFrame) -> pd.DataFrame:
    """With no unseen stage, and blank in other years than the fixed.

    A table with no years is of changes from the first year to the last.
    """
    years = fixed_years(data)
    if "stage" in table:
        table = table[~table["stage"].isin(unseen_stages(stages))]
    if "year" in table:
        return blanked(table, table["year"].isin(years))
    return blanked(table, np.full(len(table), len(years) == len(data.years)))


def censuses(abundance: pd.DataFrame, data: CarcassCount) -> pd.DataFrame:
    """Blank but for those that were counted, or that open or close a fixed year."""
    fixed = data.fixed_years.any(axis=0)
    known = np.pad(fixed, (0, 1)) | np.pad(fixed, (1, 0))
    if data.counts:
        known |= data.counts.censused.any(axis=0)
    return blanked(abundance, np.tile(known, len(data.areas)))
