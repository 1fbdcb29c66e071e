"""Projections as tables, sentences and files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted
from mlsel.formulas.predictions import crossed
from mlsel.kinds.population.futures import TAILS, ever
from mlsel.kinds.population.report.forecasts import simulated_chance
from mlsel.report.csv_files import write_csv
from mlsel.report.presenter import Plot
from mlsel.report.summary import bullets
from mlsel.report.wording import joined, percent
from mlsel.report.writer import FORMATS
from mlsel.runs.files import write_file
from mlsel.runs.folder import MANIFEST

from .recovery import Course, below, years_to_recover
from .scenarios import Regime

_SEXES = {"F": "females", "M": "males"}


@dataclass(frozen=True)
class Outlook:
    """One scenario's course. With draws, a value is their median unless it is said otherwise."""

    name: str
    regime: Regime
    course: Course
    censuses: range
    goal: float | None  # by default, the first census
    threshold: float | None = None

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
        if course.by_area is not None:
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
        ages = self.regime.baseline.ages.astype(int).tolist()
        table = crossed(year=years, sex=list(_SEXES), age=ages)
        return table.assign(**{name: values.ravel() for name, values in columns.items()})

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

    def sentence(self) -> str:
        parts = [self._chances() if self.uncertain else self._fate(), self._solution()]
        return f"{self.name}: {' '.join(filter(None, parts))}"

    def _fate(self) -> str:
        (total,), (wait,), (target,) = self.course.total, self.waits, self.target
        end = f"{total[-1]:,.0f} in {self.censuses[-1]}"
        if np.isinf(wait):
            return (
                f"does not recover to {target:,.0f}. It ends at {end}, "
                f"{np.floor(1000 * total[-1] / target) / 10:g}% of that."
            )
        if wait == 0:
            return f"is never below {target:,.0f} from {self.since} on, and ends at {end}."
        year = self.since + int(wait)
        relapse = below(total[None], self.target)[0] & (np.array(self.censuses) > year)
        again = f" It is below that again in {self.censuses[relapse.argmax()]}." * bool(
            relapse.any()
        )
        return (
            f"recovers to {target:,.0f} in {year}, {counted(int(wait), 'year')} after "
            f"{self.since}.{again} It is lowest at {total.min():,.0f}, and ends at {end}."
        )

    def _chances(self) -> str:
        last, row = self.trajectory().iloc[-1], self.recovery().iloc[0]
        text = (
            f"{last['total']:,.0f} in {self.censuses[-1]} (95% band {last['lower']:,.0f} to "
            f"{last['upper']:,.0f}). The chance that this is fewer than in {self.censuses[0]} is "
            f"{percent(row['p_decline'])}."
        )
        if self.threshold:
            text += (
                f" The chance of having been below {self.threshold:,.0f} by then is "
                f"{simulated_chance(last['p_below'])}."
            )
        if "p_extinct" in last:
            text += f" The chance of total extinction is {simulated_chance(last['p_extinct'])}."
        if self.goal is None and not self.regime.catastrophes:
            return text
        if (
            self.goal
            and np.median(self.course.total[:, 0]) >= self.goal
            and (self.waits == 0).any()
        ):
            return (
                f"{text} It starts above {self.goal:,.0f}. The chance that it falls below that is "
                f"{percent((self.waits > 0).mean())}, and that it falls and has not come back by "
                f"then, {percent(1 - row['p_recovered'])}."
            )
        goal = f"its {self.censuses[0]} size" if self.goal is None else f"{self.goal:,.0f}"
        text += f" The chance of recovery to {goal} by then is {percent(row['p_recovered'])}."
        if row["outcome"] == "recovered":
            text += f" The median year of recovery is {row['year']}."
        return text

    def _solution(self) -> str:
        keys, base = self.regime.equilibrium, self.regime.baseline
        if keys is None:
            return ""
        if keys.solve == "births":
            return f"At equilibrium, births are {self.regime.births.mean():.4g} times those given."
        cells, survival = base.cells(keys), base.survival.mean(axis=(0, 1))
        age = cells[0].argmax()
        rates = [f"{survival[i, age]:.3f} for {sex}" for i, sex in enumerate(_SEXES.values())]
        return f"At equilibrium, survival at age {base.ages[age]:g} is {joined(rates)}."


@dataclass(frozen=True)
class ProjectionReport:
    title: str
    outlooks: Sequence[Outlook]
    source: str  # where the rates came from, and what the numbers allow for
    cautions: Sequence[str]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        makers = {
            "trajectories": Outlook.trajectory,
            "recovery": Outlook.recovery,
            "structure": Outlook.structure,
            "rates": Outlook.rates,
            "baseline": Outlook.baseline,
        }
        return {
            name: pd.concat({one.name: make(one) for one in self.outlooks}, names=["scenario"])
            .reset_index("scenario")
            .reset_index(drop=True)
            for name, make in makers.items()
        }

    @property
    def plots(self) -> list[Plot]:
        from .figure import trajectories

        draw = partial(trajectories, self.tables["trajectories"], self.tables["recovery"])
        return [Plot("projection", "The population under each scenario.", draw)]

    def sentences(self) -> list[str]:
        return [outlook.sentence() for outlook in self.outlooks]

    def summary(self) -> str:
        lines = [
            self.title,
            *bullets("Scenarios", self.sentences()),
            *bullets("Method", [self.source]),
            *bullets("Reasons for caution", self.cautions),
        ]
        return "\n".join(lines).lstrip("\n")

    def write(self, out: Path) -> None:
        from mlsel.report.figures.style import rendered

        if out.is_file() or (out / MANIFEST).exists():
            raise InputError(
                f"{out} is a file, or a run's folder. Choose another for the projection."
            )
        for name, table in self.tables.items():
            write_csv(out / f"{name}.csv", table)
        for plot in self.plots:
            for kind, content in rendered((False, FORMATS), plot.draw).items():
                write_file(out / f"{plot.name}.{kind}", content)
        write_file(out / "summary.txt", self.summary() + "\n")
