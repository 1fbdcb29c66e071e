"""One selection applied to stored fits. Each result table is computed when first asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mlsel.averaging.average import Estimates, chosen_models
from mlsel.averaging.break_years import break_support
from mlsel.averaging.delta_method import FittedModel
from mlsel.averaging.pooling import pooled
from mlsel.averaging.ranking import Ranking
from mlsel.errors import InputError, listing
from mlsel.execution.run import Run
from mlsel.execution.scrutiny import settle
from mlsel.execution.stage import Stage
from mlsel.execution.status import survey_run
from mlsel.execution.workers import Workers, one_thread
from mlsel.likelihoods.protocol import Likelihood
from mlsel.likelihoods.registry import likelihood_of
from mlsel.study.settings import Selection, Settings
from mlsel.study.study import Study, settings_from
from mlsel.study.toml import Origin

from . import model_tables

_CUTOFFS = (0, 2, 4, 7, 10, 15, 20)
_SET_RULES = ("delta", "cumulative_weight", "best")


def reconsidered(study: Study, stages: Mapping[str, Any] | None = None, **selection: Any) -> Study:
    """With other [selection] keys or stages. One new rule for the set replaces all old ones."""
    keys = study.settings.model_dump(mode="json")
    if any(rule in selection for rule in _SET_RULES):
        keys["selection"] |= dict.fromkeys(_SET_RULES)
    keys["selection"] |= selection
    if stages is not None:
        keys["stages"] = stages
    return replace(study, settings=settings_from(keys, Origin("the options")))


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
            if other.manifest.data_hash != first.manifest.data_hash:
                raise InputError(
                    f"{first.path} and {other.path} were fitted to different data, so their "
                    "models cannot be compared."
                )
            ours, theirs = (folder.study.settings.of_the_likelihood() for folder in (first, other))
            if changed := sorted(
                key for key in ours.keys() | theirs.keys() if ours.get(key) != theirs.get(key)
            ):
                raise InputError(
                    f"{first.path} and {other.path} have different likelihoods: they differ in "
                    f"{listing(changed)}. Report each by itself."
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
            study = reconsidered(run.folder.study, getattr(self.settings, "stages", None))
            likelihood = (
                run.plan.likelihood
                if study.settings == run.folder.study.settings
                else likelihood_of(study)
            )
            members.append(
                replace(
                    run.candidates(stage, self.missing.get(number, (stage, ()))[1]),
                    likelihood=likelihood,
                )
            )
        pool = pooled(members, [run.folder.study.settings.link for run in self.runs])
        reviews = [
            run.review_of(member, self.workers) for run, member in zip(self.runs, pool, strict=True)
        ]
        return settle(pool, reviews, self.selection)

    @property
    def likelihood(self) -> Likelihood:
        return self.ranking.pool[0].likelihood

    @cached_property
    def estimates(self) -> Estimates:
        count = len(self.ranking.chosen)
        with self.workers.progress("Averaging", count, 0) as advance, one_thread():
            return Estimates.of(self.ranking, self.likelihood.quantities(), tick=lambda: advance(1))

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
    def best(self) -> FittedModel:
        """The best of the averaged models."""
        return next(chosen_models(self.ranking, self.ranking.chosen.head(1)))

    @cached_property
    def boundaries(self) -> pd.DataFrame:
        areas, screened = self.ranking.pool[0].space.areas, self.runs[0].screen_weights
        table = pd.DataFrame({"left": areas[:-1], "right": areas[1:]})
        return table.assign(
            screen_weight=np.nan if screened is None else screened,
            weight=self.ranking.support.boundaries,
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

    def cutoffs(self, name: str) -> pd.DataFrame:
        """A table, averaged over ever more of the chosen models."""
        chosen = self.ranking.chosen
        behind = (chosen["criterion"] - chosen["criterion"].iloc[0]).to_numpy()
        reach = {int((behind <= cutoff).sum()): cutoff for cutoff in reversed(_CUTOFFS)}
        reach.setdefault(len(chosen), behind[-1].round(2))
        tables = [
            self.estimates.table(name, count).assign(
                delta=float(cutoff), models=count, weight=chosen["weight"][:count].sum()
            )
            for count, cutoff in sorted(reach.items())
        ]
        return pd.concat(tables, ignore_index=True)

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

    def coefficients(self, rank: int = 1, profile: bool = False) -> pd.DataFrame:
        model = next(chosen_models(self.ranking, self.ranked(rank)))
        return model_tables.coefficients_table(model, self.ranking.criterion.c_hat, profile)
