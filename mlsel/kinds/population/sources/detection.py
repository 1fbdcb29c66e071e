"""The share of the animals that each series of counts detects."""

import numpy as np

from mlsel.errors import InputError, quoted, suggestion
from mlsel.kinds.population.keys import CountKeys, Doubtful
from mlsel.kinds.population.readers.counts import MEASURES
from mlsel.kinds.population.readers.series import TOTAL
from mlsel.study.toml import Origin

INDEX_SD = 2.0  # of the prior of the log of a detection that is left to the data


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
        own = given.get(name, 1.0 if name in MEASURES else given.get(TOTAL, 1.0))
        if isinstance(own, Doubtful):
            rates[:, i], sds[i] = own.estimate, np.sqrt(np.log1p((own.se / own.estimate) ** 2))
        elif isinstance(own, str):
            sds[i] = INDEX_SD
        elif isinstance(own, tuple) and len(own) != n_censuses:
            raise InputError(
                f"{place}: give one rate for each of the {n_censuses} censuses, not {len(own)}."
            )
        else:
            rates[:, i] = own
    return rates, sds
