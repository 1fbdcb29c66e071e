"""One repeat of a whole selection, on data simulated from a known model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlsel.averaging.average import Estimates, chosen_models
from mlsel.averaging.break_years import break_support
from mlsel.averaging.ranking import Ranking
from mlsel.errors import MlselError
from mlsel.fitting.fits import rows_of
from mlsel.likelihoods.protocol import Likelihood, Surfaces
from mlsel.space.formula import INTERCEPT
from mlsel.space.groupings import boundaries_of
from mlsel.space.structure import Structure
from mlsel.study.study import Study

from .in_memory import select
from .plan import Plan


@dataclass(frozen=True)
class Truth:
    """One model with its parameters."""

    structure: Structure
    grouping: np.ndarray
    breaks: np.ndarray
    params: np.ndarray

    def surfaces(self, likelihood: Likelihood) -> Surfaces:
        return likelihood.surfaces(self.structure, self.grouping[None], self.breaks[None])


def truths_of(ranking: Ranking, scores: pd.DataFrame) -> list[Truth]:
    """Some fits of a ranking of one run, in the order given."""
    (run,) = ranking.pool
    models, rows = np.unique(scores["model"], return_inverse=True)
    fits, codes, found = run.fits.take(models), run.space.codes(models), []
    for row, position in zip(rows, scores["position"], strict=True):
        structure = run.space.structure(int(run.space.structure_of(models[row])))
        params = rows_of(fits.slice(row, 1), "params", len(fits["params"][row]))[0]
        breaks = run.space.timeline.positions(structure.time)[position]
        found.append(Truth(structure, codes[row], breaks, params))
    return found


@dataclass(frozen=True)
class Replicate:
    """What a repeat found. One that failed has only its ``error``."""

    values: Mapping[str, Mapping[str, np.ndarray]]  # by table: truth, estimate, se, lower, upper
    choices: list[tuple[str, str, bool, float]]  # kind, name, whether the best model has it, weight
    misfit: float | None = None
    error: str | None = None


def repeat(
    study: Study, tables: Mapping[str, Any], truth: Mapping[str, np.ndarray], thorough: bool
) -> Replicate:
    """``truth`` holds the quantities to estimate, as ``Surfaces.estimates`` gives them."""
    try:
        plan = Plan.of(replace(study, tables={**study.tables, **tables}))
        ranking = select(plan, thorough)
        estimates = Estimates.of(ranking, plan.likelihood.quantities())
        values = {
            name: {"truth": true[0], **estimates.columns(name)} for name, true in truth.items()
        }
        best = next(chosen_models(ranking, ranking.chosen.head(1)))
        misfit = best.surfaces.misfit(best.which, best.params)
        return Replicate(values, list(choices(ranking)), misfit)
    except MlselError as error:
        return Replicate({}, [], error=str(error))


def choices(ranking: Ranking) -> Iterable[tuple[str, str, bool, float]]:
    """Each term, time form, boundary and break year: whether the best model has it; its weight."""
    (best,), support = truths_of(ranking, ranking.chosen.head(1)), ranking.support
    held = {str(term) for term in best.structure.terms if term != INTERCEPT}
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
