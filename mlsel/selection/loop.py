"""The whole selection: fit a space, review it, and rank it until the ranking settles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pyarrow as pa

from mlsel.errors import InputError
from mlsel.fitting.fits import HeldFits, RevisedFits, Status, join
from mlsel.fitting.fitter import Fitter
from mlsel.fitting.protocol import Likelihood
from mlsel.space.rules import Search
from mlsel.space.space import Space
from mlsel.study.settings import Selection

from .candidates import Candidates
from .executor import Executor, one_thread
from .plan import Plan
from .ranking import Ranking
from .review import Review
from .survey import Trial

SCREEN, SEARCH = "screen", "search"
_PIECE = 16  # models in one task
_FITS_IN_A_CHECK = 40
_CONTENDERS = Selection(delta=12, best=5_000)
_SMALL_SPACE = 100  # models; all of these are checked
_MOST_FITS = 5_000_000  # of a stage that is held in memory


def through_stages(plan: Plan, complete: Callable[[str, Space], Sequence[float]]) -> None:
    """``complete`` fits and closes a stage, wherever it is kept, and gives its boundary weights."""
    screen = plan.search.screen
    complete(
        SEARCH,
        plan.after_screen(np.array(complete(SCREEN, screen))) if screen else plan.search.space,
    )


@dataclass(frozen=True)
class Reviewer:
    trial: Trial
    executor: Executor

    def _scrutinise(self, fitter: Fitter, fits: pa.Table) -> pa.Table:
        firsts = range(0, len(fits), _PIECE)
        pieces = [fits.take(np.arange(first, min(first + _PIECE, len(fits)))) for first in firsts]
        seconds, checked = len(fits) * _FITS_IN_A_CHECK * self.trial.seconds_per_fit, []
        with self.executor.progress("Checking the best", len(fits), 0) as advance:
            for _, piece in self.executor.map(Fitter.scrutinise, fitter, pieces, seconds):
                checked.append(piece)
                advance(len(piece))
        return join(checked)

    def of(self, run: Candidates) -> Callable[[], Review]:
        """Its review, which is set up only if it is needed."""
        fitter = Fitter(run.likelihood, run.space, self.trial.multimodal)
        return cache(lambda: Review(fitter, run.fits, partial(self._scrutinise, fitter)))

    def close(self, name: str, run: Candidates) -> list[float]:
        """Review a stage, whatever the study's [selection]. A screen gives its boundary weights."""
        if not run.likelihood.reviewed and name != SCREEN:
            return []
        review = self.of(run)
        with one_thread():
            if run.likelihood.reviewed:
                review().mend()
            scores = Ranking([run], _CONTENDERS).leaders
            doubtful = (scores["status"] == Status.NOT_CONVERGED) | (len(scores) <= _SMALL_SPACE)
            models = scores["model"][doubtful & ~scores["checked"]].to_numpy()[: _CONTENDERS.best]
            if len(models):
                review().check(np.sort(models))
        ranking = settle([run], [review], _CONTENDERS)
        if name == SCREEN and ranking.admitted.empty:
            raise ranking.nothing_to_average()
        return ranking.support.boundaries.tolist() if name == SCREEN else []


def settle(
    pool: Sequence[Candidates], reviews: Sequence[Callable[[], Review]], selection: Selection
) -> Ranking:
    """A check can move a model, and so change which are chosen: repeat until it does not."""
    while True:
        ranking = Ranking(pool, selection)
        if ranking.admitted.empty or ranking.chosen["checked"].all():
            return ranking
        with one_thread():
            for run, models in ranking.chosen[~ranking.chosen["checked"]].groupby("run")["model"]:
                reviews[run]().check(np.sort(models.to_numpy()))


def fitted_in_memory(likelihood: Likelihood, space: Space, multimodal: bool = False) -> Candidates:
    fits = Fitter(likelihood, space, multimodal).fit(np.arange(space.size))
    return Candidates(likelihood, space, RevisedFits(HeldFits(fits)))


def check_repeatable(search: Search) -> None:
    if (fits := max(s.n_fits for s in (search.screen, search.typical) if s)) > _MOST_FITS:
        raise InputError(
            f"A stage of {fits:,} fits is too large to repeat; the limit is {_MOST_FITS:,}. "
            "Narrow the search, as with `keep_boundaries`."
        )


def select(plan: Plan, multimodal: bool) -> Ranking:
    """With no run folder, for the many searches of a bootstrap or a power study."""
    reviewer, stages = Reviewer(Trial(multimodal, 0.0), Executor()), {}

    def complete(name: str, space: Space) -> list[float]:
        stages[name] = fitted_in_memory(plan.likelihood, space, multimodal)
        return reviewer.close(name, stages[name])

    with one_thread():
        through_stages(plan, complete)
    return settle([stages[SEARCH]], [reviewer.of(stages[SEARCH])], plan.study.settings.selection)
