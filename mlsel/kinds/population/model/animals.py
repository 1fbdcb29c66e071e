"""A new latent state: new year effects, and whole animals drawn about the model's own step."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from mlsel.compiled.inversion import Inverted
from mlsel.kinds.population.process_keys import PROCESS_SDS
from mlsel.kinds.population.truth import TrueProcess

from .guides import unguided
from .joint import Model
from .life_cycle import LifeCycle, Trajectory
from .parameters import autoregressive_root
from .step import project

Chance = np.random.Generator | Inverted


def with_year_effects(
    model: Model, typical: np.ndarray, truth: TrueProcess, rng: np.random.Generator
) -> np.ndarray:
    """Rows (areas, row), from those of typical years."""
    rows, parameters = typical.copy(), model.parameters
    at, years, given = parameters.at, parameters.years, model.process.correlation
    correlation = truth.year_correlation
    if correlation is None:
        correlation = 0.0 if isinstance(given, str) else given
    tails = truth.year_df / rng.chisquare(truth.year_df, years) if truth.year_df else np.ones(years)
    root = autoregressive_root(np.array(correlation), truth.year_sd * np.sqrt(tails))
    rows[:, at["year"]] = root @ rng.standard_normal(years)
    for key in ("births_sd", "young_year_sd", "age_year_sd", "sex_year_sd"):
        block = rows[:, at[PROCESS_SDS[key][0]]]
        block[:] = rng.normal(0, getattr(truth, key), block.shape[1])
    for name, sd in (
        ("cause_year", truth.cause_year_sd),
        ("immigration_year", truth.immigration_sd),
    ):
        rows[:, at[name]] = rng.normal(0, sd, at[name].stop - at[name].start)
    for name in {"detection year", "reporting year"} & set(at):
        rows[:, at[name]] = rng.normal(0, getattr(truth, f"{name.split()[0]}_year_sd"), years)
    local = rows[:, at["local"]]
    local[:] = rng.normal(0, truth.local_sd * (len(rows) > 1), local.shape)
    return rows


def rounded(numbers: np.ndarray, rng: Chance) -> np.ndarray:
    """(..., 2, A) up or down at random, so that each area's sum stays."""
    sums = numbers.reshape(*numbers.shape[:-2], -1).cumsum(axis=-1)
    sums += rng.random((*numbers.shape[:-2], 1))
    return np.diff(sums.astype(np.int64), prepend=0).reshape(numbers.shape)


def moved(
    model: Model, rows: np.ndarray, t: int, survivors: np.ndarray, total: np.ndarray, rng: Chance
) -> np.ndarray:
    """(areas, ..., 2, A) the survivors once they have moved, with the immigrants."""
    if not (dispersal := model.explanations.dispersal):
        return survivors
    own, at, found = dispersal.packed, model.parameters.at, survivors.copy()
    for area in range(len(found) * bool(own.most)):
        chance = dispersal.rate(rows[area, ..., at["movement"], None]) * own.relative.reshape(2, -1)
        staying = survivors[area]
        for gone, other in enumerate(own.neighbour[own.start[area] : own.start[area + 1]]):
            movers = rng.binomial(staying, np.minimum(chance / (1 - gone * chance), 1))
            staying, found[area], found[other] = (
                staying - movers,
                found[area] - movers,
                found[other] + movers,
            )
    if own.immigration:
        effects = rows[..., at["immigration"].start] + rows[..., at["immigration_year"].start + t]
        mean = np.multiply.outer(own.immigration * np.exp(effects) * total, own.immigrants)
        found += rng.poisson(np.minimum(mean, 1e15)).reshape(found.shape)
    return found


def whole_year(
    life: LifeCycle,
    present: np.ndarray,
    survival: np.ndarray,
    recruits: np.ndarray,
    settle: Callable[[np.ndarray], np.ndarray],
    rng: Chance,
) -> tuple[np.ndarray, np.ndarray]:
    """The next census, and the survivors. Those are binomial, and recruits are Poisson."""
    survivors = rng.binomial(present, survival)
    survivors[..., -1] *= life.open_last
    settled, following = settle(survivors), np.empty_like(survivors)
    following[..., 1:] = settled[..., :-1]
    following[..., -1] += settled[..., -1] * life.open_last
    following[..., 0] = rng.poisson(np.minimum(recruits, 1e15))
    return following, survivors


def _dead(
    life: LifeCycle, present: np.ndarray, survival: np.ndarray, survivors: np.ndarray
) -> np.ndarray:
    """Sources sample ages with replacement, which would count the randomness of each death twice.

    So the dead keep their number, and take the ages expected of those who were alive.
    """
    ages = life.deaths(present + 1e-9, survival)
    dead = (present - survivors).sum(axis=(1, 2), keepdims=True) + 1e-9
    return ages * dead / ages.sum(axis=(1, 2), keepdims=True)


def lived(
    model: Model,
    rows: np.ndarray,
    log_sizes: np.ndarray,
    fitted: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> Trajectory:
    life, years = model.life, model.parameters.years
    whole = model.process.demographic and bool(model.counts)
    population = model.population(unguided(years, log_sizes, 0.0, demographic=False))
    path = population.path
    path.rows[:] = rows[..., None]
    alive, present, survival = (
        own[..., 0].reshape(*own.shape[:2], 2, -1)
        for own in (path.alive, path.present, path.survival)
    )
    pups, deaths = path.pups[..., 0], np.zeros(survival.shape)
    project(population, np.arange(1 if whole else years + 1))
    if whole:
        ages = path.alive[0, ..., 0] / path.alive[0, ..., 0].sum(axis=1, keepdims=True)
        sizes = np.exp(log_sizes).round().astype(np.int64)
        path.alive[0] = rng.multinomial(sizes, ages)[..., None]
        pups[0] = np.minimum(rng.poisson(pups[0]), sizes)
    for t in range(years * whole):
        project(population, np.array([t + 1]))
        taken = rounded(alive[t] - present[t], rng) if model.removals else 0
        left, recruits = (
            (alive[t].round().astype(np.int64) - taken).clip(0),
            alive[t + 1, ..., 0].copy(),
        )
        settle = partial(moved, model, rows, t, total=path.total[t, :, 0], rng=rng)
        following, survivors = whole_year(life, left, survival[t], recruits, settle, rng)
        deaths[t] = _dead(life, left, survival[t], survivors)
        dependent = np.minimum(pups[t + 1] / (recruits.sum(axis=1) + 1e-300), 1)
        pups[t + 1] = rng.binomial(following[..., 0].sum(axis=1).astype(np.int64), dependent)
        path.alive[t + 1] = following.reshape(len(rows), -1, 1)
        path.total[t + 1] = following.sum(axis=(1, 2))[:, None]
    by_year = (
        alive + 1e-12 * whole,
        pups,
        deaths if whole else life.deaths(present, survival),
        survival,
        path.births[..., 0],
        (alive[:-1] - present).clip(0),
    )
    alive, pups, deaths, survival, births, removed = (own.swapaxes(0, 1).copy() for own in by_year)
    shares = model.shares(rows[None], alive.sum(axis=(2, 3))[None])[0]
    growth, fitted = (
        path.growth[:, 0],
        model.observed(rows) | {k: v for k, v in fitted.items() if v.size},
    )
    return Trajectory(alive, pups, deaths, growth, fitted, survival, births, removed, shares)
