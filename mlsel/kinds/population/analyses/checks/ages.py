"""The ages of carcasses against the fit."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.classes import SEXES
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.sources.carcasses import Carcasses
from mlsel.report.checks import Check, overdispersion

_LARGE_GAP = 0.15  # between the observed and expected cumulative shares
_BY_CHANCE = 1.95  # over the root of n: Kolmogorov's distance is larger once in 1,000 times
_MOST_RESIDUALS = 20_000


def against_fit(carcasses: Carcasses, path: Trajectory, cause: str = "") -> Check:
    """All carcasses together, by the largest gap between two cumulative shares."""
    observed, expected = (ages.sum(axis=(0, 1, 2)).cumsum() for ages in carcasses.by_age(path))
    n, place = observed[-1], int(np.abs(observed - expected).argmax())
    seen, due = observed[place] / n, expected[place] / n
    said = (
        f"{seen:.0%} of the {carcasses.many} were of age {carcasses.frame.ages[place]:g} or less, "
        f"and the fit expects {due:.0%}."
    )
    cause = (
        cause or "The formula may lack a term in age, or the young be found less often (`min_age`)."
    )
    return Check.judged(
        f"{carcasses.extra.capitalize()} against the fit",
        abs(seen - due) > max(_LARGE_GAP, _BY_CHANCE / np.sqrt(n)),
        f"At the largest gap, {said}",
        f"The fit misses the {carcasses.extra}: {said} {cause}",
        fatal=True,
    )


def dispersion(
    carcasses: Carcasses, path: Trajectory, n_parameters: int, allowed: float, remedy: str = ""
) -> Check:
    statistic, mean, variance = carcasses.pearson(path)
    freedom = max(mean - n_parameters, mean / 2)
    return overdispersion(
        "carcass ages", statistic, freedom, variance / max(mean, 1), allowed, remedy
    )


def quantile_residuals(carcasses: Carcasses, path: Trajectory) -> pd.DataFrame:
    """A row for each carcass, or for a random sample of very many.

    Each is the normal quantile of a uniform draw between the fitted chances of a younger age and
    of one no older, and so is standard normal if the model is right.
    """
    from scipy.special import ndtri

    table, rng = carcasses.table, np.random.default_rng(0)
    tallies = table["n"].to_numpy(np.int64)
    if tallies.sum() > _MOST_RESIDUALS:
        tallies = rng.binomial(tallies, _MOST_RESIDUALS / tallies.sum())
    rows = table.iloc[np.repeat(np.arange(len(table)), tallies)].reset_index(drop=True)
    below = np.pad(carcasses.recorded(path).cumsum(axis=-1), [(0, 0)] * 3 + [(1, 0)])
    sample = (*carcasses.frame.locate(rows), pd.Index(list(SEXES)).get_indexer(rows["sex"]))
    ends = rows[["youngest", "oldest"]].to_numpy().T - int(carcasses.frame.ages[0]) + [[0], [1]]
    low, high = below[(*sample, ends)] / below[(*sample, -1)]
    chance = (low + (high - low) * rng.random(len(rows))).clip(1e-12, 1 - 1e-12)
    return rows[["area", "year", "sex", "youngest", "oldest"]].assign(residual=ndtri(chance))
