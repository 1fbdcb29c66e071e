"""A run: a plan in a folder, and the steps that take it from nothing fitted to reviewed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose
from pathlib import Path

import numpy as np
import pyarrow as pa

from mlsel.errors import InputError
from mlsel.fitting.fitter import Fitter
from mlsel.selection.candidates import Candidates, Filter, check_selection
from mlsel.selection.executor import Progress, silent
from mlsel.selection.loop import SCREEN, SEARCH, Reviewer, through_stages
from mlsel.selection.plan import Plan
from mlsel.selection.ranking import Ranking
from mlsel.selection.survey import Trial
from mlsel.space.space import Space
from mlsel.study.study import Kinds, Study

from .folder import (
    MANIFEST,
    Folder,
    check_vacant,
    create_folder,
    digest_of,
    open_folder,
    reopen_folder,
)
from .stage import Stage
from .workers import Workers

SCREENING, FITTING = "Screening groupings", "Fitting models"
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
    def start(cls, study: Study, path: Path, progress: Progress = silent) -> "Run":
        """Freeze the study in the folder, or take up the run of it that is already there.

        Whatever can be refused is refused before anything is written.
        """
        check_vacant(path, study)
        folder = reopen_folder(path, study) if (path / MANIFEST).exists() else None
        plan = folder.plan() if folder else Plan.of(study, progress=progress)
        selection = study.settings.selection
        check_selection(selection)
        Filter(selection, [plan.search.space])
        folder = folder or create_folder(path, plan)
        made = plan.likelihood.expansion
        if made and not folder.superseded and digest_of(made) != folder.manifest.expansion:
            plan = folder.plan()  # another process planned first
        run = cls(folder, plan)
        if run.folder.changed:
            for stage in filter(None, (run.screen, run.search)):
                if not stage.missing() and stage.name == SEARCH and stage.review():
                    Ranking([run.candidates(stage)], selection).chosen  # noqa: B018
        run.folder.save()
        return run

    @classmethod
    def open(cls, path: Path, kinds: Kinds) -> "Run":
        folder = open_folder(path, kinds)
        return cls(folder, folder.plan())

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

    def reviewer(self, workers: Workers) -> Reviewer:
        manifest = self.folder.manifest
        return Reviewer(Trial(manifest.thorough, manifest.seconds_per_fit), workers)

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
        label = SCREENING if stage.name == SCREEN else FITTING
        with workers.progress(label, total, total - left) as advance:
            for index, fits in workers.map(
                _fit_range, fitter, ranges, left * manifest.seconds_per_fit
            ):
                stage.write(missing[index], fits)
                advance(stage.n_fits([missing[index]]))
        return len(missing)

    def close(self, stage: Stage, workers: Workers) -> Sequence[float]:
        """Review a stage whose chunks are all done, unless that has been done."""
        if review := stage.review():
            return review[1]["boundaries"]
        candidates = self.candidates(stage)
        boundaries = self.reviewer(workers).close(stage.name, candidates)
        stage.write(None, candidates.fits.revisions, boundaries=boundaries)
        stored = stage.review()  # another task may have written first
        return stored[1]["boundaries"] if stored else boundaries

    def finish(self, workers: Workers) -> None:
        def complete(name: str, space: Space) -> Sequence[float]:
            stage = Stage(self.folder, name, space)
            self.fit(stage, workers)
            return self.close(stage, workers)

        through_stages(self.plan, complete)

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
        if not screen:
            return Stage(self.folder, SEARCH, self.plan.search.space)
        if screen.review() is None and screen.missing():
            raise InputError(
                f"The screen of {self.folder.path} is unfinished. `mlsel status` says how to "
                "finish it."
            )
        weights = np.array(self.close(screen, workers))
        return Stage(self.folder, SEARCH, self.plan.after_screen(weights))
