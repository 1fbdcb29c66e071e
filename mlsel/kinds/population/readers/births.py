"""Females that were examined, and their young."""

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing, quoted
from mlsel.kinds.known_fate.animals import read_tally
from mlsel.study.settings import Span
from mlsel.tables.dates import days_on, read_times
from mlsel.tables.extent import Extent, read_areas, read_states
from mlsel.tables.identity import named_by_headers, repeats
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.options import DatedOptions, Label
from mlsel.tables.table import Source, Table, header_score, read_grid
from mlsel.tables.unused import SPECIES, doubt_unused

from .ages import read_ages
from .survey_days import HALF_YEAR, census_day

NAMES = ("females", "young", "year", "date", "month", "day", "area", "age")
_NEAR_DAYS = 92  # of the census, within which young are much as many as at it
UNKNOWN = -1  # in place of a year, or of the classes
_LOOKALIKES = {"year": ("yr", "season"), "age": ("ages", "stage"), "area": ("site", "region")}
_UNSEXED = {
    r".*\b(unk\w*|unclass\w*|unsexed|unid\w*)\b.*": "young that were with any females among "
    "those animals make the births too high. Add their share to `females`"
}


class BirthOptions(DatedOptions):
    ages: Span | None = None  # of the females whose own is not given
    state: Label | None = None  # the same


def read_births(
    source: Source,
    options: BirthOptions,
    extent: Extent,
    classes: tuple[int, int],
    pulse: bool = True,
) -> tuple[pd.DataFrame, Ledger]:
    """``females`` and ``young`` by year, area and classes. An unknown area is blank."""
    names = (*NAMES, *["state"] * bool(extent.states))
    grid = read_grid(source, options, header_score(names, options), "births")
    table, size = Table(grid, options, names), len(grid.rows)
    for name in NAMES[:2]:
        table.need(name)
    table.refuse_lookalikes(_LOOKALIKES)
    table.set_aside_other_rows(("year", "date", "area", "age"), extent.area_names)
    timed = "year" in table or "date" in table
    year = _survival_years(table, extent, pulse) if timed else np.full(size, np.nan)
    area = read_areas(table, extent.areas) if "area" in table else np.full(size, UNKNOWN)
    age = read_ages(table, classes[1]) if "age" in table else np.full((size, 2), np.nan)
    if options.ages:
        age = np.where(np.isnan(age), options.ages, age)
    state = read_states(table, extent.states, options.state)
    if extent.states and (state == "")[table.live].any():
        table.doubt(
            "females with no state were taken for a sample of every state, whether it breeds or "
            'not. If they were nests or mothers, give their state, as state = "...".'
        )
    numbers = {name: read_tally(table, name) for name in NAMES[:2]}
    for name, own in numbers.items():
        table.refuse_sentinels(name, own, np.zeros(size))
    table.weigh(numbers["females"], "females")
    doubt_unused(table, SPECIES | _UNSEXED)
    _doubt_repeats(table, numbers["females"], year)
    first, last = extent.years
    table.leave_out(
        (year < first) | (year >= last), f"{OUTSIDE} survival years {first} to {last - 1}"
    )
    table.leave_out(~(numbers["females"] > 0) & ~(numbers["young"] > 0), "no female examined")
    table.leave_out(age[:, 0] < classes[0], f"may be younger than {classes[0]}")
    table.complain("females", table.is_blank("females"), "blank. Write the number of females, or 0")
    table.complain("young", table.is_blank("young"), "blank. Write the number of young, or 0")
    females, young = (int(np.nansum(own[table.live])) for own in numbers.values())
    examined = counted(females, "female")
    ledger = table.close(
        f"{examined} with {young:,} young",
        f"{examined} that were examined, and had {young:,} young",
    )
    if not young:
        raise InputError(f"{grid.name} has no young, so it cannot set the births. Remove [births].")

    for name, unknown, meaning in (
        ("age", np.isnan(age[:, 0]), "were taken as old enough to breed"),
        ("year", np.isnan(year), "bear on the mean of all years"),
    ):
        if count := int(numbers["females"][unknown & table.live].sum()):
            table.note(f"Females with no {name} ({count:,}) {meaning}.")

    age = np.minimum(age, classes[1])
    cells = {"year": year, "area": area, "youngest": age[:, 0], "oldest": age[:, 1]}
    rows = pd.DataFrame(cells | numbers)[table.live].fillna(UNKNOWN).astype(np.int64)
    if extent.states:
        rows["state"] = cells["state"] = state[table.live]
    tallies = rows.groupby(list(cells), as_index=False).sum()
    if len(alone := tallies[tallies["females"] == 0]):
        raise InputError(
            f"{grid.name} has young but no female in all the rows of one year, area and age (year "
            f"{alone['year'].iloc[0]}). Pool more rows, by adding the area or age to `ignore`. To "
            "leave those young out would make the births too low."
        )
    return tallies.assign(area=np.array([*extent.area_names, ""])[tallies["area"]]), ledger


def _survival_years(table: Table, extent: Extent, pulse: bool) -> np.ndarray:
    """The young of a pulse are those at the nearest census, which closes their survival year."""
    years, days = read_times(table, extent.year_starts, lead=HALF_YEAR * pulse)
    if not (pulse and (starts := census_day(table, extent))) or np.isnan(days).all():
        return years
    table.note(f"Dated young were taken as alive at the nearest census of {starts}.")
    if (gap := np.nanmedian(np.abs(days - days_on(years, starts)))) > _NEAR_DAYS:
        table.doubt(
            f"its dates lie about {gap / 30.4:.1f} months from the census, but its young were "
            "taken as those alive at the nearest one. If they were seen with their mothers later "
            "in the year, give the table as [composition]. If they were unborn, give each row the "
            "survival year of the pregnancy, and `ignore` the date."
        )
    return years - ~np.isnan(days)


def _doubt_repeats(table: Table, females: np.ndarray, year: np.ndarray) -> None:
    """Where each row is one female, she should have one row a year."""
    year = np.nan_to_num(year)
    for position, animal in () if (females[table.live] > 1).any() else named_by_headers(table):
        later, earlier = repeats(animal, year)
        if len(again := np.sort(later[year[later] == year[earlier]])):
            table.ledger.doubts.append(
                f"{quoted(table.header(position))} names a female again in one year (row "
                f"{listing(table.grid.rows[again], 5)}), and she was counted each time. Give her "
                "one row a year, with all her young."
            )
