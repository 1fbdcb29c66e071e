"""A whole selection with no run folder, for the many searches of a bootstrap or a power study."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlsel.averaging.candidates import Candidates
from mlsel.averaging.ranking import Ranking
from mlsel.errors import InputError
from mlsel.fitting.fits import SCORES, RevisedFits
from mlsel.fitting.fitter import Fitter
from mlsel.space.rules import Search
from mlsel.space.space import Space

from .plan import Plan
from .scrutiny import lazy_review, review_search, settle
from .workers import Workers, one_thread

_MOST_FITS = 5_000_000


@dataclass(frozen=True)
class _HeldFits:
    fits: pa.Table  # a row for every model of the space

    def scan(self) -> Iterator[pa.Table]:
        yield self.fits.select(SCORES)

    def take(self, models: np.ndarray) -> pa.Table:
        return self.fits.take(models)


def check_repeatable(search: Search) -> None:
    if (fits := max(s.n_fits for s in (search.screen, search.typical) if s)) > _MOST_FITS:
        raise InputError(
            f"A stage of {fits:,} fits is too large to repeat; the limit is {_MOST_FITS:,}. "
            "Narrow the search, as with `keep_boundaries`."
        )


def select(plan: Plan, thorough: bool) -> Ranking:
    """The same steps as a run, and so the same ranking."""

    def stage(space: Space, last: bool) -> Ranking:
        fits = Fitter(plan.likelihood, space, thorough).fit(np.arange(space.size))
        candidates = Candidates(plan.likelihood, space, RevisedFits(_HeldFits(fits)))
        review = lazy_review(candidates, thorough, 0.0, Workers(1))
        ranking = review_search(candidates, review)
        if ranking.admitted.empty:
            raise ranking.nothing_to_average()
        return settle([candidates], [review], plan.study.settings.selection) if last else ranking

    with one_thread():
        if plan.search.screen is None:
            return stage(plan.search.space, last=True)
        screened = stage(plan.search.screen, last=False)
        return stage(plan.after_screen(screened.support.boundaries), last=True)
