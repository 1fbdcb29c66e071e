"""The intervals at which survival is predicted, and the longer spans into which they multiply."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, listing
from mlsel.formulas.design import Factors
from mlsel.formulas.predictions import crossed, prediction_rows

from .keys import KnownFateSettings
from .nests import NEST_AGE

CLOCK = ("year", "season", "month", "interval")
SUCCESS = "nest_success"


class Span(NamedTuple):
    """Row ``member[i]`` of a table has row ``source[i]`` of the grid in its product."""

    rows: pd.DataFrame
    source: np.ndarray
    member: np.ndarray

    @classmethod
    def of(cls, keys: pd.DataFrame) -> "Span":
        """``keys`` has the grid's index."""
        member = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        return cls(keys.drop_duplicates(ignore_index=True), keys.index.to_numpy(), member)


def with_seasons(rows: pd.DataFrame, settings: KnownFateSettings) -> pd.DataFrame:
    if "month" not in rows:
        return rows
    season = {month: name for name, own in settings.months.items() for month in own}
    return rows.assign(season=pd.Categorical(rows["month"].map(season), list(settings.seasons)))


@dataclass(frozen=True, eq=False)
class Predictions:
    settings: KnownFateSettings
    fates: pd.DataFrame
    factors: Factors  # on the fates, a row for each day
    areas: Sequence[str]
    periods: range

    @property
    def days(self) -> pd.DataFrame:
        return self.factors.data

    @property
    def by_nest_age(self) -> bool:
        return NEST_AGE in self.days and "span" in self.fates

    @property
    def nest_days(self) -> int | None:
        """The length of a nesting period."""
        oldest = int(self.days[NEST_AGE].max()) if self.by_nest_age else None
        return self.settings.fates.nest_days or oldest

    @cached_property
    def _starts(self) -> np.ndarray:
        """The first days of the nesting periods that lie within the season; else its first."""
        starts = np.arange(self.periods.start, self.periods.stop - (self.nest_days or 1) + 1)
        if self.by_nest_age:
            seen = self.days["interval"] - self.days[NEST_AGE] + 1
            starts = starts[(starts >= seen.min()) & (starts <= seen.max())]
        return starts if len(starts) else np.array(self.periods[:1])

    def _nesting_periods(self) -> pd.DataFrame:
        """A period that outlasts the season keeps the rate of its last day."""
        rows = crossed(start=self._starts, **{NEST_AGE: range(1, (self.nest_days or 1) + 1)})
        day = rows["start"] + rows[NEST_AGE] - 1
        return rows.assign(interval=day.clip(upper=self.periods[-1]))

    def _times(self) -> pd.DataFrame:
        if self.by_nest_age:
            return self._nesting_periods()
        clock = [name for name in CLOCK if name in self.days]
        months = {"month": self.settings.months_in_order} if "month" in clock else {}
        return with_seasons(crossed(**{clock[0]: self.periods}, **months), self.settings)[clock]

    @cached_property
    def grid(self) -> pd.DataFrame:
        """Every interval, for each area and sex that was followed, at chosen covariates."""
        fates, times = self.fates, self._times()
        who = fates[[name for name in ("area", "sex") if name in fates]].drop_duplicates()
        who = who.sort_values(
            list(who), key=lambda c: c.map(self.areas.index) if c.name == "area" else c
        )
        others = {*who, *times, "at_risk", "deaths", "span"}
        covariates = [name for name in fates if name not in others]
        # A mean is over animal-intervals, and not over the table's tallies.
        means = {
            name: [float(np.average(fates[name], weights=fates["at_risk"]))]
            for name in covariates
            if fates[name].dtype.kind == "f" and len(prediction_rows(fates[[name]], {}, True)) == 1
        }
        if self.by_nest_age and NEST_AGE in self.settings.predict:
            raise InputError(f"{NEST_AGE} runs through each nesting period. Remove it here.")
        values = prediction_rows(fates[covariates], means | self.settings.predict, every_whole=True)
        if (size := len(who) * len(values) * len(times)) > limits.PREDICTIONS:
            raise InputError(
                f"there would be {size:,} rates; the limit is {limits.PREDICTIONS:,}. List fewer "
                "values under [predict]."
            )
        return who.merge(values, "cross").merge(times, "cross")

    @cached_property
    def unobserved(self) -> np.ndarray:
        """The grid's rows where a term of both time and a covariate lies outside the data.

        Such a term is an age, as a rule, and a nest has none before it is built.
        """
        found, parts = np.zeros(len(self.grid), dtype=bool), self.factors.at(self.grid)
        for key, factor in self.factors.factors.items():
            covariates = factor.variables - {*CLOCK, *self.settings.predict}
            if covariates and factor.variables & set(CLOCK):
                for own, seen in zip(parts[key], self.factors.own[key], strict=True):
                    found |= (own < seen.min() - 1e-9) | (own > seen.max() + 1e-9)
        return found

    def _success(self, grid: pd.DataFrame) -> Span:
        if not self.by_nest_age:
            periods = self._nesting_periods()
            grid = grid.reset_index().merge(periods, on="interval").set_index("index")
            ordered = grid.index - grid["interval"] + grid["start"]
            grid = grid.iloc[np.argsort(ordered, kind="stable")]
        keys = grid.drop(columns=["interval", NEST_AGE])
        unseen = pd.Series(self.unobserved[keys.index]).groupby(Span.of(keys).member)
        return Span.of(keys[~unseen.transform("any").to_numpy()])

    @cached_property
    def spans(self) -> dict[str, Span]:
        grid = self.grid.astype({"season": str} if "season" in self.grid else {})
        found = {"survival": Span.of(grid.drop(columns=[*CLOCK[1:]], errors="ignore"))}
        seen = ~self.unobserved
        if self.by_nest_age:
            found["survival"] = Span.of(grid.drop(columns=["interval", NEST_AGE]))
            seen &= grid[NEST_AGE].between(*self.days[NEST_AGE].agg(["min", "max"])).to_numpy()
        if "month" in grid:
            found["seasons"] = Span.of(grid.drop(columns="month"))
        if "month" in grid or "interval" in grid:
            found["intervals"] = Span.of(grid[seen])
        if "span" in self.fates and self.nest_days:
            found[SUCCESS] = self._success(grid)
        return {name: span for name, span in found.items() if len(span.rows)}

    @property
    def cautions(self) -> list[str]:
        unseen = []
        for name, reported in self.grid.select_dtypes("number").items():
            if (seen := self.days.get(name)) is None:
                continue
            within = (
                reported.isin(seen) if name in CLOCK else reported.between(seen.min(), seen.max())
            )
            if not within.all():
                unseen.append(f"{name} {listing(f'{v:g}' for v in reported[~within].unique())}")
        found = [
            f"No animal was followed at {place}. Rates that cover it rest on the formula alone."
            for place in unseen
        ]
        if self.by_nest_age and not self.settings.fates.nest_days:
            found.append(
                f"Nest success is over {self.nest_days} days, the greatest age at which a nest was "
                "followed. Give the length of a nesting period as `nest_days` under [fates]."
            )
        if (self.nest_days or 0) > len(self.periods):
            found.append("A nesting period outlasts the season, whose last daily rate fills it.")
        return found + self._split_seasons()

    def _split_seasons(self) -> list[str]:
        if "month" not in self.days or len(self.periods) < 2:
            return []
        order, followed = self.settings.months_in_order, set(self.days["month"])
        ends = {order[0], order[-1]}
        split = [own for own in self.settings.months.values() if ends <= set(own) != set(order)]
        if ends <= followed and len(followed) < 12:
            split.append([next(m for m in order[1:] if m in followed and m - 1 not in followed)])
        return [
            "A season runs across the start of the year, so each year joins the end of one such "
            f'season to the start of the next. Start the years with it: year_starts = "{own[0]:02}'
            '-01" under [fates].'
            for own in split[:1]
        ]
