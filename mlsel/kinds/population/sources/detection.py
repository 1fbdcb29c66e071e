"""The share of the animals that each series of counts detects."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from mlsel.errors import InputError, quoted, suggestion
from mlsel.kinds.population.model.rate_keys import Positive
from mlsel.kinds.population.readers.counts import MEASURES, CountOptions
from mlsel.kinds.population.readers.series import TOTAL
from mlsel.study.toml import Origin
from mlsel.tables.options import Section

INDEX_SD = 2.0  # of the prior of the log of a detection that is left to the data
Chance = Annotated[float, Field(gt=0, le=1)]


class Doubtful(Section):
    estimate: Chance
    se: Positive


# One rate, one for each census, an uncertain one, or that of an index.
Detection = Chance | tuple[Chance, ...] | Doubtful | Literal["fit"]


class CountKeys(CountOptions):
    beyond_reading = ("autocorrelated", "errors", "detection")

    autocorrelated: bool = False
    errors: Literal["normal", "lognormal"] = "normal"
    detection: Annotated[Detection | dict[str, Detection], Field(union_mode="left_to_right")] = 1.0


def detection_of(
    keys: CountKeys, names: list[str], n_censuses: int, origin: Origin
) -> tuple[np.ndarray, np.ndarray]:
    """(censuses, measures) as it is given; and (measures,) the SD of its log, if it is fitted."""
    given = (
        keys.detection if isinstance(keys.detection, dict) else dict.fromkeys(names, keys.detection)
    )
    place = origin.place("counts", "detection")
    for name in given.keys() - set(names):
        raise InputError(f"{place}: there is no series {quoted(name)}. {suggestion(name, names)}")
    rates, sds = np.ones((n_censuses, len(names))), np.zeros(len(names))
    for i, name in enumerate(names):
        rate = given.get(name, 1.0 if name in MEASURES else given.get(TOTAL, 1.0))
        if isinstance(rate, Doubtful):
            rates[:, i], sds[i] = rate.estimate, np.sqrt(np.log1p((rate.se / rate.estimate) ** 2))
        elif isinstance(rate, str):
            sds[i] = INDEX_SD
        elif isinstance(rate, tuple) and len(rate) != n_censuses:
            raise InputError(
                f"{place}: give one rate for each of the {n_censuses} censuses, not {len(rate)}."
            )
        else:
            rates[:, i] = rate
    return rates, sds
