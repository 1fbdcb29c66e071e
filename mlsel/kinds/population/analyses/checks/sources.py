"""A study's several sources of data, each against the fit and against the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.kinds.population.analyses.conflicts import left_out, sources_table, with_biases
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.population.sources.carcasses import StandingAges
from mlsel.kinds.population.sources.source import Conflict
from mlsel.report.checks import CLEAR, Check
from mlsel.selection.executor import one_thread

from . import ages, surveys

AGREEMENT = "The sources agree"


def _in_words(conflict: Conflict, test: str, z: float) -> str:
    subject, above, below, cause = conflict
    return (
        f"{'In the later years' if test == 'trend_z' else 'On the whole'}, {subject} "
        f"{above if z > 0 else below} than the rest predict, by {abs(z):.1f} standard errors "
        f"(perhaps {cause})."
    )


@dataclass(frozen=True)
class SourceComparison:
    data: StateSpace
    best: Scores
    vectors: np.ndarray
    path: Trajectory

    @property
    def _several(self) -> bool:
        """Other checks speak of the conflicts among the paper's own sources."""
        sources = self.data.sources
        return len(sources) > 1 and not all(source.of_the_paper for source in sources)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        with one_thread():
            whole = with_biases(self.best, self.vectors)
            tables = {"sources": sources_table(self.best, whole, self.vectors, self.path)}
            if self._several:
                tables["sources_left_out"] = left_out(self.best, whole, self.vectors)
        for source in self.data.components:
            if not source.of_the_paper:
                tables[f"fitted_{source.name}"] = source.residuals(self.path)
        return tables

    def checks(self) -> list[Check]:
        of_ages = [
            ages.against_fit(
                source,
                self.path,
                "Most likely some ages are caught more often (`fit_selectivity`, `min_age`).",
            )
            for source in self.data.sources
            if isinstance(source, StandingAges)
        ]
        agreement = [self._agreement(self.tables["sources"])] if self._several else []
        return of_ages + self._surveys() + agreement

    def _surveys(self) -> list[Check]:
        return [
            surveys.against_fit(source, self.tables[f"fitted_{source.name}"])
            for source in self.data.sources
            if isinstance(source, surveys.CHECKED)
        ]

    def births_mend(self, multiple: float) -> bool:
        """Whether the sources would agree, given this multiple of the births."""
        if not self._several:
            return True
        with one_thread():
            whole = with_biases(self.best, self.vectors)
            table = sources_table(self.best, whole, self.vectors, self.path, multiple)
        return self._agreement(table).result != "failed"

    def _agreement(self, table: pd.DataFrame) -> Check:
        tests = table.set_index("source")[["bias_z", "trend_z"]].stack().dropna()
        if tests.empty:
            return Check.skipped(AGREEMENT, "No source speaks of what another does.")
        worst = tests.iloc[np.argsort(-np.abs(tests.to_numpy()))]
        clear = worst[worst.abs() > CLEAR].groupby("source", sort=False).head(1).head(3)
        conflicts = {s.name: s.conflict for s in self.data.sources if s.conflict}
        said = " ".join(
            _in_words(conflicts[source], test, z)
            for (source, test), z in zip(clear.index, clear, strict=True)
        )
        return Check.judged(
            AGREEMENT,
            not clear.empty,
            f"No source lies over {abs(worst.iloc[0]):.1f} standard errors from what the others "
            f"predict.",
            f"The sources conflict, so the estimates are a compromise. {said} One faulty source "
            f"makes others seem so too: sources_left_out.csv has the estimates without each.",
        )
