"""Animals that were classified by sex and age, such as calves, cows and bulls."""

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted
from mlsel.kinds.known_fate.animals import read_tally
from mlsel.tables.dates import is_dated
from mlsel.tables.extent import Extent, read_areas
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.table import Source, Table, header_score, read_grid
from mlsel.tables.unused import SPECIES, doubt_unused

from .ages import read_ages, read_sexes
from .classes import ClassOptions, by_class
from .survey_days import (
    YEAR,
    from_the_census,
    read_survey_times,
    times_of,
    within_years,
    without_idle_columns,
)

NAMES = ("year", "date", "month", "day", "area", "survey", "sex", "age", "n")
CLASS = ["sex", "youngest", "oldest"]
_SAMPLE = ["survey", "area", "year", "day"]
_APART = 30  # days between two flights, beyond which they are different samples
_LEFT_OUT = (
    r".*\b(unk\w*|unclass\w*|unid\w*|unsexed|calf|calves|fawns?|kids?|lambs?|chicks?|young|"
    r"juv\w*|yearlings?|spikes?|subadults?|adults?|(fe)?males?|bulls?|cows?|bucks?|does|hinds?|"
    r"stags?|rams?|ewes?|hens?|cocks?)\b.*"
)
_NOT_SAMPLED = {
    _LEFT_OUT: "those animals are not in the sample. That is right only if they are of other sexes "
    "or ages than its classes, or a random part of them all. Otherwise add the column to `classes`"
}


def read_composition(
    source: Source, options: ClassOptions, extent: Extent, classes: tuple[int, int]
) -> tuple[pd.DataFrame, Ledger]:
    """Tallies ``n`` by year, day, area, survey and class. A tally of 0 says that none was seen."""
    source, options = by_class(source, options, NAMES, "composition")
    grid = read_grid(source, options, header_score(NAMES, options), "composition")
    table = Table(grid, options, NAMES)
    if "n" not in table or not ("sex" in table or "age" in table):
        raise InputError(
            f"{grid.name} does not say whom its numbers are of. Name the column of each class, as "
            'classes = { calves = { ages = [0, 0] }, cows = { sex = "F", ages = [1, 20] } }, or '
            "give it the columns sex, age and n."
        )
    if "date" not in table:
        table.need("year", ' or "date"')
    table.set_aside_other_rows(("year", "date", "area"), extent.area_names)
    rows = read_survey_times(table, extent)
    ages = read_ages(table, classes[1]) if "age" in table else np.full((len(rows), 2), np.nan)
    ages = np.where(np.isnan(ages), classes, ages)
    rows = rows.assign(area=read_areas(table, extent.areas), sex=read_sexes(table))
    rows["n"] = read_tally(table, "n")
    table.refuse_sentinels("n", rows["n"].to_numpy(), np.zeros(len(rows)))
    table.weigh(rows["n"].to_numpy(), "animals")
    when = "date" if is_dated(table, extent.year_starts) else "year"
    table.complain(when, rows["year"].isna().to_numpy(), f"no {when}. Fill it in")
    if "area" in table:
        table.complain("area", (rows["area"] < 0).to_numpy(), "no area. Fill it in")
    if "age" in table:
        outside = (ages[:, 0] > classes[1]) | (ages[:, 1] < classes[0])
        table.complain("age", outside, "outside the age classes. Widen `ages` under [population]")
    rows[["youngest", "oldest"]] = ages.clip(*classes).astype(np.int64)
    doubt_unused(table, SPECIES)
    doubt_unused(table, _NOT_SAMPLED, 1)
    table.leave_out(table.is_blank("n"), "no number")
    table.problems.raise_any()

    def keep(rows: pd.DataFrame, kept: np.ndarray, reason: str) -> pd.DataFrame:
        table.leave_out(np.isin(range(len(table.live)), rows.index[~kept]), reason)
        return rows[kept]

    rows = from_the_census(table, extent, rows[table.live])
    rows = keep(
        rows, within_years(rows, extent), "{} years {} to {}".format(OUTSIDE, *extent.years)
    )
    rows = _as_samples(rows if options.classes else _with_zeros(table, rows))
    by_sample = rows.assign(kind=rows.groupby(CLASS).ngroup()).groupby(_SAMPLE)
    useful = (by_sample["kind"].transform("nunique") > 1) & (by_sample["n"].transform("sum") > 0)
    rows = keep(rows, useful.to_numpy(), "a sample of one class, or of no animal")
    animals, samples = int(rows["n"].sum()), counted(rows.groupby(_SAMPLE).ngroups, "survey")
    ledger = table.close(
        f"{counted(animals, 'classified animal')} in {samples}",
        f"{counted(animals, 'living animal')} that were classified by sex or age, in {samples}",
    )
    tallies = rows.astype({"year": np.int64, "n": np.int64}).groupby([*_SAMPLE, *CLASS])["n"].sum()
    rows = tallies.reset_index()
    return without_idle_columns(rows.assign(area=np.array(extent.area_names)[rows["area"]])), ledger


def _with_zeros(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    """A long table has no row for a class of which none was seen."""
    every = rows[_SAMPLE].drop_duplicates().merge(rows[["survey", *CLASS]].drop_duplicates())
    absent = every.merge(rows.drop_duplicates([*_SAMPLE, *CLASS]), "left").query("n != n")
    if len(absent):
        table.note("A class that has no row in a survey was taken as 0 there.")
    return pd.concat([rows, absent.assign(n=0).set_axis([-1] * len(absent))])


def _as_samples(rows: pd.DataFrame) -> pd.DataFrame:
    """The days of one survey become their mean."""
    rows = rows.assign(time=times_of(rows)).sort_values(["survey", "area", "time"], kind="stable")
    sample = (
        (~(rows.groupby(["survey", "area"])["time"].diff() * YEAR <= _APART)).cumsum().to_numpy()
    )
    year, weights = rows["year"].groupby(sample).transform("first"), rows["n"] + 1e-9
    days = (rows["time"] - year).to_numpy() * YEAR * weights
    mean = days.groupby(sample).transform("sum").to_numpy() / weights.groupby(sample).transform(
        "sum"
    )
    return rows.assign(year=year.to_numpy(), day=mean.round().astype(np.int64).to_numpy())
