"""Projections as sentences, figures and files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted
from mlsel.kinds.population.analyses.forecast.outlook import Outlook
from mlsel.report.csv_files import write_csv
from mlsel.report.presenter import Plot
from mlsel.report.summary import bullets
from mlsel.report.wording import joined, percent
from mlsel.report.writer import FORMATS
from mlsel.runs.files import check_free, remove_file, write_file
from mlsel.runs.folder import MANIFEST

from .forecasts import simulated_chance
from .sentences import SEXES

_OF_SOME_TABLES, _OF_SOME_PLOTS = ("areas", "differences", "take", "record"), ("areas", "risk")


def _sentence(outlook: Outlook) -> str:
    parts = [_chances(outlook) if outlook.uncertain else _fate(outlook), _solution(outlook)]
    return f"{outlook.name}: {' '.join(filter(None, parts))}"


def _fate(outlook: Outlook) -> str:
    (total,), (wait,), (target,) = outlook.course.total, outlook.waits, outlook.target
    end = f"{total[-1]:,.0f} in {outlook.censuses[-1]}"
    if np.isinf(wait):
        return (
            f"does not recover to {target:,.0f}. It ends at {end}, "
            f"{np.floor(1000 * total[-1] / target) / 10:g}% of that."
        )
    if wait == 0:
        return f"is never below {target:,.0f} from {outlook.since} on, and ends at {end}."
    year = outlook.since + int(wait)
    relapse = outlook.relapse()
    again = f" It is below that again in {relapse}." * bool(relapse)
    return (
        f"recovers to {target:,.0f} in {year}, {counted(int(wait), 'year')} after "
        f"{outlook.since}.{again} It is lowest at {total.min():,.0f}, and ends at {end}."
    )


def _chances(outlook: Outlook) -> str:
    last, row = outlook.trajectory().iloc[-1], outlook.recovery().iloc[0]
    said, unit = outlook.said, f" of its size in {outlook.relative_to}," * bool(outlook.relative_to)
    text = (
        f"{said(last['total'])}{unit} in {outlook.censuses[-1]} (95% band {said(last['lower'])} to "
        f"{said(last['upper'])}). The chance that this is fewer than in {outlook.censuses[0]} is "
        f"{percent(row['p_decline'])}."
    )
    if outlook.threshold:
        text += (
            f" The chance of having been below {said(outlook.threshold)} by then is "
            f"{simulated_chance(last['p_below'])}."
        )
    if "p_extinct" in last:
        text += f" The chance of total extinction is {simulated_chance(last['p_extinct'])}."
    if outlook.goal is None and not outlook.regime.catastrophes:
        return text
    if (
        outlook.goal
        and np.median(outlook.course.total[:, 0]) >= outlook.goal
        and (outlook.waits == 0).any()
    ):
        return (
            f"{text} It starts above {said(outlook.goal)}. The chance that it falls below that is "
            f"{percent((outlook.waits > 0).mean())}, and that it falls and has not come back by "
            f"then, {percent(1 - row['p_recovered'])}."
        )
    goal = f"its {outlook.censuses[0]} size" if outlook.goal is None else said(outlook.goal)
    text += f" The chance of recovery to {goal} by then is {percent(row['p_recovered'])}."
    if row["outcome"] == "recovered":
        text += f" The median year of recovery is {row['year']}."
    return text


def _solution(outlook: Outlook) -> str:
    keys, base = outlook.regime.equilibrium, outlook.regime.baseline
    if keys is None:
        return ""
    if keys.solve == "births":
        return f"At equilibrium, births are {outlook.regime.births.mean():.4g} times those given."
    cells, survival = base.cells(keys), base.survival.mean(axis=(0, 1))
    age = cells[0].argmax()
    rates = [f"{survival[i, age]:.3f} for {sex}" for i, sex in enumerate(SEXES.values())]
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
        from .figures.projections import trajectories

        draw = partial(trajectories, self.tables["trajectories"], self.tables["recovery"])
        return [Plot("projection", "The population under each scenario.", draw)]

    def sentences(self) -> list[str]:
        return [_sentence(outlook) for outlook in self.outlooks]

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
        check_free(out / f"{name}.csv" for name in (*self.tables, *_OF_SOME_TABLES))
        for name, table in self.tables.items():
            write_csv(out / f"{name}.csv", table)
        for plot in self.plots:
            for kind, content in rendered((False, FORMATS), plot.draw).items():
                write_file(out / f"{plot.name}.{kind}", content)
        # Those of an earlier projection would pass for this one's.
        stale = [f"{name}.csv" for name in _OF_SOME_TABLES if name not in self.tables]
        drawn = [plot.name for plot in self.plots]
        stale += [
            f"{name}.{kind}" for name in _OF_SOME_PLOTS if name not in drawn for kind in FORMATS
        ]
        for name in stale if (out / "summary.txt").exists() else ():
            remove_file(out / name)
        write_file(out / "summary.txt", self.summary() + "\n")
