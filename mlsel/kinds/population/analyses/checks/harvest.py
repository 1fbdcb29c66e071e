"""The removals against the fit: their numbers, their ages by year, and the size that they imply."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.sources.removals import RemovedAges
from mlsel.report.checks import CLEAR, Check

SCALE = "The data fix the number of animals"
_SHORT = 0.1  # of a year's removals
_LARGE_GAP = 0.15  # between the observed and expected cumulative shares
_BY_CHANCE = 2.2  # over the root of n: in some year of 30, a larger gap comes once in 300 times
_VAGUE = 10.0  # the ratio of an abundance's limits


def checks(data: StateSpace, path: Trajectory, abundance: pd.DataFrame | None) -> list[Check]:
    if not data.model.removals or abundance is None:
        return []
    aged = (source for source in data.components if isinstance(source, RemovedAges))
    by_year = [_ages_by_year(source, path) for source in aged if source.curved]
    return [_supplied(data, path), *by_year, _scale(abundance)]


def _supplied(data: StateSpace, path: Trajectory) -> Check:
    assert data.model.removals
    given = data.model.removals.numbers.sum(axis=2)
    short = given - path.over_draws(path.removed).sum(axis=(2, 3))
    variance = sum((own.hunt.kill**2 * own.hunt.variance).sum(axis=2) for own in data.hunts)
    doubted = max(
        (own.reporting.se / own.reporting.estimate for own in data.hunts if own.reporting),
        default=0,
    )
    excess = short - np.maximum(
        _SHORT * given + 1, CLEAR * np.sqrt(variance + (doubted * given) ** 2)
    )
    area, year = np.unravel_index(excess.argmax(), excess.shape)
    return Check.judged(
        "The population can give the removals",
        excess.max() > 0,
        f"The fit takes out {(given - short).sum():,.0f} of the {given.sum():,.0f} removed.",
        f"{given[area, year]:,.0f} animals were removed from area {data.areas[area]} in "
        f"{data.years[year]}, but the fit can give only {(given - short)[area, year]:,.0f} of such "
        "ages and sexes, so its rates are wrong. Check the removals, and the share of the animals "
        "that the counts detect.",
    )


def _ages_by_year(source: RemovedAges, path: Trajectory) -> Check:
    assert source.curved
    observed, expected = (ages.sum(axis=2).cumsum(axis=-1) for ages in source.curved.by_age(path))
    n = observed[..., -1:] + 1e-9
    excess = abs(observed - expected) / n / np.maximum(_LARGE_GAP, _BY_CHANCE / np.sqrt(n))
    place = area, year, age = np.unravel_index(excess.argmax(), excess.shape)
    where = f" in area {source.frame.areas[area]}" * (len(source.frame.areas) > 1)
    said = (
        f"{observed[place] / n[area, year, 0]:.0%} of the removals of age {source.curved.min_age} "
        f"or more{where} in {source.frame.years[year]} were of age {source.frame.ages[age]:g} or "
        f"less, and the fit expects {expected[place] / n[area, year, 0]:.0%}."
    )
    return Check.judged(
        f"{source.extra.capitalize()} by year",
        excess.max() > 1,
        f"At the largest gap, {said}",
        f"{said} If the rules changed, name the years before and after in a column `hunt`, so that "
        "each has its own selectivity.",
    )


def is_vague(abundance: pd.DataFrame) -> bool:
    """Whether even the best-known census of some area could be of almost any size."""
    ratios = (abundance["upper"] / abundance["lower"]).groupby(abundance["area"]).min()
    return bool((~(ratios < _VAGUE)).any())


def _scale(abundance: pd.DataFrame) -> Check:
    return Check.judged(
        SCALE,
        is_vague(abundance),
        f"In every area, some census is known to within a factor of {_VAGUE:g}.",
        "The data do not fix the number of animals: a large population with a light harvest fits "
        "as well as a small one with a heavy harvest. So abundance and the harvest rate rest on "
        "their priors. Any of these would fix them: one true count, an estimate of abundance or of "
        "the harvest rate, collars whose hunted deaths are marked, or widely varied effort.",
    )
