"""One repeat of a whole selection, on data simulated from a known model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlsel.errors import MlselError
from mlsel.fitting.protocol import Likelihood, Objective
from mlsel.formulas.structure import Structure
from mlsel.selection.candidates import Candidates
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan
from mlsel.selection.ranking import Ranking
from mlsel.space.groupings import boundaries_of
from mlsel.study.study import Study

from .average import chosen_models
from .break_years import break_support
from .labels import arranged, positions
from .sampling import repeated_averages

_MOST_TRUTHS = 20_000


@dataclass(frozen=True)
class Truth:
    """One fitted model."""

    structure: Structure
    grouping: np.ndarray
    breaks: np.ndarray
    fit: pa.Table

    def rebuilt(self, likelihood: Likelihood) -> tuple[Objective, np.ndarray]:
        """Its objective and parameters."""
        objective = likelihood.objective(self.structure, self.grouping[None], self.breaks[None])
        return objective, objective.fitted(self.fit)


def true_values(
    likelihood: Likelihood, estimates: Mapping[str, np.ndarray]
) -> dict[str, pd.Series]:
    return {
        name: pd.Series(estimates[name][0], own.labels)
        for name, own in likelihood.quantities().items()
    }


def truths_of(run: Candidates, scores: pd.DataFrame) -> list[Truth]:
    """Some fits of one run, in the order given."""
    models, rows = np.unique(scores["model"], return_inverse=True)
    fits, codes, found = run.fits.take(models), run.space.codes(models), []
    for row, position in zip(rows, scores["position"], strict=True):
        structure = run.space.structure(int(run.space.structure_of(models[row])))
        breaks = run.space.timeline.positions(structure.dating)[position]
        found.append(Truth(structure, codes[row], breaks, fits.take([row])))
    return found


@dataclass(frozen=True)
class Replicate:
    """What a repeat found. One that failed has only its ``error``."""

    values: Mapping[str, Mapping[str, np.ndarray]]  # by table: truth, estimate, se, lower, upper
    choices: list[tuple[str, str, bool, float]]  # kind, name, whether the best model has it, weight
    goodness_of_fit: float | None = None
    error: str | None = None
    labels: Mapping[str, pd.Index] = field(default_factory=dict)  # of each table's rows


def repeat(
    study: Study, tables: Mapping[str, Any], truth: Mapping[str, pd.Series], multimodal: bool
) -> Replicate:
    """``truth`` holds the quantities to estimate, by their labels."""
    try:
        plan = Plan.of(replace(study, tables={**study.tables, **tables}))
        ranking = select(plan, multimodal)
        estimates = repeated_averages(ranking, plan.likelihood.quantities())
        labels = {name: estimates.quantities[name].labels for name in truth}
        values = {
            name: {"truth": arranged(true.to_numpy(), positions(true.index, labels[name]))}
            | estimates.columns(name)
            for name, true in truth.items()
        }
        best = next(chosen_models(ranking, ranking.chosen.head(1)))
        goodness_of_fit = best.objective.goodness_of_fit(best.which, best.params)
        return Replicate(values, list(choices(ranking)), goodness_of_fit, labels=labels)
    except MlselError as error:
        return Replicate({}, [], error=str(error))


def choices(ranking: Ranking) -> Iterable[tuple[str, str, bool, float]]:
    """Each term, time form, boundary and break year: whether the best model has it; its weight."""
    (best,), support = truths_of(ranking.pool[0], ranking.chosen.head(1)), ranking.support
    held = {str(term) for term in best.structure.terms if term.ordered}
    for term, weight, _ in support.terms.itertuples(index=False):
        yield "term", term, term in held, float(weight)
    for form, weight, _ in support.time_forms.itertuples(index=False):
        if len(support.time_forms) > 1:
            yield "time", form, form == (best.structure.time or "none"), float(weight)
    space = ranking.pool[0].space
    for i, parted in enumerate(boundaries_of(best.grouping) if space.grouped.any() else ()):
        name = f"{space.areas[i]} | {space.areas[i + 1]}"
        yield "boundary", name, bool(parted), float(support.boundaries[i])
    for year, weight in break_support(ranking).itertuples(index=False):
        yield "break", str(year), year in best.breaks, float(weight)


def how_often(replicates: Sequence[Replicate]) -> pd.DataFrame:
    """The share of replicates whose best model has each choice, and its mean weight."""
    rows = [choice for replicate in replicates for choice in replicate.choices]
    table = pd.DataFrame(rows, columns=["kind", "name", "chosen", "weight"])
    return (table.groupby(["kind", "name"], sort=False).sum() / len(replicates)).reset_index()


@dataclass(frozen=True)
class Replicator:
    """Makes replicates. Each draws one of the averaged models by its weight, as its truth."""

    study: Study
    likelihood: Likelihood
    truths: Sequence[Truth]
    shares: np.ndarray
    multimodal: bool
    seed: int

    @classmethod
    def of(cls, study: Study, ranking: Ranking, multimodal: bool, seed: int) -> "Replicator":
        chosen = ranking.chosen[:_MOST_TRUTHS]
        shares = chosen["share"].to_numpy() / chosen["share"].sum()
        return cls(
            study,
            ranking.pool[0].likelihood,
            truths_of(ranking.pool[0], chosen),
            shares,
            multimodal,
            seed,
        )

    def replicate(self, number: int) -> Replicate:
        rng = np.random.default_rng([self.seed, number])
        truth = self.truths[rng.choice(len(self.truths), p=self.shares)]
        objective, params = truth.rebuilt(self.likelihood)
        tables, values = objective.realise(0, params, rng)
        return repeat(self.study, tables, true_values(self.likelihood, values), self.multimodal)
