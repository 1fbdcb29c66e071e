"""Known removals. Their numbers are exact, and their ages are a sample of those taken."""

from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.classes import SEXES, Frame
from mlsel.kinds.population.model.harvest import Removals
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.carcasses import REMOVED, UNAGED, read_carcasses

from .carcasses import Carcasses
from .sampling import CarcassKeys
from .source import Cleaned, Context, File, Reading


class RemovedAges(Carcasses):
    name, extra, many = "removals", "removal ages", "removed animals"
    of_the_paper, conflict = False, None

    @classmethod
    def read(cls, file: File, keys: Any, reading: Reading) -> Cleaned:
        return read_carcasses(file, keys, reading.extent, *reading.classes, REMOVED)

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        return super().of(CarcassKeys(), context)

    def sampled(self, path: Trajectory) -> np.ndarray:
        return path.removed


def removals_of(table: pd.DataFrame, frame: Frame) -> Removals:
    numbers = np.zeros((len(frame.areas), len(frame.years), len(SEXES)))
    sex = pd.Index(list(SEXES)).get_indexer(table["sex"])
    np.add.at(numbers, (*frame.locate(table), sex), table["n"])
    # Where most have no age, the few that have one cannot rule any age out.
    aged, ages = table[table["youngest"] != UNAGED], None
    if 2 * aged["n"].sum() >= table["n"].sum():
        ages = aged["youngest"].min(), aged["oldest"].max()
    return Removals(numbers, frame.classes.select(ages=ages))
