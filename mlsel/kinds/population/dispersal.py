"""[movement] to who moves where, and to the priors of its rates."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mlsel.errors import InputError, located, quoted, suggestion
from mlsel.formulas.links import expit, logit
from mlsel.study.toml import Origin
from mlsel.tables.grid import label_key

from .driver_keys import Estimated, MovementKeys, SexSchedules
from .model.arrays import Movement
from .model.life_cycle import LifeCycle
from .reproduction import by_age
from .sources.source import Frame

# The medians of the priors, and their SD on the logit and the log scale.
USUAL_RATE, USUAL_IMMIGRATION, PRIOR_SD = 0.03, 0.05, 1.5


@dataclass(frozen=True)
class Dispersal:
    packed: Movement
    rate_sd: float  # of the prior; 0 if it is given
    immigration_sd: float

    @property
    def quantities(self) -> list[str]:
        return ["rate"] * bool(self.packed.most) + ["immigration"] * bool(self.packed.immigration)

    def rate(self, effect: np.ndarray) -> np.ndarray:
        return np.asarray(self.packed.most * expit(self.packed.centre + effect))

    def effects(self, rate: float | None, immigration: float | None) -> tuple[float, float]:
        """Those that give these rates. None leaves one at its prior's median."""
        own, moved, arrived = self.packed, 0.0, 0.0
        if rate is not None and own.most:
            moved = float(logit(np.clip(rate / own.most, 1e-12, 1 - 1e-12))) - own.centre
        if immigration is not None and own.immigration:
            arrived = float(np.log(immigration / own.immigration + 1e-12))
        return moved, arrived


def _neighbours(keys: MovementKeys, areas: tuple[str, ...]) -> np.ndarray:
    """(areas, areas)"""
    found, known = np.zeros((len(areas),) * 2, dtype=bool), [*map(label_key, areas)]
    pairs = pairwise(areas) if keys.neighbours is None else keys.neighbours
    for pair in pairs:
        for area in (own for own in pair if label_key(own) not in known):
            raise InputError(f"there is no area {quoted(area)}. {suggestion(area, areas)}")
        first, second = (known.index(label_key(own)) for own in pair)
        if first == second:
            raise InputError(f"area {quoted(pair[0])} is paired with itself. Name its neighbour.")
        found[first, second] = found[second, first] = True
    return found


def _relative(keys: MovementKeys, ages: np.ndarray) -> np.ndarray:
    given = keys.relative
    own = (given.female, given.male) if isinstance(given, SexSchedules) else (given, given)
    if not (found := np.concatenate([by_age(schedule, ages) for schedule in own])).any():
        raise InputError("it is 0 at every age, so none would move. Write rate = 0 for that.")
    return found


def _immigrants(
    keys: MovementKeys, ages: np.ndarray, life: LifeCycle, survival: float
) -> np.ndarray:
    """(2 A,) their shares: of both sexes, and by age as in a steady population."""
    within = life.late + life.early > 0
    if keys.immigrant_ages:
        if keys.immigrant_ages[0] < ages[0] or keys.immigrant_ages[1] > ages[-1]:
            raise InputError(f"they must lie within the ages, {ages[0]:g} to {ages[-1]:g}.")
        within = (ages >= keys.immigrant_ages[0]) & (ages <= keys.immigrant_ages[1])
    shares = survival ** np.arange(len(ages)) * within
    shares[-1] /= 1 - survival * life.open_last
    return np.outer(life.born, shares / shares.sum()).ravel()


def dispersal_of(
    keys: MovementKeys, frame: Frame, life: LifeCycle, survival: float, origin: Origin
) -> Dispersal:
    """``survival`` is the one rate that would hold the population steady."""
    with located(origin.place("movement", "neighbours")):
        neighbours = _neighbours(keys, frame.areas)
    with located(origin.place("movement", "relative")):
        relative = _relative(keys, frame.ages)
    with located(origin.place("movement", "immigrant_ages")):
        immigrants = _immigrants(keys, frame.ages, life, survival)
    rate = ("fit" if neighbours.any() else 0.0) if keys.rate is None else keys.rate
    if (rate and not neighbours.any()) or not (rate or keys.immigration):
        raise InputError(
            f"{origin.place('movement')}: "
            + ("`rate` needs two areas that are neighbours" if rate else "no animal would move")
            + '. List `areas` under [population], or use immigration = "fit" alone.'
        )
    most = 1 / (neighbours.sum(axis=1).max() * relative.max()) if rate else 0.0
    median, sd = (min(USUAL_RATE, most / 2), PRIOR_SD) if rate == "fit" else (0.0, 0.0)
    if not isinstance(rate, str):
        median = rate.estimate if isinstance(rate, Estimated) else rate
    if rate and median >= most:
        raise InputError(
            f"{origin.place('movement', 'rate')}: more would leave an area than live in it. The "
            f"rate is for each neighbour, and must be below {most:.3g}."
        )
    if isinstance(rate, Estimated):
        sd = rate.se / (median * (1 - median / most))
    fitted = keys.immigration == "fit"
    packed = Movement(
        start=np.append(0, np.cumsum(neighbours.sum(axis=1))),
        neighbour=np.nonzero(neighbours)[1].copy(),
        relative=relative,
        most=float(most),
        centre=float(logit(np.array(median / most))) if rate else 0.0,
        immigration=USUAL_IMMIGRATION if fitted else float(keys.immigration),
        immigrants=immigrants,
    )
    return Dispersal(packed, sd, PRIOR_SD * fitted)
