"""One selection applied to stored fits. Each result table is computed when first asked for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing
from mlsel.fitting.protocol import Likelihood
from mlsel.inference import model_tables
from mlsel.inference.average import Averages, Estimates, chosen_models
from mlsel.inference.break_years import break_support
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.drawn_coefficients import drawn_coefficients
from mlsel.inference.labels import pooled_quantities
from mlsel.inference.pooling import pooled
from mlsel.inference.sampling import Sampled, averages, sampler_of
from mlsel.selection.executor import one_thread
from mlsel.selection.loop import settle
from mlsel.selection.plan import Plan
from mlsel.selection.ranking import Ranking, Support
from mlsel.selection.restriction import among_admitted
from mlsel.study.settings import Selection, Settings
from mlsel.study.study import Study

from .draws import StoredDraws
from .folder import differing
from .run import Run
from .stage import Stage
from .status import survey_run
from .workers import Workers


@dataclass
class Analysis:
    runs: Sequence[Run]
    study: Study  # the first run's, with the selection and stages to use
    allow_partial: bool = False
    workers: Workers = field(default_factory=lambda: Workers(1))

    def __post_init__(self) -> None:
        self._refuse_other_data()
        self.missing: dict[int, tuple[Stage, Sequence[int]]] = {}
        self.stages = [self._last_stage(number, run) for number, run in enumerate(self.runs)]

    def _refuse_other_data(self) -> None:
        first = self.runs[0].folder
        for other in (run.folder for run in self.runs[1:]):
            if not other.study.has_data_of(first.study):
                raise InputError(
                    f"{first.path} and {other.path} were fitted to different data, so their "
                    "models cannot be compared."
                )
            ours, theirs = (folder.study.settings.of_the_likelihood() for folder in (first, other))
            if changed := differing(ours, theirs):
                raise InputError(
                    f"{first.path} and {other.path} have different likelihoods: they differ in "
                    f"{listing(changed)}. Report each by itself."
                )
            if first.manifest.expansion != other.manifest.expansion:
                raise InputError(
                    f"{first.path} and {other.path} were each scored about their own averaged fit, "
                    "so their scores cannot be compared. Run one study that lists all their terms."
                )

    def _last_stage(self, number: int, run: Run) -> Stage:
        status = survey_run(run, self.workers)
        if unfinished := status.unfinished:
            if not self.allow_partial or (
                len(unfinished.missing) == len(unfinished.stage.chunks)
                and unfinished is status.stages[0]
            ):
                raise InputError(
                    f"{run.folder.path} is unfinished: {len(unfinished.missing)} of the "
                    f"{len(unfinished.stage.chunks)} chunks of its {unfinished.stage.name} are "
                    f"missing. Finish it with `{status.command}`, or, once some are done, report "
                    "on those with --partial."
                )
            started = len(unfinished.missing) < len(unfinished.stage.chunks)
            self.missing[number] = (
                (unfinished.stage, unfinished.missing) if started else (status.stages[0].stage, ())
            )
            return self.missing[number][0]
        run.close(status.stages[-1].stage, self.workers)
        return status.stages[-1].stage

    @property
    def folder(self) -> Path:
        return self.runs[0].folder.path

    @property
    def partial(self) -> bool:
        return bool(self.missing)

    @property
    def settings(self) -> Settings:
        return self.study.settings

    @property
    def selection(self) -> Selection:
        return self.settings.selection

    @cached_property
    def ranking(self) -> Ranking:
        members = []
        for number, (run, stage) in enumerate(zip(self.runs, self.stages, strict=True)):
            study, own = run.folder.study.reconsidered({}, **self.settings.asked), run.folder.study
            same = study.settings.model_dump_json() == own.settings.model_dump_json()
            likelihood = (
                run.plan if same else Plan.of(study, run.plan.likelihood.expansion)
            ).likelihood
            if run.folder.superseded:  # its weights stay as they were reported
                likelihood.prior = "balanced"
            members.append(
                replace(
                    run.candidates(stage, self.missing.get(number, (stage, ()))[1]),
                    likelihood=likelihood,
                )
            )
        pool = pooled(members, [run.folder.study.settings.link for run in self.runs])
        reviews = [
            run.reviewer(self.workers).of(member)
            for run, member in zip(self.runs, pool, strict=True)
        ]
        return settle(pool, reviews, self.selection)

    @property
    def likelihood(self) -> Likelihood:
        return self.ranking.pool[0].likelihood

    @cached_property
    def stored_draws(self) -> StoredDraws | None:
        sampler = sampler_of(self.ranking)
        return StoredDraws(self.ranking, sampler, self.runs[0].folder) if sampler else None

    @cached_property
    def sampled(self) -> Sampled | None:
        """The draws, if the averages come from any. Those that are missing are made now."""
        return self.stored_draws.finish(self.workers) if self.stored_draws else None

    @cached_property
    def estimates(self) -> Averages:
        sampled, quantities = self.sampled, pooled_quantities(self.ranking.pool)
        if sampled:
            return averages(self.ranking, sampled, quantities)
        with one_thread():
            return Estimates.of(self.ranking, quantities, executor=self.workers)

    @cached_property
    def averaged(self) -> dict[str, pd.DataFrame]:
        with one_thread():
            return {
                name: self.likelihood.annotate(name, self.estimates.table(name))
                for name in self.estimates.quantities
            }

    @cached_property
    def models(self) -> pd.DataFrame:
        return model_tables.models_table(self.ranking)

    @cached_property
    def described(self) -> Ranking:
        """The models that a report is about: all, or those that pass the selection's filter."""
        return among_admitted(self.ranking)

    @cached_property
    def described_models(self) -> pd.DataFrame:
        whole = self.described is self.ranking
        return self.models if whole else model_tables.models_table(self.described)

    @cached_property
    def balanced_break_years(self) -> pd.DataFrame:
        balanced = self.described.balanced
        return self.break_years if balanced is self.ranking else break_support(balanced)

    def summed(self, ranking: Ranking) -> Support:
        """Its summed weights, which the draws correct if they are of this very ranking."""
        drawn = self.sampled if ranking is self.ranking else None
        return drawn.support if drawn else ranking.support

    @cached_property
    def support(self) -> pd.DataFrame:
        """The weight of each variable that may be in or out, from even odds beforehand."""
        balanced = self.ranking.balanced
        shares = self.summed(balanced).factors
        table = pd.DataFrame(
            {"factor": list(shares), "weight": np.array([*shares.values()], float)}
        )
        if self.sampled and balanced is self.ranking:
            table["searched"] = np.array([*balanced.support.factors.values()], float)
        return table

    @cached_property
    def best(self) -> FittedModel:
        """The best of the averaged models."""
        return next(chosen_models(self.ranking, self.ranking.chosen.head(1), jointly=False))

    @cached_property
    def boundaries(self) -> pd.DataFrame:
        areas, screened = self.ranking.pool[0].space.areas, self.runs[0].screen_weights
        table = pd.DataFrame({"left": areas[:-1], "right": areas[1:]})
        return table.assign(
            screen_weight=np.nan if screened is None else screened,
            weight=self.summed(self.ranking).boundaries,
        )

    @cached_property
    def screen(self) -> pd.DataFrame | None:
        stage = self.runs[0].screen
        if stage is None or self.partial:
            return None
        return model_tables.models_table(
            Ranking([self.runs[0].candidates(stage)], Selection()), most=1000
        )

    @cached_property
    def break_years(self) -> pd.DataFrame:
        return break_support(self.ranking)

    @property
    def best_rank(self) -> int:
        """The row of the model table, from 1, of the best of the averaged models."""
        return 1 + int((self.ranking.leaders["score"] < self.ranking.chosen["score"].iloc[0]).sum())

    def ranked(self, rank: int) -> pd.DataFrame:
        """One row of the ranking, from 1."""
        leaders = self.ranking.leaders
        usable = int(leaders["criterion"].notna().sum())
        if not 1 <= rank <= usable:
            raise InputError(
                f"There is no usable model of rank {rank}. Choose a row of the model table, from "
                f"1 to {usable:,}."
            )
        return leaders.iloc[rank - 1 : rank]

    def coefficients(self, rank: int | None = None, profile: bool = False) -> pd.DataFrame:
        """With no ``rank``, of the best of the averaged models."""
        row, sampled = None if rank is None else self.ranked(rank), self.sampled
        with one_thread():
            if sampled:
                best = self.ranking.chosen.head(1)
                return drawn_coefficients(sampled, best if row is None else row, profile)
            model = (
                self.best if row is None else next(chosen_models(self.ranking, row, jointly=False))
            )
            return model_tables.coefficients_table(model, self.ranking.criterion.c_hat, profile)
