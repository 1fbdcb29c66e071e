"""The carcasses' multinomials as one sum of logs, which is how the paper's model takes them."""

from math import lgamma
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.kinds.population.sources.carcasses import Carcasses


class CarcassRecords(NamedTuple):
    """An entry is a set of classes, and adds its tally times the log of their deaths.

    So does each sample, with minus its size, which makes the multinomial's denominator.
    """

    source: Carcasses
    entries: pd.DataFrame  # with the area and year from 0, the kind of set, and n
    sets: np.ndarray  # (kinds, 2 A) the chance that a carcass of each true class is recorded so
    constant: float
    weights: np.ndarray  # (areas, T, kinds) the entries' tallies

    @classmethod
    def of(cls, source: Carcasses) -> "CarcassRecords":
        table, frame = source.table, source.frame
        records = table.assign(area=source.areas, year=source.times)
        samples = records.assign(
            sex="U" if source.keys.use_sex_ratio else table["sex"],
            youngest=source.min_age,
            oldest=int(frame.ages[-1]),
        )
        samples = samples.groupby(list(table.columns.drop("n")), as_index=False).sum()
        constant = sum(map(lgamma, samples["n"] + 1)) - sum(map(lgamma, table["n"] + 1))
        entries = pd.concat([records, samples.assign(n=-samples["n"])], ignore_index=True)
        kinds = entries.groupby(["sex", "youngest", "oldest"])
        sets = frame.classes.of_rows(kinds.size().reset_index()) @ source.sampling.ageing.T
        entries["kind"], weights = (
            kinds.ngroup(),
            np.zeros((len(frame.areas), len(frame.years), len(sets))),
        )
        np.add.at(weights, tuple(entries[["area", "year", "kind"]].to_numpy().T), entries["n"])
        return cls(source, entries, sets.reshape(len(sets), -1), constant, weights)
