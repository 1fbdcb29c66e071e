"""The first screen's sentences: which rate, in whom, where, when, which way and how surely.

They are for a manager, so they name no key and no formula.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mlsel.kinds.population.analyses import estimable
from mlsel.kinds.population.analyses.changes import Changes, matching, way_of
from mlsel.kinds.population.analyses.covariates import CovariateEffect
from mlsel.kinds.population.analyses.explanations import LEAST_RATE
from mlsel.kinds.population.analyses.trends import Trend
from mlsel.kinds.population.model.formulas import DENSITY
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.report.wording import SOME_SUPPORT, STRONG_SUPPORT, joined, percent

from .sentences import (
    SEXES,
    alike,
    by_covariates,
    in_areas,
    named_with,
    of_movement,
    of_stage,
    whose,
)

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


@dataclass(frozen=True)
class Headlines:
    changes: Changes
    support: Mapping[str, float]  # of the factors
    covariates: Mapping[str, CovariateEffect] = field(default_factory=dict)  # by factor
    size: Trend | None = None
    is_sized: bool = True  # or else only the change in size is known
    births: Trend | None = None  # of typical years
    births_level: pd.Series | None = None  # as a multiple of those given
    crowding: Mapping[str, tuple[str, float]] = field(default_factory=dict)  # way and chance

    def sentences(self) -> list[str]:
        """The size and survival always have a place. The rest have one if the data are clear."""
        survival = [*self._changes(), *self._crowded(DENSITY), *self._worst_year()]
        survival = survival or self._level()
        if self.data.settings.survival.is_known:
            survival = ["Natural survival was given, and no formula was fitted to it."]
        sentences = [
            *(self._size() or self._growth()),
            *survival[:2],
            *self._harvest(),
            *filter(None, [" ".join(self._covariates())]),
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
        return [*dict.fromkeys(sentences)][: MOST - len(assumed)] + assumed

    @property
    def data(self) -> CarcassCount:
        return self.changes.data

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
        notes = ["leavers count as dead"] * self.data.survival_is_apparent
        notes += ["without the harvest"] * bool(settings.removals)
        return "Annual survival" + f" ({'; '.join(notes)})" * bool(notes)

    def _most(self, clear: pd.DataFrame, row: pd.Series, how: str, when: str = "") -> str:
        """Where any of the ``clear`` changes are, and whose the ``row`` is."""
        where, when = in_areas(list(clear["area"].unique()), self.data), when or self._span
        who = whose(clear, row, self.data).removesuffix(where).rstrip()
        if len(named_with(clear, row)) < len(clear):
            return f"{when} {where}".rstrip() + f", {how} for {who}"
        return f"{when} for {who} {where}".rstrip()

    def _size(self) -> list[str]:
        if not self.size:
            return []
        yearly, first, last, ratio = self.size
        who = "number of females" if self.data.settings.females_only else "population"
        who += f" of the {len(self.data.areas)} areas together" * (len(self.data.areas) > 1)
        way = way_of(ratio, 1)
        if not self.is_sized:
            return [
                f"The {who} {f'very likely {way}' if way else 'showed no clear change'} from "
                f"{first['year']} to {last['year']} ({', '.join(_percents(ratio, '+', 1))})"
                f"{self._low(yearly, first, last)}. Nothing in the data says how many animals "
                "there were."
            ]
        return [
            f"The {who} {f'very likely {way}' if way else 'showed no clear change'}: it went from "
            f"about {_about(first['estimate'])} in {first['year']} to {_about(last['estimate'])} "
            f"in {last['year']} ({', '.join(_percents(ratio, '+', 1))})"
            f"{self._low(yearly, first, last)}"
            f"{self._local_fall(first['year'], last['year']) * (way != 'fell')}.{self._died_out()}"
        ]

    def _low(self, yearly: pd.DataFrame, *ends: pd.Series) -> str:
        """A crash from which it has recovered, which the two ends hide."""
        low = yearly.loc[yearly["estimate"].idxmin()]
        if low["upper"] >= min(end["lower"] for end in ends):
            return ""
        size = f"{low['estimate'] / ends[0]['estimate']:.0%} of its first size"
        size = _about(low["estimate"]) if self.is_sized else size
        return f", after a low of about {size} in {low['year']}"

    def _died_out(self) -> str:
        empty, data = self.data.empty_years, self.data
        if not (
            areas := [area for area, gone in zip(data.areas, empty[:, -1], strict=True) if gone]
        ):
            return ""
        since = data.years[empty[empty[:, -1]].argmax(axis=1).max()]
        return f" From {since} on, no animal was counted {in_areas(areas, data)}".rstrip() + "."

    def _local_fall(self, *years: int) -> str:
        """What the total hides."""
        if len(fell := self.changes.fallen_areas(*years)) in (0, len(self.data.areas)):
            return ""
        return (
            f", but {in_areas(list(fell.index), self.data)} it very likely fell, from about "
            f"{_about(fell['first'].sum())} to {_about(fell['last'].sum())}"
        )

    def _growth(self, only_shrinking: bool = False) -> list[str]:
        # A typical year is at the usual density, and not at the latest.
        if (table := self.changes.latest("growth")).empty or self.crowding:
            return []
        row = table.loc[table["estimate"].idxmin()]
        where, way = whose(table, row, self.data), way_of(row, 1)
        if only_shrinking and way != "fell":
            return []
        where += ", where it does worst," * (len(alike(table, row)) < len(table))
        alone = " and with no movement" * bool(self.data.settings.movement)
        alone += " and without the harvest" * bool(self.data.settings.removals)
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
        sentences = []
        for way, row, clear in self.changes.of_survival():
            ends = matching(self.changes.typical["stages"], row, "area", "sex", "stage")["estimate"]
            sentences.append(
                f"{self._survival}{', crowding aside,' * (DENSITY in self.crowding)} very likely "
                f"{way} {self._most(clear, row, 'most clearly')}: from {ends.iloc[0]:.1%} "
                f"to {ends.iloc[-1]:.1%}{' in a typical year' * bool(self.data.typical)} (a change "
                f"of {_points(row)}).{by_covariates(self.changes)}"
            )
        return sentences

    def _level(self) -> list[str]:
        """Of females in their prime, in the area where that is best known."""
        if (table := self.changes.latest("stages")).empty:
            return ["The data are not enough to estimate survival."]
        prime = table.groupby("stage")["lower"].mean().idxmax()
        row = table[table["stage"] == prime].sort_values(["sex", "se"]).iloc[0]
        level = f"{_share(row)} for {whose(table, row, self.data)} {self._in(row['year'])}."
        if not self.changes.survival_was_free:
            return [f"{self._survival} was {level}"]
        trend = f"showed no clear rise or fall {self._span}"
        if (chance := self.support.get("time", 0)) >= SOME_SUPPORT:
            trend = (
                f"{_surely(chance)} varied {self._span}, but did not clearly end higher or lower"
            )
        return [f"{self._survival} {trend}; it was {level}"]

    def _worst_year(self) -> list[str]:
        if self.crowding or not (worst := self.changes.worst_year()):
            return []
        _, row, dropped = worst
        others = sorted({*dropped["year"]} - {row["year"]})
        usual = self.changes.typical["stages"]["estimate"][row.name]
        whom = self._most(matching(dropped, row, "year"), row, "most clearly", f"in {row['year']}")
        return [
            f"{self._survival} very likely dropped {whom}: to {_share(row)} from {usual:.0%} in a "
            "typical year." + f" It also dropped in {joined(others)}." * bool(others)
        ]

    def _harvest(self) -> list[str]:
        table = self.changes.averaged.get(HARVEST)
        if table is None or not self.is_sized or (table := table.query("estimate > 1e-9")).empty:
            return []
        last = table[table["year"] == table["year"].max()]
        row = last.iloc[int(last["estimate"].argmax())]
        most = ", the largest share of any class" * (len(alike(last, row)) < len(last))
        whom = whose(last, row, self.data)
        return [f"In {row['year']}, the harvest took {_share(row)} of {whom}{most}."]

    def _covariates(self) -> list[str]:
        sentences = []
        for factor, (rate, name, way) in self.covariates.items():
            if (chance := self.support.get(factor, 0)) >= SOME_SUPPORT:
                subject = "The birth rate" if rate == FECUNDITY else self._survival
                how = (
                    f"was {_surely(chance)} {way} at higher values of"
                    if way
                    else f"{_surely(chance)} depended on"
                )
                sentences.append(
                    f"{subject} {how} “{name}” (support {percent(min(chance, 0.999))})."
                )
        return sentences

    def _gap(self, across: str, factor: str) -> list[str]:
        chance, pair = self.support.get(factor, 0), self.changes.widest_gap(across)
        if chance < SOME_SUPPORT or not pair:
            return []
        (low, high), table = pair, self.changes.latest("stages")
        stage = of_stage(low["stage"], self.data)
        if across == "area":
            of_class = matching(table, low, "stage", "sex")
            lower, higher = (self._places(of_class, row) for row in (low, high))
            who = f"{SEXES[low['sex']]} {stage}"
        else:
            lower, higher = (f"for {SEXES[row['sex']]}" for row in (low, high))
            who = f"animals {stage} {self._places(matching(table, low, 'sex'), low)}".rstrip()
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
        if not self.births or not (way := way_of(self.births.ratio, 1)):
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
        if not (change := self.changes.of_a_cause()) or not change.way:
            return []
        way, row, same = change
        return [
            f"Of the causes of death, “{row['cause']}” changed most"
            f"{', apart from crowding' * self.data.has_density}: the yearly risk of dying of "
            f"it very likely {way} {self._most(same, row, 'most')} ({_points(row)})."
        ]

    def _movement(self) -> list[str]:
        words = {
            "rate": "{} of an area's survivors moved to each neighbouring area",
            "immigration": "immigrants typically added {} to the number of residents",
        }
        rows: Sequence[Any] = list(of_movement(self.changes.averaged).itertuples())
        return [
            f"Each year {self._span}, {words[row.quantity].format(_share(row))}."
            for row in rows
            if row.se > 1e-12 and row.lower >= LEAST_RATE
        ]
