"""When a survey was made: the nearest census, and the days from that to the survey."""

from datetime import date

import numpy as np
import pandas as pd

from mlsel.tables.dates import census_years, days_on, read_times, stated_day
from mlsel.tables.extent import Extent
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table

YEAR = 365.25  # days
HALF_YEAR = 182
_CENSUS_DAYS = 15  # on either side of the census day, in which a dated survey is that census
_LATE_DAYS = 62  # after the last census, for which the model has no rates
_SEASONAL = 0.5  # the mean resultant length of dates that keep to one time of year


def census_day(table: Table, extent: Extent) -> str | None:
    return table.options.year_starts or extent.year_starts


def read_survey_names(table: Table, years: np.ndarray) -> np.ndarray:
    """A column `survey` names series, unless it only numbers the surveys of each year."""
    names = np.full(len(table.live), "", dtype=object)
    if "survey" not in table:
        return names
    with table.unread():
        keys = table.recoded("survey").map(label_key, object)
    spans = pd.Series(years[table.live]).groupby(keys[table.live]).nunique()
    if len(spans) < 2 or spans.max() < 2:
        table.release("survey")
        return names
    table.doubt_spellings("survey")
    table.complain("survey", table.is_blank("survey"), "no survey. Fill it in")
    spelling = {label_key(text): text for text in reversed(table.texts("survey"))}
    return np.array([spelling.get(key, "") for key in keys], dtype=object)


def on_its_day(table: Table, extent: Extent, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``read_times``, for the years that head the columns of a matrix."""
    if not (on := stated_day(table, extent.year_starts)):
        return years, np.full(len(years), np.nan)
    days = days_on(years, on)
    return census_years(days, census_day(table, extent), HALF_YEAR), days


def read_survey_times(table: Table, extent: Extent) -> pd.DataFrame:
    """Each row's ``year``, ``ordinal`` day and ``survey``."""
    years, days = read_times(table, extent.year_starts, lead=HALF_YEAR)
    return pd.DataFrame({"year": years, "ordinal": days, "survey": read_survey_names(table, years)})


def from_the_census(table: Table, extent: Extent, rows: pd.DataFrame) -> pd.DataFrame:
    """With a ``day`` in place of the ``ordinal``. It is 0 where that is not known."""
    days, rows = rows["ordinal"].to_numpy(float), rows.drop(columns="ordinal")
    if not (starts := census_day(table, extent)) or np.isnan(days).all():
        return rows.assign(day=0)
    years = rows["year"].to_numpy(float)
    since = days - days_on(years, starts)
    # Surveys of one season go with one census, even where they lie half a year from it.
    turns = pd.Series(np.exp(2j * np.pi * since / YEAR))
    middle = turns.groupby(rows["survey"].to_numpy()).transform("mean").to_numpy()
    usual = np.where(abs(middle) > _SEASONAL, np.angle(middle) * YEAR / (2 * np.pi), 0)
    years = years + np.nan_to_num(np.round((since - usual) / YEAR))
    since = np.nan_to_num(days - days_on(years, starts))
    if (
        not stated_day(table, starts)
        and (near := (abs(since) <= _CENSUS_DAYS) & (since != 0)).any()
    ):
        table.note(f"Surveys within {_CENSUS_DAYS} days of {starts} were taken as that census.")
        since[near] = 0
    late = (years == extent.years[1]) & (since > 0) & (since <= _LATE_DAYS) & (not extent.hunted)
    if late.any():
        table.note("The surveys just after the last census were taken as that census.")
        since[late] = 0
    if since.any():
        table.note(
            f"Its surveys are of the population on their own dates, {_span(since[since != 0])} "
            f"the census of {starts}."
        )
    return rows.assign(year=years, day=since.astype(np.int64))


def _span(days: np.ndarray) -> str:
    ends = [f"{abs(day):.0f} days {'after' if day > 0 else 'before'}" for day in np.unique(days)]
    return ends[0] if np.ptp(days) < 2 else f"from {ends[0]} to {ends[-1]}"


def times_of(rows: pd.DataFrame) -> np.ndarray:
    """In years."""
    return np.asarray(rows["year"] + rows.get("day", 0) / YEAR, dtype=float)


def within_years(rows: pd.DataFrame, extent: Extent) -> np.ndarray:
    return (times_of(rows) >= extent.years[0]) & (times_of(rows) <= extent.years[1])


def without_idle_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """So a table with one survey, made at the census, is stored as it always was."""
    idle = [name for name in ("day", "survey") if name in rows and not rows[name].any()]
    return rows.drop(columns=idle).reset_index(drop=True)


def dates_of(rows: pd.DataFrame, year_starts: str) -> pd.Series:
    """Of a cleaned table, as text."""
    days = days_on(rows["year"].to_numpy(float, na_value=np.nan), year_starts) + rows["day"]
    return days.map(lambda day: date.fromordinal(int(day)).isoformat(), na_action="ignore")
