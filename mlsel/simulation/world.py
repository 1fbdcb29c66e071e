"""What `mlsel simulate` asks of a kind of study."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.inference.replicates import Replicate
from mlsel.runs.analysis import Analysis
from mlsel.study.study import Study
from mlsel.tables.options import Section

from .truth import TruthSource

CHANGES = "changes"  # in survival, from the first year to the last
Sizes = Mapping[str, Any]  # new totals, by table


class World(ABC):
    """A study with a known truth, from which new data can be drawn."""

    study: Study  # its tables say where, when and how much is sampled
    keys: Section  # of its truth file
    always_sized: ClassVar[tuple[str, ...]] = ()  # the tables that power.csv lists, even as 0

    @classmethod
    @abstractmethod
    def fitted(cls, analysis: Analysis, rank: int = 1) -> Self: ...

    @classmethod
    @abstractmethod
    def stated(cls, study: Study, truth: TruthSource) -> Self: ...

    @property
    @abstractmethod
    def sizes(self) -> Sizes:
        """The study's own."""

    @abstractmethod
    def tables(
        self, seed: int, number: int = 0, sizes: Sizes | None = None
    ) -> dict[str, pd.DataFrame]:
        """Cleaned tables, in place of the study's."""

    @abstractmethod
    def as_study(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
        """The keys of a study of those tables, as a user would type them."""

    @abstractmethod
    def true_tables(self, seed: int) -> dict[str, pd.DataFrame]:
        """The rows of some result tables, each with its ``truth``."""

    @abstractmethod
    def true_changes(self) -> tuple[pd.DataFrame, np.ndarray]:
        """What each change is of, and its size."""

    @abstractmethod
    def analysed(self, tables: Mapping[str, pd.DataFrame], multimodal: bool) -> Replicate:
        """The whole selection on those tables, with the intervals of ``true_changes``."""

    def check_sizes(self, sizes: Sizes, most: int) -> None:
        for name, size in sizes.items():
            if not (size > 0 and name in self.sizes):
                raise InputError(
                    f"A number of {name.replace('_', ' ')} must be 1 or more, and needs a study "
                    f"with [{name}], whose shares by year, area and sex it keeps."
                )
            if size > most:
                raise InputError(f"A number of {name.replace('_', ' ')} may be {most:,} at most.")


def generator(seed: int, number: int) -> np.random.Generator:
    if seed < 0:
        raise InputError(f"The seed is {seed}. Give 0 or more.")
    return np.random.default_rng([seed, number])


def simulated_title(study: Study) -> str:
    return f"Simulated data, shaped like: {study.settings.title or 'a study'}"
