"""The count table to the kernel's arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing
from mlsel.study.carcass_count import CarcassCountSettings
from mlsel.study.carcass_count import Counts as CountKeys
from mlsel.study.toml import Origin
from mlsel.tables.counts import MEASURES

from .kernel.arrays import INDEPENDENTS, PUPS, TOTAL, Counts


@dataclass(frozen=True)
class Censuses:
    counts: np.ndarray  # (areas, T + 1, 3) as observed; NaN where missing
    detection: np.ndarray  # (T + 1, 3)
    sizes: np.ndarray  # (areas,) the first census or, if it is estimated, a start for it
    arrays: Counts
    constant: float  # of the log-likelihood
    n_profiled: int

    @property
    def used(self) -> np.ndarray:
        return self.arrays.precision > 0

    def odd_starts(self) -> list[int]:
        """The areas whose size seems to change threefold in the first year, and not by chance."""
        counts = (self.counts / self.detection)[:, :2, [INDEPENDENTS, TOTAL]]
        low, high = counts.min(axis=1), counts.max(axis=1)
        return np.flatnonzero(
            ((high > 3 * low) & (high - low > 5 * high**0.5)).any(axis=1)
        ).tolist()


def pack_censuses(
    table: pd.DataFrame | None, settings: CarcassCountSettings, origin: Origin
) -> Censuses:
    population, keys = settings.population, settings.counts or CountKeys()
    areas, (first, last) = population.extent.area_names, population.years
    counts, se = np.full((2, len(areas), last - first + 1, len(MEASURES)), np.nan)
    if table is not None:
        cells = (
            pd.Index(areas).get_indexer(table["area"]),
            table["year"] - first,
            pd.Index(MEASURES).get_indexer(table["measure"]),
        )
        counts[cells], se[cells] = table["count"], table["se"]
    detection = _detection(keys, last - first + 1, origin)
    estimated, lognormal = population.initial == "estimated", keys.errors == "lognormal"
    sizes = np.ones(len(areas)) if table is None else _sizes(counts / detection, settings, origin)

    used = ~np.isnan(counts)
    used[:, 0] &= estimated
    if table is not None and not used.any():
        raise InputError(
            f"{origin.place('counts')}: there is no count after the first census. Add some, or "
            "remove [counts]."
        )
    if lognormal and (counts[used] == 0).any():
        area, year, measure = np.argwhere(used & (counts == 0))[0]
        raise InputError(
            f"{origin.place('counts', 'errors')}: {MEASURES[measure]} is 0 in area {areas[area]} "
            "in "
            f'{first + year}, and has no logarithm. Use errors = "normal", or merge areas with '
            "`recode`."
        )
    values = np.where(used, counts, 1.0)
    variance = np.log1p((se / values) ** 2) if lognormal else se**2
    given = used & ~np.isnan(se)
    precision = np.where(given, 1 / np.where(given, variance, 1.0), used)
    profiled = (used & ~given).sum(axis=(0, 1)).astype(float)

    shared = profiled[profiled > 0]
    constant = (
        -(shared / 2 * (np.log(2 * np.pi / shared) + 1)).sum()
        - np.log(2 * np.pi * variance[given]).sum() / 2
    )
    constant -= (
        np.log(values).sum() if lognormal else 0
    )  # makes it a density of counts, not of logs
    gaps = [np.diff(np.flatnonzero(series)).max(initial=1) for area in used for series in area.T]
    arrays = Counts(
        observed=np.log(values) if lognormal else values,
        precision=precision.astype(float),
        scale=detection * (np.ones_like(sizes) if estimated else sizes)[:, None, None],
        counted=used.any(axis=0),
        profiled=profiled,
        least_squares=1e-12 * (used * (1.0 if lognormal else values**2 + 1)).sum(axis=(0, 1)),
        estimate_sizes=estimated,
        lognormal=lognormal,
        longest_gap=int(max(gaps)) if keys.autocorrelated else 0,
        pooled=not (estimated or lognormal or keys.autocorrelated),
    )
    n_rhos = int(used.any(axis=(0, 1)).sum()) if keys.autocorrelated else 0
    return Censuses(counts, detection, sizes, arrays, float(constant), len(shared) + n_rhos)


def _detection(keys: CountKeys, n_censuses: int, origin: Origin) -> np.ndarray:
    given = (
        keys.detection
        if isinstance(keys.detection, dict)
        else dict.fromkeys(MEASURES, keys.detection)
    )
    detection = np.ones((n_censuses, len(MEASURES)))
    for measure, rate in given.items():
        if isinstance(rate, tuple) and len(rate) != n_censuses:
            raise InputError(
                f"{origin.place('counts', 'detection')}: give one rate for each of the "
                f"{n_censuses} censuses, not {len(rate)}."
            )
        detection[:, MEASURES.index(measure)] = rate
    return detection


def _sizes(counts: np.ndarray, settings: CarcassCountSettings, origin: Origin) -> np.ndarray:
    population = settings.population
    areas = np.array(population.extent.area_names)
    if population.initial == "estimated":
        sizes = np.nan_to_num(counts).max(axis=2).sum(axis=1) / np.maximum(
            (~np.isnan(counts)).any(axis=2).sum(axis=1), 1
        )
        if not sizes.all():
            raise InputError(
                f"{origin.place('counts')}: area {listing(areas[sizes == 0])} has no count above "
                "0, so its size cannot be estimated. Merge it into a neighbour with `recode`."
            )
        return sizes
    first = counts[:, 0]
    sizes = np.where(
        np.isnan(first[:, TOTAL]), first[:, INDEPENDENTS] + first[:, PUPS], first[:, TOTAL]
    )
    if (lacking := ~(sizes > 0)).any():
        raise InputError(
            f"{origin.place('counts')}: area {listing(areas[lacking])} has no first census: a "
            f"count above 0 in {population.years[0]}, as total or as both independents and pups. "
            "Add it, start `years` at a "
            'census, or set initial = "estimated" under [population].'
        )
    return sizes
