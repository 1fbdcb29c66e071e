"""How animals become records: which are found or caught, and how well they are aged."""

from dataclasses import dataclass
from math import erf

import numpy as np

from mlsel.errors import InputError, located
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_keys import Schedule
from mlsel.kinds.population.model.reproduction import by_age
from mlsel.kinds.population.readers.classes import ClassOptions
from mlsel.study.settings import Span, Whole
from mlsel.study.toml import Origin


class AgeSampleKeys(ClassOptions):
    beyond_reading = (
        "min_age",
        "use_sex_ratio",
        "ageing_error",
        "ageing_sd",
        "use_totals",
        "recovery",
        "fit_recovery",
        "selectivity",
        "fit_selectivity",
    )

    min_age: Whole | None = None
    use_sex_ratio: bool = False
    ageing_error: tuple[tuple[float, ...], ...] | None = None
    ageing_sd: Schedule | None = None


class CarcassKeys(AgeSampleKeys):
    recovery: Schedule | None = None
    fit_recovery: tuple[Span, ...] = ()


class PopulationCarcassKeys(CarcassKeys):
    use_totals: bool = False


class StandingAgeKeys(AgeSampleKeys):
    selectivity: Schedule | None = None
    fit_selectivity: tuple[Span, ...] = ()


@dataclass(frozen=True)
class Sampling:
    recovery: np.ndarray  # (A,) the given relative chance of being found
    fitted: np.ndarray  # (A,) which fitted recovery a class takes, or -1
    names: tuple[str, ...]  # of the fitted recoveries
    ageing: np.ndarray  # (A, A) the chance that a true class (row) is recorded as each class

    @property
    def biased(self) -> bool:
        return bool(self.names) or bool((self.recovery != 1).any())

    @property
    def exact_ages(self) -> bool:
        return bool((np.diag(self.ageing) == 1).all())

    def found(self, path: Trajectory, source: str) -> np.ndarray:
        """(..., areas or 1, 1, 1, A) the relative recovery, given and fitted."""
        if not (self.names and source in path.fitted):
            return self.recovery
        member = np.arange(len(self.names))[:, None] == self.fitted
        logs = np.clip(path.fitted[source], -50.0, 50.0) @ member
        return self.recovery * np.exp(logs)[..., None, None, :]


def read_sampling(
    keys: AgeSampleKeys, ages: np.ndarray, origin: Origin, section: str, bias: str
) -> Sampling:
    """``bias`` is the section's word for the relative chance of being in the sample."""
    given, ranges = getattr(keys, bias), getattr(keys, f"fit_{bias}")
    with located(origin.place(section, bias)):
        recovery = by_age(1.0 if given is None else given, ages)
    fitted = np.full(len(ages), -1)
    with located(origin.place(section, f"fit_{bias}")):
        for i, (youngest, oldest) in enumerate(ranges):
            within = (ages >= youngest) & (ages <= oldest)
            if (
                youngest < max(ages[0], keys.min_age or 0)
                or oldest > ages[-1]
                or (fitted[within] >= 0).any()
            ):
                raise InputError(
                    f"[{youngest}, {oldest}] must lie within the ages that are used, and overlap "
                    "no other range."
                )
            fitted[within] = i
        if (fitted[ages >= (keys.min_age or 0)] >= 0).all():
            raise InputError(f"{bias} is relative, so leave at least one age out, as the standard.")
    with located(origin.place(section, "ageing_error")):
        ageing = _ageing(keys, ages)
    names = tuple(f"log {bias}[{youngest}-{oldest}]" for youngest, oldest in ranges)
    return Sampling(np.where(fitted < 0, recovery, 1.0), fitted, names, ageing)


def _ageing(keys: AgeSampleKeys, ages: np.ndarray) -> np.ndarray:
    if keys.ageing_error is not None and keys.ageing_sd is not None:
        raise InputError("give `ageing_error` or `ageing_sd`, not both.")
    if keys.ageing_sd is not None:
        sd = np.maximum(by_age(keys.ageing_sd, ages), 1e-9)[:, None]
        below = (1 + np.vectorize(erf)((ages[:-1] + 0.5 - ages[:, None]) / sd / np.sqrt(2))) / 2
        return np.diff(below, axis=1, prepend=0, append=1)
    if keys.ageing_error is None:
        return np.eye(len(ages))
    if {len(keys.ageing_error), *map(len, keys.ageing_error)} != {len(ages)}:
        raise InputError(
            f"it needs {len(ages)} rows (true ages) of {len(ages)} chances (recorded ages)."
        )
    matrix = np.array(keys.ageing_error)
    for age, row in zip(ages, matrix, strict=True):
        if row.min() < 0 or abs(row.sum() - 1) > 0.011:
            raise InputError(
                f"the row for true age {age:g} sums to {row.sum():.4g}. Its chances must be 0 or "
                "more, and sum to 1."
            )
    return matrix / matrix.sum(axis=1, keepdims=True)
