"""Project a population through a scenario, and find when it recovers."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from mlsel.errors import InputError
from mlsel.kinds.population.model.chance import Census, Chance, Flow, Flows
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Process, Year, closed_year
from mlsel.kinds.population.model.projection import census_of, project

from .scenarios import Regime

_LEVEL = 1 - 1e-9  # a size this near to another has not fallen below it
_MOST_ANIMALS = 1e100


@dataclass(frozen=True)
class Course:
    """D draws through T years. Areas are summed."""

    sexes: np.ndarray  # (D, T + 1, 2)
    recruits: np.ndarray  # (D, T + 1) the first age class
    structure: np.ndarray  # (T + 1, 2, A) the mean over draws
    survival: np.ndarray  # (T, 2, A) the mean over draws and areas, catastrophes included
    by_area: np.ndarray | None = None  # (D, T + 1, G, 2) if the animals are whole
    unseen: np.ndarray | None = None  # (D, T + 1) whether a density lies outside those fitted

    @property
    def total(self) -> np.ndarray:
        return self.sexes.sum(axis=-1)

    @property
    def declined(self) -> np.ndarray:
        """(D, T + 1) whether each census is below the first."""
        return below(self.total, self.total[:, 0])

    @property
    def peak_growth(self) -> np.ndarray:
        return (self.total[:, 1:] / np.maximum(self.total[:, :-1], 1e-300)).max(axis=1)


def starting_shares(regime: Regime, stationary: bool) -> np.ndarray:
    """(D, G, 2, A) the baseline's stable structure, or the one that it would have at growth 1."""
    life, survival = regime.baseline.life, regime.baseline.survival
    young = (
        life.recruits(survival)[..., 0, :]
        * life.stable_numbers(survival, np.ones(survival.shape[:2]))[..., 0, :]
    )
    immortal = life.open_last and (survival[..., -1] == 1).any()
    if (young.sum(axis=-1) < 1e-100).any() or immortal:
        raise InputError(
            "the baseline has no stable structure, since no female lives to breed or the last "
            "class never dies. Correct its survival, or give the structure under [start]."
        )
    if stationary or regime.equilibrium:
        return life.settled(survival, np.ones(survival.shape[:2]))
    return life.settled(survival, life.growth(survival, regime.births[..., None, None]))


class _Catastrophes(Process):
    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows([Flow(year.rates["spared"])])


def course_of(regime: Regime, start: np.ndarray, years: range) -> Course:
    """From ``start`` (D, G, 2, A), through the survival years.

    Density is that of the census. A catastrophe strikes just after it, before the year's births.
    """
    sexes, recruits, structure, used = [], [], [], []

    def rates(step: int, census: Census) -> dict[str, np.ndarray]:
        survival, births = regime.rates(years[step], census.total.sum(axis=1))
        used.append(survival.mean(axis=(0, 1)) * (spared := regime.spared(years[step])))
        return {SURVIVAL: survival, FECUNDITY: births, "spared": spared}

    processes = [_Catastrophes(), *closed_year(regime.baseline.life)]
    later = project(processes, census_of(start), range(len(years)), rates, Chance())
    for step, alive in enumerate(chain([start], (lived.end.alive for lived in later))):
        pooled = alive.sum(axis=1)
        sexes.append(pooled.sum(axis=-1))
        recruits.append(pooled[..., 0].sum(axis=-1))
        structure.append(pooled.mean(axis=0))
        if sexes[-1].sum(axis=-1).max() > _MOST_ANIMALS:
            raise InputError(
                f"The population passes {_MOST_ANIMALS:g} by {years.start + step}. Check its "
                "rates, add [[density]], or project fewer years."
            )
    return Course(
        np.stack(sexes, axis=1), np.stack(recruits, axis=1), np.array(structure), np.array(used)
    )


def below(total: np.ndarray, target: np.ndarray) -> np.ndarray:
    return total < _LEVEL * target[:, None]


def years_to_recover(total: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(D,) the first census (D, T + 1) back at the target (D,) after one below it.

    0 if none is below it, and infinity if it is never regained.
    """
    low = below(total, target)
    back = ~low & np.logical_or.accumulate(low, axis=1)
    return np.select([back.any(axis=1), low.any(axis=1)], [back.argmax(axis=1), np.inf], 0.0)
