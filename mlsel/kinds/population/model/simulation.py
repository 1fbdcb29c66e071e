"""A new latent state: new year effects, and the population that lives through them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlsel.distributions import Number

from .chance import Chance, WholeAnimals
from .classes import CLASS_AXES
from .parameters import YEAR
from .population import Population
from .processes import SURVIVAL
from .projection import Trajectory
from .truth import TrueProcess


@dataclass
class YearEffects:
    """It draws them a year at a time. Numbers are the same for all n sets of rows, or (n, 1, 1)."""

    population: Population
    sds: Mapping[str, Number]  # by name
    correlation: Number  # of the effect that all areas and classes share
    freedom: float  # of its Student's t
    standard: Number  # its last value, over its SD
    rng: np.random.Generator

    def fill(self, rows: np.ndarray, year: int) -> None:
        """Put the next year's in the places of ``year``, in rows (n, areas, row)."""
        at, rng = self.population.parameters.at, self.rng
        for effect in (own for rate in self.population.rates.values() for own in rate.effects):
            if not (effect.yearly and np.any(sd := self.sds.get(str(effect.sd), 0))):
                continue
            shape = len(rows), rows.shape[1] if effect.by_area else 1, len(effect.basis)
            standard = rng.standard_normal(shape)
            if effect.name == YEAR:
                rho = self.correlation
                standard = self.standard = rho * self.standard + np.sqrt(1 - rho**2) * standard
                if np.isfinite(self.freedom):
                    standard = standard * np.sqrt(self.freedom / rng.chisquare(self.freedom, shape))
            rows[..., effect.places(at)[year]] = sd * standard


def with_year_effects(
    population: Population, typical: np.ndarray, truth: TrueProcess, rng: np.random.Generator
) -> np.ndarray:
    """Rows (areas, row), from those of typical years."""
    correlation, given = truth.year_correlation, population.parameters.process.correlation
    if correlation is None:
        correlation = 0.0 if isinstance(given, str) else given
    sds = dict(truth) | {"local_sd": truth.local_sd * (len(typical) > 1)}
    effects = YearEffects(population, sds, correlation, truth.year_df or np.inf, rng.normal(), rng)
    rows = typical[None].copy()
    for year in range(len(population.frame.years)):
        effects.fill(rows, year)
    return rows[0]


def lived(population: Population, rows: np.ndarray, chance: Chance) -> Trajectory:
    """Of one set of rows.

    Sources sample ages with replacement, which would count the randomness of each death twice. So
    whole dead animals keep their number, and take the ages expected of those who were alive.
    """
    path = population.as_recorded().trajectory(rows, chance)
    if not isinstance(chance, WholeAnimals):
        return path
    ages = population.life.deaths(path.present + 1e-9, path.rates[SURVIVAL]) + path.forestalled
    dead = path.present - path.survivors * population.life.continuing + path.forestalled
    dead, expected = (numbers.sum(axis=CLASS_AXES, keepdims=True) for numbers in (dead, ages))
    return replace(path, deaths=ages * (dead + 1e-9) / expected)
