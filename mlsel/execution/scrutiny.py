"""Review in parallel, until every model that a selection would average has been checked."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import pyarrow as pa

from mlsel.averaging.candidates import Candidates
from mlsel.averaging.ranking import Ranking
from mlsel.fitting.fits import Status, join
from mlsel.fitting.fitter import Fitter
from mlsel.fitting.review import Review
from mlsel.study.settings import Selection

from .workers import Workers, one_thread

_PIECE = 32  # models in one task
_FITS_IN_A_CHECK = 40
_CONTENDERS = Selection(delta=12, best=5_000)
_SMALL_SPACE = 100  # models; all of these are checked


def _scrutinise(
    fitter: Fitter, workers: Workers, seconds_per_fit: float, fits: pa.Table
) -> pa.Table:
    pieces = [
        fits.take(np.arange(first, min(first + _PIECE, len(fits))))
        for first in range(0, len(fits), _PIECE)
    ]
    seconds, checked = len(fits) * _FITS_IN_A_CHECK * seconds_per_fit, []
    with workers.progress("Checking the best", len(fits), 0) as advance:
        for _, piece in workers.map(Fitter.scrutinise, fitter, pieces, seconds):
            checked.append(piece)
            advance(len(piece))
    return join(checked)


def lazy_review(
    run: Candidates, thorough: bool, seconds_per_fit: float, workers: Workers
) -> Callable[[], Review]:
    fitter = Fitter(run.likelihood, run.space, thorough)
    return cache(
        lambda: Review(fitter, run.fits, partial(_scrutinise, fitter, workers, seconds_per_fit))
    )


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


def review_search(run: Candidates, review: Callable[[], Review]) -> Ranking:
    """The review that closes a stage. It does not depend on the study's [selection]."""
    with one_thread():
        review().mend()
        scores = Ranking([run], _CONTENDERS).leaders
        doubtful = (scores["status"] == Status.NOT_CONVERGED) | (len(scores) <= _SMALL_SPACE)
        models = scores["model"][doubtful & ~scores["checked"]].to_numpy()[: _CONTENDERS.best]
        if len(models):
            review().check(np.sort(models))
    return settle([run], [review], _CONTENDERS)
