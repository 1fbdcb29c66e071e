"""The observations as the kernel's arrays."""

import numpy as np

from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.sources.counts import Counts

from .arrays import Censuses, Life, Records
from .records import CarcassRecords


def pack_life(life: LifeCycle, link: int) -> Life:
    first_early = int(np.argmax([*(life.early > 0), True]))
    return Life(life.early, life.late, life.open_last, link, first_early)


def pack_records(
    records: CarcassRecords | None, frame: Frame, open_last: bool, first_param: int
) -> Records:
    n_ages, n_years = len(frame.ages), len(frame.years)
    entries, sets = np.zeros((4, 0), dtype=np.int64), np.zeros((0, 2 * n_ages))
    recovery, fitted, exact = np.ones(n_ages), np.full(n_ages, -1), True
    sampled = np.ones(n_ages)
    if records:
        part = records.source
        sampled = part.sampling.ageing[:, frame.ages >= part.min_age].sum(axis=1)
        entries, sets = records.entries[["area", "year", "kind", "n"]].to_numpy().T, records.sets
        recovery, fitted, exact = (
            part.sampling.recovery,
            part.sampling.fitted,
            part.sampling.exact_ages,
        )
    matches = (sets[:, None] == np.kron([[1, 0], [0, 1], [1, 1]], sampled)).all(axis=2)
    whole = matches.any(axis=1)[entries[2]]
    area, year, kind, n = entries[:, whole]
    samples = np.zeros((len(frame.areas) + 1, 3 * n_years))
    np.add.at(samples, (area + 1, 3 * year + matches.argmax(axis=1)[kind]), n)

    area, year, kind, n = entries[:, ~whole]
    partly = (sampled * recovery != 1) | (fitted >= 0)
    closed = np.arange(n_ages) == (-1 if open_last else n_ages - 1)
    plain = np.tile(~(partly | closed), 2) & exact
    several = ((sets > 0).sum(axis=1) > 1) | sets[:, ~plain].any(axis=1)
    (years, is_set, kinds), column = np.unique(
        [year, several[kind], kind], axis=1, return_inverse=True
    )
    by_area = np.zeros((len(frame.areas) + 1, len(kinds)))
    np.add.at(by_area, (area + 1, column.ravel()), n)
    cells = [np.flatnonzero(shares) for shares in sets]
    year_start = np.searchsorted(years, np.arange(n_years + 1))
    cell = np.concatenate([kind[:0], *(cells[one] for one in kinds)])
    sizes = np.array([len(cells[one]) for one in kinds], dtype=np.int64)
    return Records(
        year_start=year_start,
        first_set=year_start[:-1] + np.bincount(years[is_set == 0], minlength=n_years),
        kind_start=np.concatenate([[0], np.cumsum(sizes)]),
        cell=cell,
        share=sets[np.repeat(kinds, sizes), cell],
        weight_before=np.hstack([by_area, samples]).cumsum(axis=0),
        sampled=sampled,
        all_found=int(np.flatnonzero(partly[:-1]).max(initial=-1)) + 1,
        biased=bool(records and records.source.sampling.biased),
        recovery=recovery,
        recovery_param=np.where(fitted < 0, -1, fitted + first_param),
    )


def pack_censuses(
    part: Counts | None, frame: Frame, sizes: np.ndarray | None
) -> tuple[Censuses, float]:
    """With the constant of their log-likelihood. ``sizes`` is None if they are estimated."""
    observed, precision, scale = np.zeros((3, len(frame.areas), len(frame.years) + 1, 3))
    profiled, constant, lognormal, gap = np.zeros(3), 0.0, False, 0
    if part:
        observed[part.cells], precision[part.cells] = part.transformed, part.precision
        scale += part.detection * (1 if sizes is None else sizes[:, None, None])
        profiled, lognormal = part.profiled, part.lognormal
        gap = max(int(part.gap.max()), 1) * part.keys.autocorrelated
        shared = profiled[profiled > 0]
        constant = part.jacobian - (shared / 2 * (np.log(2 * np.pi / shared) + 1)).sum()
        constant -= np.log(2 * np.pi / part.precision[part.given]).sum() / 2
    arrays = Censuses(
        observed=observed,
        precision=precision,
        scale=scale,
        counted=precision.sum(axis=0) > 0,
        profiled=profiled,
        least_squares=1e-12
        * ((precision > 0) * (1.0 if lognormal else observed**2 + 1)).sum(axis=(0, 1)),
        estimate_sizes=sizes is None,
        lognormal=lognormal,
        longest_gap=gap,
        pooled=not (sizes is None or lognormal or gap),
    )
    return arrays, float(constant)
