"""A study made ready to search: its likelihood, and its distinct models."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from mlsel.errors import InputError, counted, located
from mlsel.fitting.protocol import Likelihood
from mlsel.space.rules import Search
from mlsel.space.space import Space
from mlsel.study.idle_keys import not_used
from mlsel.study.settings import Settings
from mlsel.study.study import Study

from .executor import Progress, one_thread, silent
from .survey import Trial, check_width, distinct, fixed_rates, try_out

_OBSERVATIONS_PER_PARAMETER = 10


@dataclass(frozen=True)
class Plan:
    study: Study
    likelihood: Likelihood
    search: Search
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, study: Study, expansion: pa.Table | None = None, progress: Progress = silent
    ) -> "Plan":
        """With the ``expansion`` of a run that has one."""
        plan = cls._unexpanded(study)
        plan.likelihood.expansion = expansion
        with one_thread():
            plan.likelihood.expand(plan.search.space, progress)
        return plan

    @classmethod
    def sketch(cls, study: Study) -> "Plan":
        """It is quick to make, and serves only to be described and timed."""
        plan = cls._unexpanded(study)
        with one_thread():
            plan.likelihood.stand_in(plan.search.space)
        return plan

    @classmethod
    def _unexpanded(cls, study: Study) -> "Plan":
        likelihood: Likelihood = study.likelihood()
        search, n = likelihood.search, likelihood.n_observations
        with located(study.origin.place("survival")):
            widest = check_width(search.space, likelihood) + likelihood.n_profiled
            search = replace(search, space=distinct(likelihood, search.space))
        notes = [text for ledger in study.ledgers.values() for text in ledger.cautions]
        notes += [*likelihood.notes, *_idle_keys(study.settings, likelihood, search.space)]
        if fixed := fixed_rates(likelihood, search.space):
            notes.append(
                f"With no intercept, a formula fixes {counted(fixed, 'row')} of the "
                f"{likelihood.formula_gives} table, whatever the data. Unlike R's, `0 +` gives no "
                "factor a column for its first level. Remove it."
            )
        if repeats := len(search.space.aliases):
            notes.append(
                f"{counted(repeats, 'formula')} with the same columns as a simpler one will not "
                "be fitted or weighed twice."
            )
        if widest * _OBSERVATIONS_PER_PARAMETER > n:
            notes.append(
                f"The data are thin: {counted(n, 'observation')} for up to "
                f"{counted(widest, 'parameter')}. "
                "Use fewer terms"
                + ', or criterion = "AICc"' * (not study.settings.selection.criterion.endswith("c"))
                + "."
            )
        return cls(study, likelihood, search, tuple(dict.fromkeys(notes)))

    @cached_property
    def trial(self) -> Trial:
        with one_thread():
            return try_out(self.likelihood, self.search.typical)

    @property
    def n_fits(self) -> int:
        return sum(space.n_fits for space in (self.search.screen, self.search.typical) if space)

    def kept_boundaries(self, weights: np.ndarray) -> np.ndarray:
        kept = np.zeros(len(weights), dtype=bool)
        kept[np.argsort(-weights, kind="stable")[: self.search.keep_boundaries]] = True
        return kept

    def after_screen(self, weights: np.ndarray) -> Space:
        space = self.search.narrowed(self.kept_boundaries(weights))
        if not space.groupings.size:
            raise InputError(
                f"None of the listed `groupings` uses only the best {self.search.keep_boundaries} "
                "boundaries. Raise or remove `keep_boundaries`."
            )
        return space


def _idle_keys(settings: Settings, likelihood: Likelihood, space: Space) -> list[str]:
    survival, selection, notes = getattr(settings, "survival", None), settings.selection, []
    if not space.n_breaks.any():
        notes += not_used("survival", survival, ["break_years"], "no model has a break")
        notes += not_used("selection", selection, ["break_doubt"], "no model has a break")
    if not (space.forms >= 0).any():
        notes += not_used("survival", survival, ["time"], "none of its terms holds `time`")
        why = "it chooses among the forms of `time` in [survival], which has none"
        notes += not_used("selection", selection, ["time"], why)
    if not space.grouped.any():
        keys = ("max_groups", "contiguous", "groupings", "keep_boundaries")
        notes += not_used("survival", survival, keys, "no model has the term `group`")
    if likelihood.averager and likelihood.averager.samples(selection):
        notes += not_used("selection", selection, ["interval"], "the draws give the intervals")
    if selection.criterion.endswith("AIC"):
        notes += not_used(
            "selection", selection, ["n"], f"{selection.criterion} has no sample size"
        )
    return notes
