"""Known removals. Their numbers are exact, and their ages are a sample of those taken."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.keys import CarcassKeys
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.readers.carcasses import UNAGED
from mlsel.study.toml import Origin

from .age_samples import REMOVED
from .carcasses import Carcasses
from .source import SEXES, Frame, Sds


class RemovedAges(Carcasses):
    name, extra, many, pool = "removals", "removal ages", "removed animals", REMOVED

    def sampled(self, path: Trajectory) -> np.ndarray:
        return np.asarray(path.removed)


class Removals:
    def __init__(self, table: pd.DataFrame, frame: Frame, origin: Origin) -> None:
        self.table, unaged = table, table["youngest"] == UNAGED
        self.numbers = np.zeros((len(frame.areas), len(frame.years), len(SEXES)))
        sex = pd.Index(list(SEXES)).get_indexer(table["sex"])
        np.add.at(self.numbers, (*frame.cells(table), sex), table["n"])
        aged = table[~unaged].reset_index(drop=True)
        self.ages = RemovedAges(aged, CarcassKeys(), frame, origin) if len(aged) else None
        # Where most have no age, the few that have one cannot rule any age out.
        self.exposed = np.ones(len(frame.ages), dtype=bool)
        if aged["n"].sum() >= table["n"][unaged].sum():
            self.exposed = (frame.ages >= aged["youngest"].min()) & (
                frame.ages <= aged["oldest"].max()
            )

    def simulate(self, path: Trajectory, rng: np.random.Generator, sds: Sds) -> pd.DataFrame:
        """The same numbers, with new ages."""
        if not self.ages:
            return self.table
        unaged = self.table[self.table["youngest"] == UNAGED]
        return pd.concat([self.ages.simulate(path, rng, sds), unaged], ignore_index=True)
