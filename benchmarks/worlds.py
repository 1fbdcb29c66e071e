"""Simulated populations that break the paper's assumptions. Nothing here imports mlsel.

Each world gives the keys of a study, and the truth behind its tables.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

FIRST_YEAR = 2001
Truth = dict[str, np.ndarray]  # in the order of mlsel's tables: area, year, sex, stage


@dataclass(frozen=True)
class Species:
    ages: np.ndarray
    logits: np.ndarray  # (2, ages) of survival, females first
    born_late: np.ndarray  # young at the census, for each mother who lives to it
    born_early: np.ndarray  # young weaned before the census
    open_last: bool
    stages: dict[str, list[int]]
    keys: dict[str, Any]  # [reproduction] and [survival]


def _otter() -> Species:
    age = np.arange(1, 21)
    female = 0.7703 * age - 0.09076 * age**2 + 0.00281 * age**3 + 1.11789 / age
    weaned = 1.0922 - 1.231 * age**-0.4845
    alive = np.mean([abs(weaned) ** (1 + 0.32 * np.log((m + 0.5) / 6)) for m in range(6)], axis=0)
    half = 0.49 * (age >= 3)
    keys = {
        "reproduction": {
            "kind": "birth_flow",
            "first_age": 3,
            "births": 0.98,
            "weaning": "1.0922 - 1.231 * age^-0.4845",
        },
        "survival": {
            "always": "0 + age + I(age^2) + I(age^3) + I(1/age) + sex + age:sex",
            "optional": ["time", "group", "group:time"],
            "time": ["linear", "1 break"],
            "max_groups": 3,
            "contiguous": True,
        },
    }
    stages = {"juvenile": [1, 1], "subadult": [2, 3], "adult": [4, 9], "old": [10, 19]}
    logits = np.array([female, female - 0.56265 - 0.02517 * age])
    return Species(age, logits, half * alive, half * weaned, False, stages, keys)


def _whale() -> Species:
    age = np.arange(51)
    female = 1.9 + 1.25 * np.log(age + 1) - 0.085 * age
    keys = {
        "reproduction": {"kind": "birth_pulse", "first_age": 10, "births": "0.12 * (age <= 40)"},
        "survival": {
            "always": "age + log(age + 1) + sex",
            "optional": ["time"],
            "time": ["linear", "1 break"],
        },
    }
    stages = {"young": [1, 9], "adult": [10, 20], "mature": [21, 40]}
    births = 0.12 * ((age >= 10) & (age <= 40))
    return Species(age, np.array([female, female - 0.7]), births, 0 * births, True, stages, keys)


def _deer(births: float, first_age: int) -> Species:
    age = np.arange(12)
    keys = {
        "reproduction": {"kind": "birth_pulse", "first_age": first_age, "births": births},
        "survival": {
            "always": "(age >= 1)",
            "optional": ["sex", "time"],
            "time": ["linear", "1 break"],
        },
    }
    logits, born = np.where(age == 0, 0.62, 2.0), births * (age >= first_age)
    stages = {"calf": [0, 0], "young": [1, 3], "adult": [4, 11]}
    return Species(age, np.array([logits, logits]), born, 0 * born, True, stages, keys)


OTTER, WHALE = _otter(), _whale()
# Steady; making up for a crash in 7 years; and steady under a harvest of 30%.
DEER, BOOMING_DEER, HUNTED_DEER = _deer(0.477, 2), _deer(1.3, 2), _deer(2.75, 1)


@dataclass(frozen=True)
class World:
    species: Species = OTTER
    sizes: tuple[int, ...] = (130, 120, 300, 290, 200, 240, 310, 270, 120, 230)
    years: int = 10
    whole: bool = True  # whether births and deaths are whole animals
    exact_start: bool = False
    count_cv: float = 0.1  # twice this for pups
    found: float = 0.22  # the share of the dead
    year_sd: float = 0.0
    local_sd: float = 0.0
    carry_over: float = 0.0  # the correlation of one year's effect with the next
    births: float = 1.0  # as a share of those given
    young_start: float = 1.0  # times the stable share of the first four classes
    fall: float = 0.0  # of the logit, in the first half of the areas, from the middle year on
    bump: float = 0.0  # a dip in survival at about age 6, which no formula has
    sources: tuple[str, ...] = ()  # of totals, fates, standing_ages, births and removals
    later_recovery: float = 1.0  # times `found`, from the middle year on
    young_sd: float = 0.0  # of a year effect on the first class alone
    crashes: tuple[int, ...] = ()  # the years of a die-off, from 0
    crash: float = 0.0  # how far it lowers the logit
    harvest: float = 0.0  # the share of all animals that is removed each year
    collar_effect: float = 0.0  # on the logit of collared animals


_NOISY = World(year_sd=0.2, local_sd=0.15)
_HERD = World(DEER, (2000,), 15, year_sd=0.1)
WORLDS = {
    "the paper's assumptions": World(whole=False, exact_start=True),
    "the first census errs": World(whole=False),
    "whole animals": World(),
    "year effects": _NOISY,
    "births 15% lower": World(births=0.85),
    "a young start": World(young_start=2),
    "a true fall": replace(_NOISY, fall=0.5),
    "correlated years": replace(_NOISY, carry_over=0.6),
    "an unlisted age curve": World(bump=0.8),
    "60 long-lived animals": World(WHALE, (60,), 50, count_cv=0, found=1),
    "repeated crashes": replace(
        _HERD, species=BOOMING_DEER, years=21, crashes=(4, 11, 18), crash=2.4
    ),
    "one die-off": replace(_HERD, crashes=(13,), crash=4),
    "bad years for the young alone": replace(_HERD, year_sd=0, young_sd=0.9),
    "a 30% harvest": replace(
        _HERD, species=HUNTED_DEER, harvest=0.3, sources=("removals", "standing_ages")
    ),
    "30 animals": replace(_HERD, sizes=(30,), found=1),
}
_SAMPLED = ("totals", "fates", "standing_ages", "births")
_FALL = WORLDS["a true fall"]
SOURCE_WORLDS = {
    "carcasses and counts": _FALL,
    **{f"and {name}": replace(_FALL, sources=(name,)) for name in _SAMPLED},
    "all sources": replace(_FALL, sources=_SAMPLED),
    "all sources, and removals": replace(_FALL, sources=(*_SAMPLED, "removals")),
    "recovery doubles midway": replace(_FALL, sources=("totals",), later_recovery=2),
    "collared animals survive better": replace(_FALL, sources=("fates",), collar_effect=0.8),
}


def _long_run(kind: Species, survival: np.ndarray, births: float) -> tuple[float, np.ndarray]:
    """The growth rate and the stable numbers (2, ages), from the two-sex matrix."""
    n = len(kind.ages)
    matrix = np.zeros((2, n, 2, n))
    for sex in (0, 1):
        weaned = kind.born_early * survival[0] ** 0.75 * survival[sex, 0] ** 0.25
        matrix[sex, 0, 0] = births * (kind.born_late * survival[0] + weaned) / 2
        matrix[sex, range(1, n), sex, range(n - 1)] = survival[sex, :-1]
        matrix[sex, -1, sex, -1] = survival[sex, -1] * kind.open_last
    values, vectors = np.linalg.eig(matrix.reshape(2 * n, 2 * n))
    stable = np.abs(vectors[:, values.real.argmax()]).reshape(2, n)
    return values.real.max(), stable / stable.sum()


def _rates(kind: Species, survival: np.ndarray, births: float, prefix: str) -> Truth:
    distinct, place = np.unique(
        survival.reshape(-1, *survival.shape[2:]), axis=0, return_inverse=True
    )
    growth, stages = [], []
    for own in distinct:
        rate, stable = _long_run(kind, own, births)
        within = [(kind.ages >= a) & (kind.ages <= b) for a, b in kind.stages.values()]
        growth.append(rate)
        stages.append(
            [[np.average(own[s, w], weights=stable[s, w]) for w in within] for s in (0, 1)]
        )
    return {
        prefix + "growth": np.array(growth)[place.ravel()],
        prefix + "stages": np.array(stages)[place.ravel()].ravel(),
    }


def _rows(world: World, numbers: np.ndarray, **more: Any) -> pd.DataFrame:
    """From (areas, years, 2, ages) tallies."""
    area, year, sex, age = np.nonzero(numbers)
    columns = {"area": area + 1, "year": year + FIRST_YEAR, "sex": np.array(["F", "M"])[sex]}
    return pd.DataFrame(
        columns | {"age": world.species.ages[age], "n": numbers[numbers > 0]} | more
    )


@dataclass(frozen=True)
class History:
    survival: np.ndarray  # (areas, years, 2, ages)
    alive: np.ndarray  # (areas, years + 1, 2, ages)
    pups: np.ndarray
    dead: np.ndarray
    removed: np.ndarray


def _live(
    world: World, typical: np.ndarray, survival: np.ndarray, rng: np.random.Generator
) -> History:
    kind = world.species

    def some(numbers: Any, chance: Any) -> np.ndarray:
        return rng.binomial(np.asarray(numbers, int), chance) if world.whole else numbers * chance

    def born(mothers: np.ndarray, each: np.ndarray) -> np.ndarray:
        return rng.poisson(mothers * each) if kind.born_late.max() > 1 else some(mothers, each)

    growth, shares = _long_run(kind, typical[0, 0], world.births)
    shares[:, :4] *= world.young_start
    shares /= shares.sum()
    now = np.multiply.outer(world.sizes, shares)
    if world.whole:
        now = np.array([rng.multinomial(size, shares.ravel()) for size in world.sizes]).reshape(
            now.shape
        )
    late, early = world.births * kind.born_late, world.births * kind.born_early
    alive, pups, dead, removed = (
        [now],
        [born(now[:, 0], late * typical[0, 0, 0] / growth).sum(axis=1)],
        [],
        [],
    )
    for own in np.moveaxis(survival, 1, 0):
        culled = 0.04 * (kind.ages > 2) * ("removals" in world.sources)
        removed.append(some(now, world.harvest or culled))
        now = now - removed[-1]
        lived = some(now, own)
        pups.append(born(lived[:, 0], late).sum(axis=1))
        weaned = some(now[:, 0], early * own[:, 0] ** 0.75).sum(axis=1)
        following = np.zeros_like(now)
        for young, spared in ((pups[-1], np.ones((len(now), 2))), (weaned, own[..., 0] ** 0.25)):
            daughters = some(young, 0.5)
            following[..., 0] += some(np.column_stack([daughters, young - daughters]), spared)
        lived[..., -1] *= kind.open_last
        following[..., 1:] = lived[..., :-1]
        following[..., -1] += lived[..., -1]
        dead.append(now - lived)
        alive.append(now := following)
    return History(survival, *(np.stack(own, axis=1) for own in (alive, pups, dead, removed)))


def _other_sources(world: World, past: History, rng: np.random.Generator) -> dict[str, Any]:
    kind, alive, tables = world.species, past.alive.astype(int), {}
    present = alive[:, :-1] - past.removed.astype(int)
    if "fates" in world.sources:  # about 40 collars at a time
        collared = rng.binomial(present[..., :-1], 0.02)
        odds = past.survival[..., :-1] / (1 - past.survival[..., :-1]) * np.exp(world.collar_effect)
        died = rng.binomial(collared, 1 / (1 + odds))
        tables["fates"] = pd.concat(
            [_rows(world, died, died=1), _rows(world, collared - died, died=0)]
        )
    if "standing_ages" in world.sources:
        tables["standing_ages"] = _rows(world, rng.binomial(alive, 0.03))
    if "births" in world.sources:
        females = rng.binomial(alive[:, :-1, :1] * (kind.ages >= 3), 0.08)
        rate = world.births * kind.keys["reproduction"]["births"]
        rows = _rows(world, females).drop(columns="sex").rename(columns={"n": "females"})
        tables["births"] = rows.assign(young=rng.binomial(rows["females"], rate))
    if "removals" in world.sources:
        tables["removals"] = _rows(world, past.removed.astype(int))
    return {name: {"data": rows} for name, rows in tables.items()}


def simulate(world: World, seed: Any) -> tuple[dict[str, Any], Truth]:
    rng, kind = np.random.default_rng(seed), world.species
    areas, years = len(world.sizes), world.years
    logits = np.tile(
        kind.logits - world.bump * np.exp(-((kind.ages - 6) ** 2) / 3), (areas, years, 1, 1)
    )
    logits[: -(-areas // 2), years // 2 :] -= world.fall
    shared = rng.normal(0, world.year_sd, years)
    for year in range(1, years):
        shared[year] = (
            world.carry_over * shared[year - 1] + np.sqrt(1 - world.carry_over**2) * shared[year]
        )
    shared[list(world.crashes)] -= world.crash
    yearly = logits + (shared + rng.normal(0, world.local_sd, (areas, years)))[..., None, None]
    if world.young_sd:
        yearly[..., 0] += rng.normal(0, world.young_sd, (years, 1))
    typical, survival = (1 / (1 + np.exp(-own)) for own in (logits, yearly))
    past = _live(world, typical, survival, rng)

    found = (
        world.found
        * np.where(np.arange(years) < years // 2, 1, world.later_recovery)[:, None, None]
    )
    carcasses = rng.binomial(past.dead, found) if world.whole else rng.poisson(past.dead * found)
    total = past.alive.sum(axis=(2, 3))
    counted = (
        {"independents": (total - past.pups, 1), "pups": (past.pups, 2)}
        if kind.born_early.any()  # pups are counted apart where they are born all year
        else {"total": (total, 1)}
    )
    area, year = np.indices(total.shape).reshape(2, -1)
    counts = pd.DataFrame({"area": area + 1, "year": year + FIRST_YEAR})
    for name, (numbers, times) in counted.items():
        error = rng.normal(0, times * world.count_cv, total.size) * (
            (year > 0) | (not world.exact_start)
        )
        counts[name] = (numbers.ravel() * np.exp(error)).round().astype(int)

    keys = {
        "carcasses": {"data": _rows(world, carcasses)}
        | ({"use_totals": True} if "totals" in world.sources else {}),
        "counts": {"data": counts},
        **_other_sources(world, past, rng),
        "population": {
            "years": [FIRST_YEAR, FIRST_YEAR + years],
            "ages": kind.ages[[0, -1]].tolist(),
            "areas": list(range(1, areas + 1)),
            "last_age": "open" if kind.open_last else "closed",
        },
        **kind.keys,
        "stages": kind.stages,
        "process": {},
    }
    truth = _rates(kind, survival, world.births, "") | _rates(
        kind, typical, world.births, "typical_"
    )
    present = past.alive[:, :-1] - past.removed + 1e-9
    within = np.array([(kind.ages >= a) & (kind.ages <= b) for a, b in kind.stages.values()]).T
    stages = (survival * present) @ within / (present @ within)
    return keys, truth | {"abundance": total.ravel(), "stages": stages.ravel()}
