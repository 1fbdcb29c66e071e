"""[movement] to who moves where, and to the priors of its rates."""

import numpy as np

from mlsel.errors import InputError, located
from mlsel.kinds.population.model.movement import IMMIGRATION, MOVEMENT, Movement
from mlsel.kinds.population.model.rate_keys import Estimated, MovementKeys, SexSchedules
from mlsel.kinds.population.model.rates import Effect, Rate
from mlsel.kinds.population.model.reproduction import by_age
from mlsel.study.toml import Origin

from .states import moves_of
from .study import PopulationStudy

# The medians of the priors, and their SD on the logit and the log scale.
USUAL_RATE, USUAL_IMMIGRATION, PRIOR_SD = 0.03, 0.05, 1.5


def _relative(keys: MovementKeys, ages: np.ndarray) -> np.ndarray:
    given = keys.relative
    by_sex = (given.female, given.male) if isinstance(given, SexSchedules) else (given, given)
    if not (relative := np.array([by_age(schedule, ages) for schedule in by_sex])).any():
        raise InputError("it is 0 at every age, so none would move. Write rate = 0 for that.")
    return relative


def _immigrants(keys: MovementKeys, data: PopulationStudy) -> np.ndarray:
    """(2, A) their shares: of both sexes, and by age as in a steady population."""
    within, ages = data.life.breeding, data.ages
    if keys.immigrant_ages:
        if keys.immigrant_ages[0] < ages[0] or keys.immigrant_ages[1] > ages[-1]:
            raise InputError(f"they must lie within the ages, {ages[0]:g} to {ages[-1]:g}.")
        within = data.frame.classes.select(ages=keys.immigrant_ages)
    shares = data.steady.shares * within
    return np.asarray(shares / shares[0].sum() * data.life.born[0])


def movement_of(
    keys: MovementKeys, data: PopulationStudy, origin: Origin
) -> tuple[Movement, dict[str, Rate]]:
    frame = data.frame
    neighbours = moves_of(keys.model_copy(update={"rate": None}), frame.areas, origin)
    neighbours = neighbours & (not keys.has_formulas)
    with located(origin.place("movement", "relative")):
        relative = _relative(keys, frame.ages)
    with located(origin.place("movement", "immigrant_ages")):
        immigrants = _immigrants(keys, data)
    rate = ("fit" if neighbours.any() else 0.0) if keys.rate is None else keys.rate
    if (rate and not neighbours.any()) or not (rate or keys.immigration):
        remedy = "Remove the section" if neighbours.any() else "List `areas` under [population]"
        raise InputError(
            f"{origin.place('movement')}: "
            + ("`rate` needs two areas that are neighbours" if rate else "no animal would move")
            + f'. {remedy}, or use immigration = "fit" alone.'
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
    immigration = USUAL_IMMIGRATION if fitted else float(keys.immigration)
    table = IMMIGRATION if keys.has_formulas else MOVEMENT
    movement = Movement(neighbours, relative, float(most), median, immigration, immigrants, table)
    arriving = [
        Effect(IMMIGRATION, PRIOR_SD * fitted),
        Effect("immigration_year", "immigration_sd", yearly=True),
    ]
    rates = {
        MOVEMENT: Rate(movement.leaving, (1, 1), [Effect(MOVEMENT, sd)] * bool(most)),
        IMMIGRATION: Rate(movement.arriving, (1, 1), arriving * bool(immigration)),
    }
    return movement, {name: rates[name] for name in movement.rates}
