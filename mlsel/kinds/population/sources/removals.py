"""Known removals. Their numbers are exact, and their ages are a sample of those taken."""

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.population.keys import CarcassKeys
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.readers.carcasses import UNAGED
from mlsel.study.toml import Origin

from .age_samples import REMOVED
from .carcasses import Carcasses
from .fates import RemovedFates
from .source import SEXES, Frame, Sds


class RemovedAges(Carcasses):
    name, extra, many, pool = "removals", "removal ages", "removed animals", REMOVED

    def sampled(self, path: Trajectory) -> np.ndarray:
        return np.asarray(path.removed)


class Removals:
    def __init__(
        self, table: pd.DataFrame, frame: Frame, origin: Origin, fates: pd.DataFrame | None = None
    ) -> None:
        followed = fates is not None and "removed" in fates and fates["removed"].any()
        self.fates = RemovedFates(fates, frame) if fates is not None and followed else None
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

    def rough_sizes(self, origin: Origin) -> np.ndarray:
        """(areas,) with no counts: a year's removals, over their share of the followed."""
        if not self.fates or not self.numbers.any(axis=(1, 2)).all():
            raise InputError(
                f"{origin.place('removals')}: with no counts, only the followed animals can say "
                "what share was taken. Every area needs removals, and some of [fates] must have "
                "died of the cause that `removed` names under [causes]."
            )
        share = self.fates.deaths.sum() / self.fates.at_risk.sum() * self.fates.per_year
        return np.asarray(self.numbers.sum(axis=2).mean(axis=1) / min(share, 0.8))

    def simulate(self, path: Trajectory, rng: np.random.Generator, sds: Sds) -> pd.DataFrame:
        """The same numbers, with new ages."""
        if not self.ages:
            return self.table
        unaged = self.table[self.table["youngest"] == UNAGED]
        return pd.concat([self.ages.simulate(path, rng, sds), unaged], ignore_index=True)
