"""The carcass table to the kernel's weighted sets of cells."""

from collections import defaultdict
from math import lgamma

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.study.carcass_count import CarcassCountSettings

from .kernel.arrays import Records
from .sampling import Sampling

SEXES = {"F": (0,), "M": (1,), "U": (0, 1)}
Kind = tuple[str, int, int]  # a sex, and the first and last class recorded


def pack_records(
    carcasses: pd.DataFrame | None,
    settings: CarcassCountSettings,
    sampling: Sampling,
    first_param: int,
) -> tuple[Records, float]:
    """The kernel's arrays, and the log of the multinomial coefficients."""
    population = settings.population
    areas = {name: i for i, name in enumerate(population.extent.area_names)}
    years = range(*population.years)
    together = bool(settings.carcasses and settings.carcasses.use_sex_ratio)
    weights: dict[int, dict[Kind, np.ndarray]] = {
        year: defaultdict(lambda: np.zeros(len(areas))) for year in years
    }
    samples: dict[tuple[int, str, str], int] = defaultdict(int)
    constant = 0.0
    for year, area, sex, youngest, oldest, n in (
        () if carcasses is None else carcasses.itertuples(index=False)
    ):
        sample = "U" if together else sex
        weights[year][sex, youngest, oldest][areas[area]] += n
        weights[year][sample, settings.min_age, population.ages[1]][areas[area]] -= n
        samples[year, area, sample] += n
        constant -= lgamma(n + 1)
    constant += sum(lgamma(n + 1) for n in samples.values())

    year_start, first_set, kind_start = [0], [], [0]
    cells, shares, columns = [np.zeros(0)], [np.zeros(0)], []
    known: dict[Kind, tuple[np.ndarray, np.ndarray]] = {}
    for year in years:
        for kind in weights[year].keys() - known.keys():
            known[kind] = _cells(kind, sampling, population.ages[0])
        single = {
            kind
            for kind in weights[year]
            if known[kind][1].tolist() == [1.0] and sampling.exact_ages
        }
        for kind in sorted(weights[year], key=lambda kind: (kind not in single, kind)):
            cells.append(known[kind][0])
            shares.append(known[kind][1])
            kind_start.append(kind_start[-1] + len(cells[-1]))
            columns.append(weights[year][kind])
        first_set.append(year_start[-1] + len(single))
        year_start.append(len(columns))
    by_area = np.array(columns, dtype=float).reshape(-1, len(areas)).T
    records = Records(
        year_start=np.array(year_start),
        first_set=np.array(first_set),
        kind_start=np.array(kind_start),
        cell=np.concatenate(cells).astype(np.int64),
        share=np.concatenate(shares),
        weight_before=np.ascontiguousarray(np.pad(by_area, ((1, 0), (0, 0))).cumsum(axis=0)),
        biased=sampling.biased,
        recovery=sampling.recovery,
        recovery_param=np.where(sampling.fitted < 0, -1, sampling.fitted + first_param),
    )
    return records, constant


def _cells(kind: Kind, sampling: Sampling, first_age: int) -> tuple[np.ndarray, np.ndarray]:
    """The true cells that a record may come from, and the chance that each is recorded so."""
    sex, youngest, oldest = kind
    chance = np.zeros((2, len(sampling.recovery)))
    chance[list(SEXES[sex])] = sampling.ageing[
        :, youngest - first_age : oldest - first_age + 1
    ].sum(axis=1)
    if not (chance * sampling.recovery).any():
        raise InputError(
            f"There is a carcass of age {youngest}, which `recovery` or `ageing_error` rules out. "
            "Change the key."
        )
    cells = np.flatnonzero(chance)
    return cells, chance.ravel()[cells]
