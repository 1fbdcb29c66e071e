"""The first screen's sentences: which rate, in whom, where, when, which way and how surely.

They are for a manager, so they name no key and no formula.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mlsel.kinds.population.likelihood import CarcassCount
from mlsel.kinds.population.other_rates import CAUSES, DENSITY, FECUNDITY
from mlsel.report.wording import SOME_SUPPORT, STRONG_SUPPORT, percent

from . import estimable
from .cause_changes import clear_changes
from .explanations import LEAST_RATE
from .sentences import SEXES, alike, in_areas, of_stage, whose
from .trends import Trend

MOST = 5
_OFF = 1.1  # times the given births, beyond which a manager should hear of it
_SURE_OF_CROWDING = 0.9  # a trend passes for crowding too easily for less to make a headline
ASSUMED = (
    "This analysis takes the births as known and allows for no good or bad years, so these results "
    "may be less sure than their intervals suggest."
)


def _percents(row: Any, sign: str = "", less: float = 0.0, unit: str = "%") -> tuple[str, str]:
    """An estimate and its interval, with a decimal if the interval is narrow or ends near 0."""
    values = 100 * (np.array([row.estimate, row.lower, row.upper], dtype=float) - less)
    digits = int(values[2] - values[1] < 6 or np.abs(values).min() < 1)
    estimate, lower, upper = (f"{value:{sign}.{digits}f}{unit}" for value in values)
    return estimate, f"95% interval {lower} to {upper}"


def _share(row: Any, sign: str = "", less: float = 0.0) -> str:
    return "{} ({})".format(*_percents(row, sign, less))


def _points(change: Any) -> str:
    return "{} percentage points, {}".format(*_percents(change, "+", unit=""))


def _about(animals: float) -> str:
    return f"{float(f'{animals:.3g}'):,.0f}"


def _surely(chance: float) -> str:
    return "very likely" if chance >= STRONG_SUPPORT else "probably"


def _way(row: Any, none: float = 0.0) -> str:
    """Empty unless the interval is all on one side."""
    return "fell" if row.upper < none else "rose" if row.lower > none else ""


def _matching(table: pd.DataFrame, row: pd.Series, *names: str) -> pd.DataFrame:
    return table[(table[list(names)] == row[list(names)]).all(axis=1)]


@dataclass(frozen=True)
class Headlines:
    data: CarcassCount
    averaged: Mapping[str, pd.DataFrame]
    typical: Mapping[str, pd.DataFrame]
    support: Mapping[str, float]  # of the factors
    size: Trend | None = None
    births: Trend | None = None  # of typical years
    births_level: pd.Series | None = None  # as a multiple of those given
    crowding: Mapping[str, tuple[str, float]] = field(default_factory=dict)  # way and chance

    def sentences(self) -> list[str]:
        """The size and survival always have a place. The rest have one if the data are clear."""
        survival = [*self._changes(), *self._crowded(DENSITY), *self._worst_year()]
        survival = survival or self._level()
        found = [
            *(self._size() or self._growth()),
            *survival[:2],
            *(self._births() + self._crowded(FECUNDITY))[:1],
            *self._cause(),
            *self._movement(),
            *survival[2:],
            *self._growth(only_shrinking=True),
            *self._births_against_given(),
            *self._gap("area", "group"),
            *self._gap("sex", "sex"),
            *self._crowded(FECUNDITY),
        ]
        assumed = [ASSUMED] * (not self.data.typical)
        return [*dict.fromkeys(found)][: MOST - len(assumed)] + assumed

    def _known(self, table: pd.DataFrame) -> pd.DataFrame:
        return estimable.rates(table, self.data, self.averaged["stages"]).dropna(subset="estimate")

    def _latest(self, name: str) -> pd.DataFrame:
        """The typical rates of the last year that has any, in the areas whose data fix them."""
        table = self._known(self.typical[name])
        area = pd.Index(self.data.areas).get_indexer(table["area"])
        table = table[self.data.fixed_years[area, table["year"] - self.data.years[0]]]
        return table[table["year"] == table["year"].max()]

    def _in(self, year: int) -> str:
        late = ", the last year for which the data give it" * bool(year != self.data.years[-1])
        return f"in {'a typical year around ' * bool(self.data.typical)}{year}{late}"

    @property
    def _span(self) -> str:
        years = estimable.fixed_years(self.data) or self.data.years
        return f"from {years[0]} to {years[-1]}" if len(years) > 1 else f"in {years[0]}"

    @property
    def _survival(self) -> str:
        settings = self.data.settings
        notes = ["leavers count as dead"] * bool(settings.recaptures)
        notes += ["apart from removals"] * bool(settings.removals)
        return "Annual survival" + f" ({'; '.join(notes)})" * bool(notes)

    def _most(self, clear: pd.DataFrame, row: pd.Series, how: str) -> str:
        """Where any of the ``clear`` changes are, and whose the ``row`` is."""
        where = in_areas(list(clear["area"].unique()), self.data)
        who = whose(clear, row, self.data).removesuffix(where).rstrip()
        if len(alike(clear, row)) < len(clear):
            return f"{self._span} {where}".rstrip() + f", {how} for {who}"
        return f"{self._span} for {who} {where}".rstrip()

    def _size(self) -> list[str]:
        if not self.size:
            return []
        _, first, last, ratio = self.size
        who = "number of females" if self.data.settings.females_only else "population"
        who += f" of all {len(self.data.areas)} areas together" * (len(self.data.areas) > 1)
        way = _way(ratio, 1)
        return [
            f"The {who} {f'very likely {way}' if way else 'showed no clear change'}: it went from "
            f"about {_about(first['estimate'])} in {first['year']} to {_about(last['estimate'])} "
            f"in {last['year']} ({', '.join(_percents(ratio, '+', 1))})"
            f"{self._local_fall(first['year'], last['year']) * (way != 'fell')}."
        ]

    def _local_fall(self, *years: int) -> str:
        """What the total hides: the areas whose last interval lies below their first."""
        table = self.averaged["abundance"].set_index("area")
        first, last = (table[table["year"] == year] for year in years)
        if len(fell := first.index[last["upper"] < first["lower"]]) in (0, len(first)):
            return ""
        return (
            f", but {in_areas(list(fell), self.data)} it very likely fell, from about "
            f"{_about(first['estimate'][fell].sum())} to {_about(last['estimate'][fell].sum())}"
        )

    def _growth(self, only_shrinking: bool = False) -> list[str]:
        # A typical year is at the usual density, and not at the latest.
        if (table := self._latest("growth")).empty or self.crowding:
            return []
        row = table.loc[table["estimate"].idxmin()]
        where, way = whose(table, row, self.data), _way(row, 1)
        if only_shrinking and way != "fell":
            return []
        where += ", where it does worst," * (len(alike(table, row)) < len(table))
        alone = " and with no movement" * bool(self.data.settings.movement)
        verdict = {"fell": "very likely shrink", "rose": "very likely grow"}.get(
            way, "not clearly grow or shrink"
        )
        return [
            f"At the survival and births of {'a typical year around ' * bool(self.data.typical)}"
            f"{row['year']}{alone}, the population"
            f"{f' {where}'.rstrip()} "
            f"would {verdict}: its yearly change would be {_share(row, '+', 1)}."
        ]

    def _changes(self) -> list[str]:
        table, found = self._known(self.averaged["changes"]), []
        ways = np.array([_way(row) for row in table.itertuples()], dtype=str)
        for way in ("fell", "rose"):
            if (clear := table[ways == way]).empty:
                continue
            row = clear.loc[(clear["estimate"].abs() / clear["se"]).idxmax()]
            ends = _matching(self.typical["stages"], row, "area", "sex", "stage")["estimate"]
            found.append(
                f"{self._survival}{', crowding aside,' * (DENSITY in self.crowding)} very likely "
                f"{way} {self._most(clear, row, 'most clearly')}: from {ends.iloc[0]:.1%} "
                f"to {ends.iloc[-1]:.1%}{' in a typical year' * bool(self.data.typical)} (a change "
                f"of {_points(row)})."
            )
        return found

    def _level(self) -> list[str]:
        """Of females in their prime, in the area where that is best known."""
        if (table := self._latest("stages")).empty:
            return ["The data are not enough to estimate survival."]
        prime = table.groupby("stage")["lower"].mean().idxmax()
        row = table[table["stage"] == prime].sort_values(["sex", "se"]).iloc[0]
        changes = self._known(self.averaged["changes"])
        level = f"{_share(row)} for {whose(table, row, self.data)} {self._in(row['year'])}."
        # Where no model lets survival change, the data were never asked.
        if not (changes["se"] > 1e-12).any():
            return [f"{self._survival} was {level}"]
        trend = f"showed no clear rise or fall {self._span}"
        if (chance := self.support.get("time", 0)) >= SOME_SUPPORT:
            trend = (
                f"{_surely(chance)} varied {self._span}, but did not clearly end higher or lower"
            )
        return [f"{self._survival} {trend}; it was {level}"]

    def _worst_year(self) -> list[str]:
        """A die-off, which the typical years leave out."""
        yearly = self._known(self.averaged["stages"])
        usual = self.typical["stages"].loc[yearly.index]
        gaps = (usual["lower"] - yearly["upper"]).dropna()
        if not (gaps > 0).any() or self.crowding:
            return []
        row = yearly.loc[worst := gaps.idxmax()]
        who = whose(_matching(yearly, row, "year"), row, self.data)
        return [
            f"{self._survival} very likely dropped in {row['year']} for {who}, to "
            f"{_share(row)} from {usual['estimate'][worst]:.0%} in a typical year."
        ]

    def _gap(self, across: str, factor: str) -> list[str]:
        """The clearest pair of areas, or of sexes, whose intervals do not overlap."""
        if (chance := self.support.get(factor, 0)) < SOME_SUPPORT:
            return []
        table, pairs = self._latest("stages"), []
        for _, rows in table.groupby(["stage", "sex" if across == "area" else "area"], sort=False):
            low, high = rows.loc[rows["upper"].idxmin()], rows.loc[rows["lower"].idxmax()]
            pairs.append(((high["lower"] - low["upper"]) / (high["se"] + low["se"]), low, high))
        if not (pairs := [pair for pair in pairs if pair[0] > 0]):
            return []
        _, low, high = max(pairs, key=lambda pair: pair[0])
        stage = of_stage(low["stage"], self.data)
        if across == "area":
            own = _matching(table, low, "stage", "sex")
            lower, higher = (self._places(own, row) for row in (low, high))
            who = f"{SEXES[low['sex']]} {stage}"
        else:
            lower, higher = (f"for {SEXES[row['sex']]}" for row in (low, high))
            who = f"animals {stage} {self._places(_matching(table, low, 'sex'), low)}".rstrip()
        return [
            f"{self._survival} was {_surely(chance)} lower {lower} than {higher}: "
            f"{_share(low)} against {_share(high)}, among {who} {self._in(low['year'])}."
        ]

    def _places(self, table: pd.DataFrame, row: pd.Series) -> str:
        return in_areas(list(alike(table, row)["area"].unique()), self.data)

    def _crowded(self, rate: str) -> list[str]:
        way, chance = self.crowding.get(rate, ("", 0.0))
        if chance < _SURE_OF_CROWDING:
            return []
        subject = self._survival if rate == DENSITY else "The birth rate"
        return [
            f"{subject} {_surely(chance)} {way} when the population was more crowded, taking all "
            f"ages{' and areas' * (len(self.data.areas) > 1)} together {self._span} (probability "
            f"{percent(min(chance, 0.999))})."
        ]

    def _births(self) -> list[str]:
        if not self.births or not (way := _way(self.births.ratio, 1)):
            return []
        _, first, last, ratio = self.births
        return [
            f"Births very likely {way}{', averaged over the areas' * (len(self.data.areas) > 1)}, "
            f"from {first['estimate']:.2f} young for each female of breeding age in "
            f"{first['year']} to {last['estimate']:.2f} in {last['year']} "
            f"({', '.join(_percents(ratio, '+', 1))})."
        ]

    def _births_against_given(self) -> list[str]:
        level = self.births_level
        if level is None or not (level["upper"] < 1 / _OFF or level["lower"] > _OFF):
            return []
        way = "lower" if level["upper"] < 1 else "higher"
        return [
            f"Births {self._span} were very likely {way} than "
            f"the rates that were supplied: the data put them at {_share(level)} of those."
        ]

    def _cause(self) -> list[str]:
        if CAUSES not in self.averaged:
            return []
        if (clear := clear_changes(self.averaged, self.data)).empty:
            return []
        row = clear.loc[clear["estimate"].abs().idxmax()]
        same = _matching(clear[clear["estimate"] * row["estimate"] > 0], row, "cause")
        return [
            f"Of the causes of death, “{row['cause']}” changed most"
            f"{', apart from crowding' * self.data.has_density}: the yearly risk of dying of "
            f"it very likely {_way(row)} {self._most(same, row, 'most')} ({_points(row)})."
        ]

    def _movement(self) -> list[str]:
        words = {
            "rate": "{} of an area's survivors moved to each neighbouring area",
            "immigration": "immigrants typically added {} to the number of residents",
        }
        rows: Sequence[Any] = list(self.averaged.get("movement", pd.DataFrame()).itertuples())
        return [
            f"Each year {self._span}, {words[row.quantity].format(_share(row))}."
            for row in rows
            if row.se > 1e-12 and row.lower >= LEAST_RATE
        ]
