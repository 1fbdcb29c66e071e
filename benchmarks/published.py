"""Published figures beside mlsel's own: python -m benchmarks.published

It prints the tables of docs/published-values.md, which explains their notes.
"""

import tomllib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlsel import demography as dm
from mlsel.api.projections import project
from mlsel.demography.ages import pearson
from mlsel.kinds.population.model import projection
from mlsel.kinds.registry import read_study

MODELS = Path(__file__).parents[1] / "models"

# Eberhardt and Siniff (1988), section 11. Females, by age from 0 and from 1.
ALEUTIAN = np.array([39, 19, 20, 33, 37, 34, 32, 33, 28, 21, 29, 18, 17, 13, 5, 8, 3, 2, 2])
CALIFORNIA = np.array([28, 31, 13, 17, 20, 18, 11, 18, 8, 14, 5, 9, 1, 2, 1])
# fmt: off
MONTHS = np.array([
    22.15, 12.85, 12.2, 10.15, 13.65, 11.05, 19.4, 19.95, 15.8, 12.2, 13.4, 13.2, 23.4,
    18.25, 16.3, 11.1, 13.7, 16.3, 19.6, 12.85, 12.65, 10.55, 14.15, 11, 7.5, 9.95,
])
WEIGHTS = np.array([
    .233, .769, .278, .204, .073, .137, .714, .303, .167, .556, .094, .098, .167,
    .13, .147, .5, .128, .062, .069, .149, .4, .141, .101, .111, .078, .27,
])
# fmt: on
INTERVALS = np.column_stack([MONTHS - 0.5 / WEIGHTS, MONTHS + 0.5 / WEIGHTS])


class Figure(NamedTuple):
    name: str
    printed: str
    own: float
    note: int | None = None

    def row(self) -> str:
        """With one more decimal than was printed, unless it is a count of years."""
        decimals = len(self.printed.partition(".")[2]) + (not isinstance(self.own, int))
        decimals = decimals if self.printed else 4
        return f"| {self.name} | {self.printed} | {self.own:.{decimals}f} | {self.note or ''} |"


def _example(name: str) -> dict:
    return tomllib.loads((MODELS / f"{name}.toml").read_text("utf-8"))


def _adult_survival(ages: np.ndarray) -> float:
    tally = np.bincount(ages.astype(int), minlength=13)
    return min(dm.chapman_robson(tally[4:], segment=True).estimate, 1)


def growth_from_samples(
    adults: np.ndarray, ages: np.ndarray, intervals: np.ndarray, pups: np.ndarray
) -> float:
    """Eq. 10.1 as the listings BOOT2 and BOOTS2 have it: females breed from 4 to 15."""
    adult, age = _adult_survival(adults), np.arange(16)
    early = dm.early_survival(np.mean(ages[ages != 3] < 3), _adult_survival(ages), 2, 12)
    alive = np.append(1, np.minimum(early * adult ** age[1:], 1))
    daughters = 12 / dm.birth_interval(*intervals.T).estimate / 2 * pups.mean()
    return dm.lotka(alive, daughters * (age >= 4)).growth


def eberhardt_and_siniff() -> Iterator[Figure]:
    for name, counts, segment, survival, se, chi_square, note in (
        ("Aleutian 4-10", ALEUTIAN[4:11], True, "0.939", "0.032", "2.09", None),
        ("Aleutian 4-12", ALEUTIAN[4:13], True, "0.915", "0.028", "3.47", 1),
        ("California 4-10", CALIFORNIA[3:10], True, "0.925", "0.045", None, None),
        ("California from 4", CALIFORNIA[3:], False, "0.778", "0.018", "30.0", None),
    ):
        found = dm.chapman_robson(counts, segment)
        yield Figure(f"{name}: survival", survival, found.estimate)
        yield Figure(f"{name}: SE", se, found.se, note)
        if chi_square:
            yield Figure(f"{name}: chi-square", chi_square, found.chi_square)

    alive = dm.SurvivorshipCurve(0.982, 13, 4.2)(range(4, 19))
    at_printed = pearson(ALEUTIAN[4:], alive / alive.sum() * ALEUTIAN[4:].sum())
    yield Figure("Aleutian curve: chi-square at the printed values", "6.52", at_printed)
    fit = partial(dm.fit_survivorship, first_age=4, method="chi_square")
    standing = fit(ALEUTIAN[4:], sample="standing", segment=True)
    yield Figure("Aleutian curve: least chi-square", "6.52", standing.chi_square, 2)
    deaths = fit(CALIFORNIA[3:], sample="deaths")
    yield Figure("California curve: least chi-square", "", deaths.chi_square, 3)
    for name, curve, printed, note in (
        ("Aleutian", standing.curve, ("0.982", "13", "4.2"), 2),
        ("California", deaths.curve, ("0.908", "10.1", "3.6"), 3),
    ):
        for key, value in zip(("survival", "modal_age", "spread"), printed, strict=True):
            yield Figure(f"{name} curve: {key}", value, getattr(curve, key), note)

    yield Figure("Early survival, 7.4", "0.95", dm.early_survival(59 / 178, 0.925, 2, 10))
    yield Figure("Early survival, 10.4", "0.925", dm.early_survival(59 / 178, 0.915, 2, 12))
    yield Figure("Early survival from immatures", "0.886", dm.early_survival(183 / 708, 0.915, 2))
    yield Figure("Heisey-Fuller survival", "0.908", dm.heisey_fuller(2, 7560).estimate)
    pups = partial(dm.survival_from_ratios, 0.607, 0.439)
    yield Figure("Relative pup survival", "0.723", pups(1).estimate)
    yield Figure("Pup survival for 3 months", "0.70", pups(0.882**0.25).estimate)
    yield Figure("Birth interval, months", "14.41", dm.birth_interval(*INTERVALS.T).estimate)

    ages, senescence = range(26), (-np.log(0.04526) / 0.2381, 1 / 0.2381)
    females = dm.SurvivorshipCurve(0.982, *senescence, np.exp(-0.0511))(ages)
    steady, growing = (
        dm.lotka(females, dm.FecundityCurve(most, 2, 3, *senescence)(ages)) for most in (0.226, 0.3)
    )
    yield Figure("Table 11.1: growth", "1.00005", steady.growth, 4)
    yield Figure("Table 11.3: growth", "1.03998", growing.growth, 4)
    keys = _example("alaska_peninsula_spill")
    keys["population"]["structure"] = "stable"
    keys["reproduction"]["births"] += " * 0.226 / 0.30"
    first = project(keys).trajectories.iloc[0]
    yield Figure("Table 11.2: females", "12489", first["females"])
    yield Figure("Table 11.2: males", "4881", first["males"], 5)
    recruits = project(MODELS / "alaska_peninsula_spill.toml").trajectories["recruits"] / 2
    for year, printed in enumerate(("1339", "1038", "1292", "1278", "1277"), 1):
        yield Figure(f"Table 11.5: recruits of each sex, year {year}", printed, recruits[year], 6)

    samples = {
        "adults": np.repeat(np.arange(4, 13), CALIFORNIA[3:12]),
        "ages": np.repeat(np.arange(1, 13), CALIFORNIA[:12]),
        "intervals": INTERVALS,
        "pups": np.repeat([1, 0], [40, 32]),
    }
    bootstrap = dm.bootstrap_growth(growth_from_samples, samples, draws=2000)
    yield Figure("Bootstrap of growth: mean", "0.987", bootstrap.mean, 7)
    yield Figure("Bootstrap of growth: SD", "", bootstrap.se, 7)


def udevitz() -> Iterator[Figure]:
    test = dm.carcass_recovery_test(
        females=213, males=144, young=22, unsexed=28, lactating=15, examined=148
    )
    yield Figure("Table 1: -2 ln L, free", "950.448", test.deviance_free)
    yield Figure("Table 1: -2 ln L, equal", "950.478", test.deviance_equal, 8)
    yield Figure("Table 1: P", "0.86", test.p_value)
    yield Figure("Table 1: lactating females", "0.057", test.mother_share)
    yield Figure("Table 1: pups, if equal", "0.056", test.common_share, 8)

    keys = _example("prince_william_sound")
    fecundity = dm.FecundityCurve(0.907955, 0.544397, 2, 16.056893, 0.064483)(range(1, 22))
    survival = dm.SurvivorshipCurve(0.95, 12.31 + 2, 2.18).annual(range(2, 21))
    for name, own, printed in (
        ("fecundity", fecundity, keys["reproduction"]["births"]),
        ("female survival", survival, keys["survival"]["female"][2:]),
    ):
        yield Figure(f"Table 3: largest gap in {name}", "0.00", np.abs(own - printed).max(), 9)

    tables = project(keys).tables
    baseline = tables["baseline"].set_index(["scenario", "sex", "age"])["survival"]
    yield Figure("Equilibrium A: age 0", "0.56", baseline["Scenario 1", "F", 0])
    yield Figure("Equilibrium B: females of age 1", "0.70", baseline["Scenario 2", "F", 1])
    yield Figure("Equilibrium B: males of age 1", "0.56", baseline["Scenario 2", "M", 1])
    totals = tables["trajectories"].set_index(["scenario", "year"])["total"]
    yield Figure("All scenarios: 1990", "3234", totals["Scenario 1", 1990], 10)
    for row, (in_1991, in_1993, peak, years) in zip(
        tables["recovery"].itertuples(),
        (
            ("3560", "3486", "10", "23"),
            ("3560", "3644", "10", "16"),
            ("3671", "3883", "14", "10"),
            ("3671", "3883", "14", "10"),
        ),
        strict=True,
    ):
        name = row.scenario
        yield Figure(f"{name}: 1991", in_1991, totals[name, 1991], 10)
        yield Figure(f"{name}: 1993", in_1993, totals[name, 1993], 10 if row.Index else 11)
        yield Figure(f"{name}: peak growth, %", peak, 100 * (row.peak_growth - 1), 10)
        yield Figure(f"{name}: years to recover", years, int(row.years), 10 if row.Index else 11)


def otter_spread(
    pup: float = 0.7,
    juvenile: float = 0.78,
    adult: float = 0.9,
    change: float = 0.0,
    maturation: float = 0.33,
    sd: float = 6.2,
) -> tuple[np.ndarray, np.ndarray]:
    """Smith et al. (2009): eqs. 4 and 5, with the defaults of Table 1."""
    pup, juvenile, adult = np.array([pup, juvenile, adult]) * (1 + change)
    matrix = [
        [0, 0, 0.9 * 0.5],
        [pup, juvenile * (1 - maturation), 0],
        [0, juvenile * maturation, adult],
    ]
    return np.array(matrix), sd * np.array([[0, 0, 1.5], [1.5, 1.5, 0], [0, 1, 1]])


# Table 2: the limits searched; then north and south, at advections of 0, 0.2 and 0.5 km a year.
_TABLE_2 = {
    "pup": ("pup survival", (0.3, 1), "0.518 0.987 0.554 0.907 0.610 0.798"),
    "juvenile": ("juvenile survival", (0.5, 1), "0.668 0.912 0.692 0.879 0.728 0.831"),
    "adult": ("adult survival", (0.8, 1), "0.856 0.961 0.865 0.946 0.879 0.922"),
    "change": ("change in all survival", (-0.1, 0.1), "-0.031 0.045 -0.025 0.033 -0.015 0.016"),
    "sd": ("adult kernel SD", (1, 20), "3.847 8.535 4.397 7.985 5.225 7.085"),
}


def _varying(key: str) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
    return lambda value: otter_spread(**{key: value})


def smith() -> Iterator[Figure]:
    yield Figure("Growth", "1.0475", dm.growth_rate(otter_spread()[0]))
    yield Figure("Speed, km a year", "2.25", dm.spread_speed(*otter_spread()))
    gaussian = dm.spread_speed(*otter_spread(), "gaussian")
    yield Figure("Speed with Gaussian kernels", "", gaussian, 13)
    rates = {0.25: "1.88", 0.5: "2.72", 1: "3.27"}
    speeds = dm.spread_sweep(_varying("maturation"), list(rates))
    for (rate, printed), speed in zip(rates.items(), speeds, strict=True):
        yield Figure(f"Table 3: speed at maturation {rate}", printed, speed, 12)
    fronts = [
        (f"{front}, advection {current}", speed, sign * current)
        for current in (0, 0.2, 0.5)
        for front, speed, sign in (("north", 1.4, -1), ("south", 3.1, 1))
    ]
    for key, (name, between, values) in _TABLE_2.items():
        for (front, speed, drift), printed in zip(fronts, values.split(), strict=True):
            found = dm.solve_spread(_varying(key), speed, between, advection=drift)
            yield Figure(f"Table 2: {name}, {front}", printed, found, 12)


def monson() -> Iterator[Figure]:
    likelihood = read_study(MODELS / "practice_sink.toml").likelihood()
    matrix = projection.matrix(likelihood.dynamics.life, likelihood.baseline)
    yield Figure("Table A1: growth, with fecundity halved", "", dm.growth_rate(matrix), 14)
    matrix[0] *= 2
    yield Figure("Table A1: growth, with fecundity whole", "", dm.growth_rate(matrix), 14)
    space = likelihood.search.space
    structures = map(space.structure, range(len(space.masks)))
    with_sink = next(s for s in structures if s.formula == "sink + sink.logit")
    objective = likelihood.objective(with_sink, np.zeros((1, 1)), np.zeros((1, 0), dtype=int))
    rows = likelihood.quantities()["numbers"].rows
    for theta, printed, note in ((-0.26, "937", 15), (-0.94, "606", None), (-0.22, "960", None)):
        numbers = objective.estimates(0, np.array([[np.log(2156), theta, 5.0]]))["numbers"][0]
        yield Figure(
            f"Table A2: sink size at {theta}", printed, numbers[rows["area"] == "sink"][0], note
        )


PAPERS = {
    "Eberhardt and Siniff (1988)": eberhardt_and_siniff,
    "Udevitz, Ballachey and Bruden (1996)": udevitz,
    "Smith, Giladi and Lee (2009)": smith,
    "Monson, Doak, Ballachey and Bodkin (2011)": monson,
}


def figures() -> dict[str, list[Figure]]:
    # The notes cover both: a survival at its bound, and bootstrap estimates above 1.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {paper: list(compute()) for paper, compute in PAPERS.items()}


def tables(found: dict[str, list[Figure]]) -> str:
    header = "| figure | printed | mlsel | note |\n|---|--:|--:|--:|"
    return "\n\n".join(
        "\n".join([f"### {paper}", "", header, *map(Figure.row, rows)])
        for paper, rows in found.items()
    )


if __name__ == "__main__":
    print(tables(figures()))
