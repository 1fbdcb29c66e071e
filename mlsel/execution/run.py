"""A run: a plan in a folder, and the steps that take it from nothing fitted to reviewed."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isclose
from pathlib import Path

import numpy as np
import pyarrow as pa

from mlsel.averaging.candidates import Candidates
from mlsel.errors import InputError
from mlsel.fitting.fitter import Fitter
from mlsel.fitting.review import Review
from mlsel.study.study import Study

from .folder import MANIFEST, Folder, check_vacant, create_folder, open_folder, reopen_folder
from .plan import Plan
from .scrutiny import lazy_review, review_search
from .stage import SCREEN, SEARCH, Stage
from .workers import Workers

_log = logging.getLogger("mlsel")


def _fit_range(fitter: Fitter, bounds: tuple[int, int]) -> pa.Table:
    return fitter.fit(np.arange(*bounds))


@dataclass(frozen=True)
class Run:
    folder: Folder
    plan: Plan

    def __post_init__(self) -> None:
        then, now = self.folder.manifest.fingerprint or 0, self.plan.likelihood.fingerprint or 0
        if not isclose(then, now, rel_tol=1e-9):
            raise InputError(
                f"{self.folder.path} was fitted with another version of the likelihood's code. "
                "Restore that, or choose another folder."
            )

    @classmethod
    def start(cls, study: Study, path: Path) -> "Run":
        """Freeze the study in the folder, or take up the run of it that is already there."""
        check_vacant(path, study)
        plan = Plan.of(study)
        return cls(
            reopen_folder(path, study)
            if (path / MANIFEST).exists()
            else create_folder(path, study, plan.trial, plan.likelihood.fingerprint),
            plan,
        )

    @classmethod
    def open(cls, path: Path) -> "Run":
        folder = open_folder(path)
        return cls(folder, Plan.of(folder.study))

    @property
    def screen(self) -> Stage | None:
        space = self.plan.search.screen
        return Stage(self.folder, SCREEN, space) if space else None

    @property
    def screen_weights(self) -> np.ndarray | None:
        """Each boundary's weight, once the screen is closed."""
        review = self.screen.review() if self.screen else None
        return np.array(review[1]["boundaries"]) if review else None

    @property
    def search(self) -> Stage | None:
        """The stage that is averaged. None while it waits for the screen."""
        if not self.screen:
            return Stage(self.folder, SEARCH, self.plan.search.space)
        weights = self.screen_weights
        return (
            None if weights is None else Stage(self.folder, SEARCH, self.plan.after_screen(weights))
        )

    def candidates(self, stage: Stage, missing: Sequence[int] = ()) -> Candidates:
        return Candidates(self.plan.likelihood, stage.space, stage.fits(missing))

    def review_of(self, candidates: Candidates, workers: Workers) -> Callable[[], Review]:
        return lazy_review(
            candidates, self.folder.manifest.thorough, self.folder.manifest.seconds_per_fit, workers
        )

    def fit(self, stage: Stage, workers: Workers, among: Sequence[int] | None = None) -> int:
        """Fit the chunks that are missing, and say how many there were."""
        among = stage.chunks if among is None else among
        missing, manifest = stage.missing(among), self.folder.manifest
        if not missing:
            return 0
        for chunk in missing:
            if stage.path(chunk).exists():
                _log.warning("%s is damaged, and will be fitted again.", stage.path(chunk))
        fitter = Fitter(self.plan.likelihood, stage.space, manifest.thorough)
        ranges = [tuple(stage.bounds[chunk : chunk + 2].tolist()) for chunk in missing]
        total, left = stage.n_fits(among), stage.n_fits(missing)
        label = "Screening groupings" if stage.name == SCREEN else "Fitting models"
        with workers.progress(label, total, total - left) as advance:
            for index, fits in workers.map(
                _fit_range, fitter, ranges, left * manifest.seconds_per_fit
            ):
                stage.write(missing[index], fits)
                advance(stage.n_fits([missing[index]]))
        return len(missing)

    def close(self, stage: Stage, workers: Workers) -> None:
        """Review a stage whose chunks are all done, unless that has been done."""
        if stage.review() is None:
            candidates = self.candidates(stage)
            ranking = review_search(candidates, self.review_of(candidates, workers))
            if stage.name == SCREEN and ranking.admitted.empty:
                raise ranking.nothing_to_average()
            boundaries = ranking.support.boundaries.tolist() if stage.name == SCREEN else None
            stage.write(None, candidates.fits.revisions, boundaries=boundaries)

    def finish(self, workers: Workers) -> None:
        if screen := self.screen:
            self.fit(screen, workers)
            self.close(screen, workers)
        search = self.search
        assert search
        self.fit(search, workers)
        self.close(search, workers)

    def stage_to_fit(self, workers: Workers, name: str | None = None) -> Stage:
        """The named stage, or the first that is unfinished. Closes the screen, if it is due."""
        screen = self.screen
        if (
            screen
            and name != SEARCH
            and (name == SCREEN or any(not screen.is_done(chunk) for chunk in screen.chunks))
        ):
            return screen
        if name == SCREEN:
            raise InputError(
                f"{self.folder.path} has no screen, since its study does not use `keep_boundaries`."
            )
        if screen and screen.review() is None:
            if screen.missing():
                raise InputError(
                    f"The screen of {self.folder.path} is unfinished. `mlsel status` says how to "
                    "finish it."
                )
            self.close(screen, workers)
        search = self.search
        assert search
        return search
