"""Which causes of death clearly changed from the first year to the last."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlsel.inference.intervals import Z
from mlsel.kinds.population.likelihood import CarcassCount
from mlsel.kinds.population.other_rates import CAUSES
from mlsel.kinds.population.state_space import StateSpace

from . import estimable


def _removal_noise(chances: pd.DataFrame, data: CarcassCount) -> np.ndarray | float:
    """For each change, the SD that it would have from the binomial error of the removals alone.

    Removals are known, so their chance is the share that was taken. That varies from year to year
    even under a steady harvest, and leaves more or fewer animals for the other causes.
    """
    if not (isinstance(data, StateSpace) and data.model.removals):
        return 0.0
    sexes, numbers = len(data.sexes), data.model.removals.numbers[:, [0, -1]]
    taken = (numbers[..., :sexes] + numbers[..., -1:] / sexes)[..., None, None]
    shape = len(data.areas), len(data.years), sexes, len(data.stages), -1
    ends = chances["estimate"].to_numpy().reshape(shape)[:, [0, -1]]
    natural, removed = ends[..., :-1], ends[..., -1:]
    slopes = np.concatenate([natural / (1 - removed), np.ones_like(removed)], axis=-1)
    variances = slopes**2 * removed**2 * (1 - removed) / taken.clip(1)
    return np.sqrt(variances.sum(axis=1)).ravel()


def clear_changes(averaged: Mapping[str, pd.DataFrame], data: CarcassCount) -> pd.DataFrame:
    """The rows of cause_changes.csv whose interval, widened by that error, leaves out 0."""
    table = averaged["cause_changes"].assign(noise=_removal_noise(averaged[CAUSES], data))
    table = estimable.rates(table, data, averaged["stages"])
    change, noise = table["estimate"], table.pop("noise")
    reach = (change - table["lower"].where(change > 0, table["upper"])) * np.sign(change)
    return table[change.abs() > np.hypot(reach.clip(lower=0), Z * noise)]
