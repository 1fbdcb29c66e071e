"""What a report says of the removals."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from mlsel.errors import counted
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.model.rate_tables import REALISED
from mlsel.kinds.population.model.seasons import Window
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.readers.survey_days import YEAR
from mlsel.kinds.population.sources.estimates import HarvestEstimates, MeanAbundance
from mlsel.kinds.population.sources.fates import RemovedFates
from mlsel.kinds.population.sources.removals import Recorded
from mlsel.report.presenter import Listing, Plot, Section
from mlsel.report.wording import joined, with_interval

from .sentences import whose


def findings(data: StateSpace, averaged: Mapping[str, pd.DataFrame]) -> list[str]:
    if HARVEST not in averaged:
        return []
    table, sentences = averaged[HARVEST].query("estimate > 1e-9"), []
    if len(table):
        last = table[table["year"] == table["year"].max()]
        row = last.iloc[int(last["estimate"].argmax())]
        sentences.append(
            f"In {row['year']}, the last year with a harvest, its rate was highest for "
            f"{whose(last, row, data)}: "
            f"{with_interval(row)}."
        )
    if len(data.areas) == 1 and len(growth := averaged[REALISED].dropna(subset="estimate")):
        row = growth.iloc[-1]
        sentences.append(
            f"With the harvest, the realised growth rate in {row['year']} was {with_interval(row)}."
        )
    return sentences


def section(averaged: Mapping[str, pd.DataFrame], areas: list[str]) -> Section:
    from .figures.years import stages_by_year

    if HARVEST not in averaged or (table := averaged[HARVEST])["estimate"].isna().all():
        return Section("Harvest")
    caption = (
        "The share of the animals at each census that people then killed or moved, reported or "
        "not, with 95% bands."
    )
    hunted = table.groupby("stage")["estimate"].transform("max") > 0
    if not (shown := table["area"].isin(areas) & hunted).any():
        return Section("Harvest")
    draw = partial(stages_by_year, [], table[shown], None, "Harvest rate")
    listings = {"Harvest rates": table, "Realised growth, with the harvest": averaged[REALISED]}
    return Section(
        "Harvest",
        [
            Plot(HARVEST, caption, draw),
            *(
                Listing(name, rows.drop(columns="undetermined"), folded=True)
                for name, rows in listings.items()
            ),
        ],
    )


def _when(window: Window) -> str:
    opens, closes = (round(day * YEAR) for day in window)
    if opens == closes:
        return f"{counted(opens, 'day')} after the census" if opens else "just after the census"
    return (
        "all year" if closes - opens >= 365 else f"from {opens} to {closes} days after the census"
    )


def _hunt(recorded: Recorded) -> str:
    hunt, (least, most) = recorded.hunt, recorded.rows["reported"].agg(["min", "max"])
    share = f"{least:.0%}" if least == most else f"{least:.0%} to {most:.0%}"
    share += f" (SE {recorded.reporting.se:g})" if recorded.reporting else ""
    reported = f", taken as {share} of those killed" * bool(least < 1)
    name = f"“{hunt.name}”: " * bool(hunt.name)
    return f"{name}{recorded.rows['n'].sum():,} animals {_when(hunt.window)}{reported}"


def methods(data: StateSpace, least_cv: float) -> str:
    if not data.settings.removals:
        return ""
    if not data.hunts:
        return "Known removals were taken out of the population just after each census. "
    text = (
        f"Removals ({'; '.join(map(_hunt, data.hunts))}) competed with natural deaths. Each class "
        "that was tallied apart had its own hazard in each year, and its kill was lognormal about "
        f"Baranov's catch equation, with a CV of {least_cv:.0%} beside any that was given. "
    )
    if any(own.hunt.selectivity for own in data.hunts):
        text += "Among the older ages, selectivity was a smooth curve that varied by year. "
    if data.settings.harvest:
        text += "The log hazards were normal about formulas that were searched with the others. "
    return f"{text}The number of animals was fixed by {joined(_what_fixes_the_size(data))}. "


def _what_fixes_the_size(data: StateSpace) -> list[str]:
    direct = {
        "the counts or estimates of abundance": (data.counts and not data.counts.is_index)
        or first_of(MeanAbundance, data.components),
        "the share of the followed animals that were removed": first_of(
            RemovedFates, data.components
        ),
        "the estimates of the harvest rate": first_of(HarvestEstimates, data.components),
    }
    return [words for words, held in direct.items() if held] or [
        "no direct observation, but only by how the kill bore on the other data"
    ]
