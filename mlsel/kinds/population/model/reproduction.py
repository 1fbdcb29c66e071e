"""[reproduction] to a life cycle."""

import numpy as np

from mlsel.errors import InputError, located
from mlsel.formulas.expressions import parse_expression
from mlsel.study.toml import Origin

from .life_cycle import LifeCycle
from .rate_keys import Reproduction, Schedule


def by_age(
    schedule: Schedule, ages: np.ndarray, most: float = np.inf, first_age: int = 0
) -> np.ndarray:
    """A number, a list or an expression as a value from 0 to ``most`` for each class."""
    ages, of_class = np.unique(ages, return_inverse=True)
    if isinstance(schedule, tuple) and len(schedule) != len(ages):
        raise InputError(
            f"the list has {len(schedule)} values. Give one for each of the {len(ages)} age "
            "classes."
        )
    given = (
        parse_expression(schedule, ["age"]).evaluate({"age": ages})
        if isinstance(schedule, str)
        else schedule
    )
    values = np.where(ages >= first_age, np.broadcast_to(given, ages.shape), 0.0)
    if len(faulty := np.flatnonzero(~(np.isfinite(values) & (values >= 0) & (values <= most)))):
        allowed = "0 or more" if np.isinf(most) else f"from 0 to {most:g}"
        raise InputError(
            f"it is {values[faulty[0]]:.4g} at age {ages[faulty[0]]:g}, and must be {allowed}. "
            "Correct it."
        )
    return values[of_class]


def life_cycle(
    keys: Reproduction, last_age: str | None, ages: np.ndarray, origin: Origin
) -> LifeCycle:
    open_last = last_age == "open"
    with located(origin.place("reproduction", "births")):
        births = by_age(keys.births, ages, 1e6, keys.first_age)
    if keys.weaning is None:
        life = LifeCycle.birth_pulse(births, open_last)
    else:
        with located(origin.place("reproduction", "weaning")):
            life = LifeCycle.birth_flow(
                births, by_age(keys.weaning, ages, 1, keys.first_age), open_last
            )
    if not life.late.any():
        raise InputError(
            f"{origin.place('reproduction')}: no age class has young. Check `births` and "
            "`first_age`."
        )
    return life
