"""Whose survival fell, where and when."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlsel.kinds.population.analyses import estimable
from mlsel.kinds.population.analyses.changes import Changes
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.report.findings import effects, factors
from mlsel.report.wording import SOME_SUPPORT, joined, with_interval
from mlsel.runs.analysis import Analysis

SEXES = {"F": "females", "M": "males"}
_MOST_NAMED = 10  # areas
_MUCH = 0.25  # of the weight
ASSUMED = (
    "These findings take the births as exact, and the population as following its projection from "
    "a stable start with no good or bad years, so chance can pass for a trend or a difference "
    "between areas; add `[process]` to allow for it."
)


def alike(table: pd.DataFrame, row: pd.Series) -> pd.DataFrame:
    """The rows of its stage whose intervals are all but the same."""
    rows = table[table["stage"] == row["stage"]] if "stage" in table else table
    shown = ["estimate", "lower", "upper"]
    return rows[(rows[shown] - row[shown].astype(float)).abs().max(axis=1) <= row["se"] / 10 + 1e-9]


def of_stage(stage: str, data: CarcassCount) -> str:
    youngest, oldest = data.stages[stage]
    ages = f"age {youngest}" if youngest == oldest else f"ages {youngest} to {oldest}"
    if data.life.open_last and oldest == data.settings.population.ages[1]:
        ages = f"ages {youngest} and over"
    return f"of {ages}" + (
        f" ({stage})" if data.settings.stages or data.frame.classes.states else ""
    )


def in_areas(areas: Sequence[str], data: CarcassCount) -> str:
    if len(areas) == len(data.areas):
        return "in every area" * (len(areas) > 1)
    if len(areas) > _MOST_NAMED:
        return f"in {len(areas)} of the {len(data.areas)} areas"
    return f"in area{'s' * (len(areas) > 1)} {joined(areas)}"


def named_with(table: pd.DataFrame, row: pd.Series) -> pd.DataFrame:
    """The rows that are alike, of both sexes only if they are so in the same areas."""
    same = alike(table, row)
    if "sex" in table and same.groupby("sex")["area"].agg(frozenset).nunique() > 1:
        return same[same["sex"] == row["sex"]]
    return same


def whose(table: pd.DataFrame, row: pd.Series, data: CarcassCount) -> str:
    """The row's stage, with the sexes and areas that are alike."""
    same, words = named_with(table, row), []
    if "sex" in table:
        words.append("both sexes" if same["sex"].nunique() == 2 else SEXES[row["sex"]])
    if "stage" in table:
        words.append(of_stage(row["stage"], data))
    return " ".join(filter(None, [*words, in_areas(list(same["area"].unique()), data)]))


def time_is_baseless(analysis: Analysis, data: CarcassCount, unfixed: float) -> bool:
    """``unfixed`` is the most weight of models that set some year's level from nothing."""
    years = len(estimable.fixed_years(data))
    claimed = bool(factors(analysis).get("time", 0) >= SOME_SUPPORT)
    return claimed and years < len(data.years) and (years < 2 or unfixed > _MUCH)


def findings(analysis: Analysis, changes: Changes, baseless: bool) -> list[str]:
    data = changes.data
    years = estimable.fixed_years(data)
    whole = len(years) == len(data.years)
    sentences = effects(analysis, set(data.factors.of_place.data), ["time"] * baseless)
    if data.settings.survival.is_known:
        sentences.append("Natural survival was given.")
    elif whole:
        sentences += _changes(changes)
    elif not years:
        return [*sentences, "Nothing in the data fixes the level of survival, so none is given."]
    else:
        span = f"{years[0]}" if len(years) == 1 else f"{years[0]} to {years[-1]}"
        sentences.append(
            f"The data fix the level of survival only in {span}, so nothing is said of the other "
            "years, or of a change from the first year to the last."
            + " The models that change over time owe much of their weight to those other years."
            * baseless
        )
    return sentences + _levels(changes.typical, data, years[-1])


def by_covariates(changes: Changes) -> str:
    """A typical year keeps its own covariates, so a change need not be a trend."""
    names = changes.covariates_at_play
    return (
        f" That includes any effect of {joined(names)}, which differed between those years."
        if names
        else ""
    )


def _changes(changes: Changes) -> list[str]:
    data, table = changes.data, changes.averaged["changes"]
    table, first, last = (
        estimable.rates(table, data, changes.averaged["stages"]),
        data.years[0],
        data.years[-1],
    )
    known, survival = table.dropna(subset="estimate"), "typical " * bool(data.typical) + "survival"
    survival += " without the harvest" * bool(data.settings.removals)
    if known.empty and first != last:
        return [f"The data do not determine how {survival} changed from {first} to {last}."]
    if not changes.survival_was_free:
        return []
    sentences = []
    for way, row, clear in changes.of_survival():
        word = {"fell": "fall", "rose": "rise"}[way]
        sentences.append(
            f"From {first} to {last}, the clearest {word} in {survival} was for "
            f"{whose(clear, row, data)}: {with_interval(row, '+')}. {len(clear):,} of the "
            f"{len(known):,} combinations of stage, sex and area show a "
            f"{word}.{by_covariates(changes)}"
        )
    return sentences or [
        f"From {first} to {last}, no stage's {survival} changed by more than its 95% interval"
        + ", where the data determine it" * (len(known) < len(table))
        + "."
    ]


def _levels(averaged: Mapping[str, pd.DataFrame], data: CarcassCount, year: int) -> list[str]:
    sentences, when = [], f"In {'a typical ' * bool(data.typical)}{year}"
    when += ", with each area at its usual size" * data.has_density
    growth = "the growth rate" + " without movement" * bool(data.settings.movement)
    natural = " without the harvest" * bool(data.settings.removals)
    for name, noun, link in (
        ("stages", f"survival{natural}", " for "),
        ("growth", growth + natural, " "),
    )[data.settings.survival.is_known :]:
        table = averaged[name]
        fixed = np.array(data.areas)[data.fixed_years[:, data.years.index(year)]]
        every = table[table["year"] == year]
        table = every[every["area"].isin(fixed)].dropna(subset="estimate")
        if table.empty:
            sentences.append(f"The data do not determine {noun} in {year}.")
            continue
        where = " where the data determine it," * (len(table) < len(every))
        if name == "stages":
            table = table[~table["stage"].isin(estimable.unseen_stages(table))]
        ends = [table.iloc[int(pick(table["estimate"]))] for pick in (np.argmin, np.argmax)]
        said = {whose(table, row, data): with_interval(row) for row in ends}
        low, *high = (f"{value}{link}{who}".strip() for who, value in said.items())
        sentences.append(
            f"{when},{where} {noun} "
            + (f"ranged from {low}, to {high[0]}." if high else f"was {low}.")
        )
    return sentences


def abundance(table: pd.DataFrame, data: CarcassCount) -> list[str]:
    """Of one area, at the ends of the years that the data fix. Areas' errors do not add up."""
    years = np.array(data.years)[data.fixed_years[0]]
    if len(data.areas) > 1 or not len(years):
        return []
    first = data.years[0] if data.settings.removals else years[0]  # worked back through the kill
    ends = table[table["year"].isin([first, years[-1] + 1])].dropna(subset="estimate")
    said = [
        f"{row.estimate:,.0f} (95% interval {row.lower:,.0f} to {row.upper:,.0f}) in {row.year}"
        for row in ends.itertuples()
    ]
    return [f"The population was {joined(said)}."] * bool(said)


def of_movement(averaged: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The rates of movement and immigration that have no formula."""
    tables = (averaged[name] for name in ("movement", "immigration") if name in averaged)
    return next((table for table in tables if "quantity" in table), pd.DataFrame({"se": []}))
