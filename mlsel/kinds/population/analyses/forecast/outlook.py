"""One scenario's course, as tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mlsel.formulas.predictions import crossed
from mlsel.inference.intervals import Z

from .futures import TAILS, ever
from .recovery import Course, below, years_to_recover
from .scenarios import Regime

_SEXES = ["F", "M"]


def _band(values: np.ndarray, name: str) -> dict[str, np.ndarray]:
    return dict(zip((name, "lower", "upper"), np.quantile(values, [0.5, *TAILS], 0), strict=True))


@dataclass(frozen=True)
class Outlook:
    """One scenario's course. With draws, a value is their median unless it is said otherwise."""

    name: str
    regime: Regime
    course: Course
    censuses: range
    goal: float | None  # by default, the first census
    threshold: float | None = None
    relative_to: int | None = None  # the census whose size is 1, if no other size is known

    def said(self, number: float, sign: str = "") -> str:
        return f"{number:{sign}.0%}" if self.relative_to else f"{number:{sign},.0f}"

    @property
    def uncertain(self) -> bool:
        return len(self.course.total) > 1

    @property
    def target(self) -> np.ndarray:
        first = self.course.total[:, 0]
        return first if self.goal is None else np.full(len(first), self.goal)

    @property
    def since(self) -> int:
        """The year from which recovery is timed."""
        return max((event.year for event in self.regime.catastrophes), default=self.censuses[0])

    @cached_property
    def waits(self) -> np.ndarray:
        return years_to_recover(
            self.course.total[:, self.censuses.index(self.since) :], self.target
        )

    def trajectory(self) -> pd.DataFrame:
        course, total = self.course, self.course.total
        table = pd.DataFrame({"year": self.censuses, "total": np.median(total, axis=0)})
        if self.uncertain:
            table["lower"], table["upper"] = np.quantile(total, TAILS, axis=0)
        table["females"], table["males"] = np.median(course.sexes, axis=0).T
        table["recruits"] = np.median(course.recruits, axis=0)
        if self.uncertain:
            table["p_decline"] = course.declined.mean(axis=0)
            table["p_recovered"] = (self.since + self.waits[:, None] <= self.censuses).mean(axis=0)
        if self.threshold:
            table["p_below"] = ever(total < self.threshold)
        if course.by_area is not None and not self.relative_to:
            table["p_extinct"] = ever(course.sexes[..., 0] == 0)
        return table

    def recovery(self) -> pd.DataFrame:
        total = self.course.total
        wait, soonest, latest = np.quantile(self.waits, [0.5, *TAILS], method="inverted_cdf")
        row: dict[str, Any] = {
            "outcome": {0: "never below target", np.inf: "not recovered"}.get(wait, "recovered"),
            "target": np.median(self.target),
            "since": self.since,
            "year": self.since + wait,
            "years": wait,
        }
        if self.uncertain:
            row |= {
                "years_lower": soonest,
                "years_upper": latest,
                "p_recovered": np.isfinite(self.waits).mean(),
                "p_decline": self.course.declined[:, -1].mean(),
            }
        row |= {
            "lowest": np.median(total.min(axis=1)),
            "final": np.median(total[:, -1]),
            "peak_growth": np.median(self.course.peak_growth),
        }
        whole = {name: "Int64" for name in row if name.startswith("year")}
        return pd.DataFrame([row]).replace(np.inf, np.nan).astype(whole)

    def _by_class(self, years: Sequence[int], **columns: np.ndarray) -> pd.DataFrame:
        classes = self.regime.baseline.classes
        table = crossed(year=years, sex=_SEXES).merge(classes.labels, "cross")
        table = table.assign(**{name: values.ravel() for name, values in columns.items()})
        return table[np.resize(classes.held, len(table))].reset_index(drop=True)

    def structure(self) -> pd.DataFrame:
        return self._by_class(self.censuses, number=self.course.structure)

    def rates(self) -> pd.DataFrame:
        return self._by_class(self.censuses[:-1], survival=self.course.survival)

    def baseline(self) -> pd.DataFrame:
        base = self.regime.baseline
        young = base.life.recruits(base.survival).sum(axis=2) * self.regime.births[..., None]
        return self._by_class(
            [0],
            survival=base.survival.mean(axis=(0, 1)),
            recruits=np.outer([1, 0], young.mean(axis=(0, 1))),
        ).drop(columns="year")

    def by_area(self, areas: Sequence[str]) -> pd.DataFrame:
        assert self.course.by_area is not None
        return pd.concat(
            pd.DataFrame(
                {"scenario": self.name, "area": area, "year": self.censuses}
                | _band(sexes.sum(axis=2), "total")
                | {"p_extinct": np.nan if self.relative_to else ever(sexes[..., 0] == 0)}
            )
            for area, sexes in zip(areas, np.moveaxis(self.course.by_area, 2, 0), strict=True)
        )

    def less(self, other: "Outlook") -> pd.DataFrame:
        labels = {"scenario": self.name, "year": self.censuses}
        change = 1.0 * self._at_risk - other._at_risk
        # The futures are paired, so this is the Monte Carlo error of their mean difference.
        risk, reach = change.mean(axis=0), Z * change.std(axis=0, ddof=1) / np.sqrt(len(change))
        risks = {"risk_difference": risk, "risk_lower": risk - reach, "risk_upper": risk + reach}
        sizes = _band(self.course.total - other.course.total, "difference")
        return pd.DataFrame(labels | sizes | risks)

    @property
    def _at_risk(self) -> np.ndarray:
        """(futures, censuses) whether each has been below the threshold or, with none, is down."""
        if self.threshold:
            return np.logical_or.accumulate(self.course.total < self.threshold, axis=1)
        return self.course.declined

    def relapse(self) -> int | None:
        """With no draws: the first census after its recovery that is below the target again."""
        later = np.array(self.censuses) > self.since + self.waits[0]
        again = below(self.course.total, self.target)[0] & later
        return self.censuses[again.argmax()] if again.any() else None

    def left_fitted_density(self) -> tuple[float, int]:
        """The share of the futures that did, and the median census at which they first did."""
        assert self.course.unseen is not None
        left = self.course.unseen[self.course.unseen.any(axis=1)]
        first = int(np.median(left.argmax(axis=1))) if len(left) else 0
        return len(left) / len(self.course.unseen), self.censuses[first]
