"""Totals over areas, and ratios between years. Their intervals need the joint posterior."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.fitting.protocol import Quantity
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.sampling import averages
from mlsel.runs.analysis import Analysis

_LEAST = 1e-9  # keeps a ratio finite in a draw with no animals


class Trend(NamedTuple):
    yearly: pd.DataFrame  # a row for each year, over all areas
    first: pd.Series  # the first and last years that are estimable
    last: pd.Series
    ratio: pd.Series  # of the last to the first


def trend_of(
    analysis: Analysis, name: str, shown: pd.DataFrame, over_areas: Callable[..., np.ndarray]
) -> Trend | None:
    """Of the table ``name``, in the years in which ``shown`` has an estimate for every area.

    Where it has 0, so has every draw.
    """
    by_area = shown["estimate"].to_numpy().reshape(shown["area"].nunique(), -1)
    known = np.flatnonzero(np.isfinite(by_area).all(axis=0))
    if len(known) < 2:
        return None

    def values(model: FittedModel, params: np.ndarray) -> Mapping[str, np.ndarray]:
        each = model.estimates(params)[name].reshape(len(params), *by_area.shape)
        whole = over_areas(np.where(by_area == 0, 0, each)[..., known], axis=1) + _LEAST
        return {"": np.column_stack([whole, whole[:, -1] / whole[:, 0]])}

    years = shown["year"].unique()
    rows = pd.DataFrame({"area": "all", "year": years[[*known, known[-1]]]})
    table = averages(analysis.ranking, analysis.sampled, {"": Quantity(rows, "log")}, values).table(
        ""
    )
    if table["estimate"].iloc[[0, -2, -1]].isna().any():
        return None
    yearly = pd.DataFrame({"area": "all", "year": years}).merge(table[:-1], "left")
    # A reader will check the ratio of the two means, which is not quite the mean of the ratio.
    table.loc[table.index[-1], "estimate"] = table["estimate"].iloc[-2] / table["estimate"].iloc[0]
    return Trend(yearly, table.iloc[0], table.iloc[-2], table.iloc[-1])
