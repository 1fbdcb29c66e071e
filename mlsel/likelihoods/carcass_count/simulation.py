"""New carcasses and counts from a set of rates, sampled as the real ones were."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlsel.tables.counts import MEASURES

from .expectation import Expectation
from .records import SEXES


@dataclass(frozen=True)
class CountNoise:
    sd: float | None  # of an innovation; None where each count has its own standard error
    rho: float


def fitted_noise(expectation: Expectation) -> dict[str, CountNoise]:
    censuses, noise = expectation.data.censuses, {}
    for measure in np.flatnonzero(censuses.used.any(axis=(0, 1))).tolist():
        errors = expectation.count_errors(measure)
        sd = float(np.nanmax(errors.sd)) if censuses.arrays.profiled[measure] else None
        noise[MEASURES[measure]] = CountNoise(sd, errors.rho)
    return noise


def simulate(
    expectation: Expectation,
    rng: np.random.Generator,
    noise: Mapping[str, CountNoise],
    n_carcasses: int | None = None,
) -> dict[str, pd.DataFrame]:
    """Cleaned tables. Counts are neither rounded nor held above 0, just as the model has it."""
    data, tables = expectation.data, {}
    if data.carcasses is not None:
        tables["carcasses"] = _carcasses(expectation, data.carcasses, rng, n_carcasses)
    if data.counts is not None:
        tables["counts"] = _counts(expectation, data.counts, rng, noise)
    return tables


def _carcasses(
    expectation: Expectation, real: pd.DataFrame, rng: np.random.Generator, total: int | None
) -> pd.DataFrame:
    """Each sample keeps its size or, with a new ``total``, its expected share."""
    data = expectation.data
    observed, expected = expectation.carcass_ages
    sizes = observed.sum(axis=-1).round().astype(np.int64)
    if total is not None:
        sizes = rng.multinomial(total, sizes.ravel() / sizes.sum()).reshape(sizes.shape)
    deaths = expectation.records + 1e-300
    deaths = np.concatenate([deaths, deaths.sum(axis=2, keepdims=True)], axis=2)
    if data.settings.carcasses and data.settings.carcasses.use_sex_ratio:
        by_sex = deaths.sum(axis=-1)
        sexed = sizes[..., :2].sum(axis=-1)
        sizes[..., 0] = rng.binomial(sexed, by_sex[..., 0] / by_sex[..., 2])
        sizes[..., 1] = sexed - sizes[..., 0]
    ages = rng.multinomial(sizes, deaths / deaths.sum(axis=-1, keepdims=True))

    ranges, chances = _coarsening(real, data.ages, expected.sum(axis=(0, 1, 2)))
    area, year, sex, age = np.nonzero(ages)
    recorded = rng.multinomial(ages[area, year, sex, age], chances[age])
    cell, kind = np.nonzero(recorded)
    exact = data.ages[age[cell], None].astype(np.int64)
    classes = np.where(kind[:, None] == len(ranges), exact, np.vstack([ranges, [0, 0]])[kind])
    records = pd.DataFrame(
        {
            "year": year[cell] + data.years[0],
            "area": np.array(data.areas)[area[cell]],
            "sex": np.array(list(SEXES))[sex[cell]],
            "youngest": classes[:, 0],
            "oldest": classes[:, 1],
            "n": recorded[cell, kind],
        }
    )
    return records.groupby(list(records.columns[:-1]), as_index=False, sort=False).sum()


def _coarsening(
    real: pd.DataFrame, ages: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The real records' ranges, and (A, ranges + 1) an age's chance of each, or of being exact."""
    tallies = real[real["youngest"] < real["oldest"]].groupby(["youngest", "oldest"])["n"].sum()
    ranges = np.array(tallies.index.tolist(), dtype=np.int64).reshape(-1, 2)
    within = (ages[:, None] >= ranges[:, 0]) & (ages[:, None] <= ranges[:, 1])
    chances = within * tallies.to_numpy() / (expected @ within + 1e-300)
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1)
    return ranges, np.column_stack([chances, np.maximum(1 - chances.sum(axis=1), 0)])


def _counts(
    expectation: Expectation,
    real: pd.DataFrame,
    rng: np.random.Generator,
    noise: Mapping[str, CountNoise],
) -> pd.DataFrame:
    """Where the real counts stand. A first census that sets the start is kept as it is."""
    data, arrays = expectation.data, expectation.data.censuses.arrays
    counts = data.censuses.counts.copy()
    for name, own in noise.items():
        measure = MEASURES.index(name)
        for area, precision in enumerate(arrays.precision[..., measure]):
            error, previous = 0.0, 0
            for census in np.flatnonzero(precision).tolist():
                sd = precision[census] ** -0.5 if own.sd is None else own.sd
                error = own.rho ** (census - previous) * error + rng.normal(0, sd)
                mean, previous = expectation.counts[area, census, measure], census
                counts[area, census, measure] = (
                    mean * np.exp(error) if arrays.lognormal else mean + error
                )
    new = counts[
        pd.Index(data.areas).get_indexer(real["area"]),
        real["year"] - data.years[0],
        pd.Index(MEASURES).get_indexer(real["measure"]),
    ]
    # With lognormal errors, it is the ratio of a standard error to its count that is given.
    return real.assign(count=new, se=real["se"] * (new / real["count"] if arrays.lognormal else 1))
