"""The best model, fitted again with other births than those that were given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlsel.fitting.optimiser import information, inverse_curvature, maximise
from mlsel.inference.replicates import truths_of
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.model.rate_tables import TYPICAL
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.posterior.objectives import Approximated
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.population.sources.estimates import FecundityEstimates
from mlsel.kinds.population.sources.series import PUPS
from mlsel.report.checks import CLEAR, Check
from mlsel.runs.analysis import Analysis

from .checks.course import within_reach
from .checks.misfits import misfits
from .conflicts import refitted

FACTORS = (0.8, 1.2)
CHECK = "The given births against the data"
# A fit that is better still at these wants births that [process] too would call a failure.
_FAR = {0.8: 0.6, 1.2: 1.75}
_TO_MEND = (0.25, 0.4, 0.6, 0.8, 1.2, 1.5, 2.0, 3.0, 5.0)
_CLEAR_GAIN = CLEAR**2 / 2
_TABLES = ("stages", "growth")


@dataclass(frozen=True)
class Refit:
    rates: Mapping[str, np.ndarray]  # NaN if the fit failed
    loglik: float = np.nan
    fits: Callable[[], bool] = bool  # whether it misses no source by much


def _with_births(analysis: Analysis, factor: float) -> CarcassCount:
    data = analysis.likelihood
    assert isinstance(data, CarcassCount)
    keys, study = data.settings.reproduction, analysis.study
    births = tuple((factor * data.schedule).tolist())
    scaled = {"reproduction": keys.model_copy(update={"births": births})}
    other: CarcassCount = replace(
        study, settings=data.settings.model_copy(update=scaled)
    ).likelihood()
    return other


def _refit(analysis: Analysis, factor: float) -> Refit:
    top = analysis.ranking.chosen.head(1)
    run = analysis.ranking.pool[top["run"].iloc[0]]
    (best,), given = truths_of(run, top), run.likelihood
    model = best.structure, best.grouping[None], best.breaks[None]
    data = given if factor == 1 else _with_births(analysis, factor)
    assert isinstance(data, CarcassCount)
    objective, which = data.objective(*model), np.zeros(2, dtype=int)
    starts = np.vstack([objective.fitted(best.fit), objective.start()])
    guess = inverse_curvature(information(objective, which[:1], starts[:1], central=False), 1.0)
    peaks = maximise(objective, which, starts, guess)
    # The climb from the plain start is only for when that from the fit fails.
    peak = int(peaks.converged.argmax())
    rates, lost = (
        objective.estimates(0, peaks.params[[peak]]),
        1 if peaks.converged[peak] else np.nan,
    )
    return Refit(
        {name: rates[name][0] * lost for name in _TABLES},
        peaks.loglik[peak] * lost,
        lambda: lost == 1 and not misfits(data, objective.trajectory(0, peaks.params[peak])),
    )


def that_mend(analysis: Analysis) -> float | None:
    """Of the multiples of the given births with which the best model fits, the likeliest."""
    tried = {factor: _refit(analysis, factor) for factor in _TO_MEND}
    mending = {factor: refit.loglik for factor, refit in tried.items() if refit.fits()}
    return max(mending, key=mending.__getitem__, default=None)


def refits(analysis: Analysis) -> dict[float, Refit]:
    return {factor: _refit(analysis, factor) for factor in (1.0, *FACTORS)}


def shifted(best: Scores, vectors: np.ndarray) -> dict[float, Refit]:
    """With [process], other births move only the prior of their level.

    The likelihood curves over so long a move, so a second step starts where the first lands.
    """

    def step(quadratic: Quadratic, factor: float) -> tuple[Mixture, np.ndarray]:
        fit = refitted(best, quadratic.with_births(factor), vectors)
        rows = fit.mean.copy()
        rows[:, best.marginal.parameters.at[BIRTHS_LEVEL]] += np.log(factor)
        return fit, rows

    quadratic, refits = best.marginal.quadratic, {}
    landed = {factor: step(quadratic, factor)[1] for factor in (1.0, *FACTORS)}
    parameters = best.marginal.parameters
    drawn, sds = parameters.rows_of(vectors), parameters.sds_of(vectors)
    for factor, rows in landed.items():
        there = quadratic.with_score_at(drawn + rows - landed[1], sds)
        fit, rows = step(there, factor)
        rates = Approximated(fit, best).estimates(0, rows.reshape(1, -1))
        refits[factor] = Refit({name: rates[TYPICAL + name][0] for name in _TABLES})
    return refits


def shifts(
    fits: Mapping[float, Refit], averaged: Mapping[str, pd.DataFrame], fixed: np.ndarray
) -> pd.DataFrame:
    """For each stage and sex, and for growth: the mean over the ``fixed`` areas and years."""
    parts = []
    for name in _TABLES:
        table = averaged[name].assign(
            **{
                f"shift_at_{factor:g}": fits[factor].rates[name] - fits[1].rates[name]
                for factor in FACTORS
            }
        )
        table = table.assign(rate="survival" if name == "stages" else name)
        labels = {column: table.get(column, "") for column in ("stage", "sex")}
        numbers = ["estimate", "se", *(f"shift_at_{factor:g}" for factor in FACTORS)]
        unfixed = np.repeat(~fixed.ravel(), len(table) // fixed.size)
        table.loc[table["estimate"].isna() | unfixed, numbers] = np.nan
        parts.append(table.assign(**labels).groupby(["rate", *labels], sort=False)[numbers].mean())
    return pd.concat(parts).reset_index()


def why_untestable(data: CarcassCount) -> str:
    """Empty if the data can speak against the given births."""
    if data.settings.births:
        return "[births] sets their level."
    if first_of(FecundityEstimates, data.sources):
        return "The estimates of fecundity set their level."
    if not data.fixed_years.any():
        return "Nothing fixes the level of survival."
    beyond_size = {source.name for source in data.sources} - {"counts", "growth"}
    pups = data.counts and PUPS in data.counts.kinds[data.counts.measures]
    if beyond_size or pups or (data.counts and within_reach(data).result == "failed"):
        return ""
    return "Size and growth alone cannot tell births from survival."


def against_data(analysis: Analysis, fits: Mapping[float, Refit]) -> Check:
    """By the likelihood ratio. The paper's model takes the births as exact."""
    c_hat = analysis.ranking.criterion.c_hat
    gains = {factor: (fits[factor].loglik - fits[1].loglik) / c_hat for factor in FACTORS}
    if np.isnan(list(gains.values())).all():
        return Check.skipped(CHECK, "The best model could not be fitted with other births.")
    factor = FACTORS[int(np.nanargmax(list(gains.values())))]
    said = (
        f"With births {abs(factor - 1):.0%} {'higher' if factor > 1 else 'lower'}, the best "
        f"model's log-likelihood changes by {gains[factor]:+,.1f}"
    )
    if gains[factor] <= _CLEAR_GAIN:
        return Check(CHECK, "passed", f"{said}.")
    further = (_refit(analysis, _FAR[factor]).loglik - fits[factor].loglik) / c_hat
    far = bool(further > _CLEAR_GAIN)
    if far:
        said += f", and by {further:+,.1f} more at {_FAR[factor]:g} times the births"
    fault = (
        f"{said}. So the births in [reproduction] are {'far' if far else 'likely'} too "
        f"{'low' if factor > 1 else 'high'}, and survival makes up for them. Correct them (they "
        "count young of both sexes), or add `[process]`, which fits their level."
    )
    return Check(CHECK, "failed", fault, fatal=far)
