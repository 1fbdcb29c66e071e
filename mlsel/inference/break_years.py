"""The support for each break year."""

from collections import Counter

import numpy as np
import pandas as pd

from mlsel.fitting.fits import column, rows_of
from mlsel.selection.ranking import Ranking


def break_support(ranking: Ranking) -> pd.DataFrame:
    """The weight, among the averaged models, of a new period starting in each year."""
    support: Counter[int] = Counter()
    for number, run in enumerate(ranking.pool):
        chosen = ranking.chosen[ranking.chosen["run"] == number].sort_values("model")
        fits, shares = run.fits.take(chosen["model"].to_numpy()), chosen["share"].to_numpy()
        for index, rows in run.space.by_structure(column(fits, "model")):
            positions = run.space.timeline.positions(run.space.structure(index).dating)
            if positions.size:
                profiles = rows_of(fits.take(rows), "profile", len(positions))
                behind = profiles - np.nanmax(profiles, axis=1, keepdims=True)
                likely = np.nan_to_num(np.exp(behind / ranking.criterion.c_hat))
                weights = shares[rows] / likely.sum(axis=1) @ likely

                support.update(
                    {
                        year: weights[(positions == year).any(axis=1)].sum()
                        for year in run.space.timeline.break_years
                    }
                )
    return pd.DataFrame(sorted(support.items()), columns=["year", "weight"])
