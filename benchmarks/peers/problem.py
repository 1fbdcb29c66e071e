"""One fit as plain arrays, reduced by group, with scaled columns and a warm start.

Preparing them is left out of the peers' time. G groups, T years, A ages, P parameters.
"""

from typing import Any

import numpy as np

from mlsel.fitting.fitter import Fitter
from mlsel.kinds.population.paper.likelihood import CarcassCount


def peer_problem(fitter: Fitter, model: int, position: int) -> dict[str, Any]:
    data, space = fitter.likelihood, fitter.space
    assert isinstance(data, CarcassCount) and data.carcasses is not None
    assert data.packed[2].pooled and data.settings.carcasses
    structure = space.structure(int(space.structure_of(np.array([model]))[0]))
    groups = space.codes(np.array([model]))
    breaks = space.timeline.positions(structure.time)[[position]]
    objective = data.objective(structure, groups, breaks)
    width, shape = len(objective.names), (groups.max() + 1, len(data.years))
    design = objective.layout.predictor(np.zeros(1, dtype=int), np.eye(width)).reshape(width, -1).T
    scale = np.sqrt((design**2).mean(axis=0))

    starts = fitter.starts(structure, objective)
    carcasses = np.zeros((*shape, 3, len(data.ages)))  # females, males, unknown
    for year, area, sex, age, oldest, n in data.carcasses.table.itertuples(index=False):
        assert age == oldest
        place = groups[0, data.areas.index(area)], year - data.years[0]
        carcasses[(*place, "FMU".index(sex), int(age - data.ages[0]))] += n
    samples = carcasses.sum(axis=-1)
    if data.settings.carcasses.use_sex_ratio:
        samples = samples.sum(axis=-1, keepdims=True) * [0, 0, 1]

    counts, member = data.packed[2], np.eye(shape[0])[groups[0]]
    return {
        "design": design / scale,  # (G T 2 A, P)
        "start": starts[position % len(starts)] * scale,
        "early": data.life.early,
        "late": data.life.late,
        "open_last": int(data.life.open_last),
        "carcasses": carcasses,  # (G, T, 3, A)
        "samples": samples,  # (G, T, 3)
        "size_squares": np.einsum("ag,atc->gtc", member, counts.precision * counts.scale**2),
        "products": np.einsum(
            "ag,atc->gtc", member, counts.precision * counts.scale * counts.observed
        ),
        "count_squares": (counts.precision * counts.observed**2).sum(axis=(0, 1)),
        "n_counts": counts.profiled,  # independents, pups, total
        "constant": data.packed[-1],
    }
