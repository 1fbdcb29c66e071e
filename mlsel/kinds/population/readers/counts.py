"""The count table: long, or wide with a column for each year or each area."""

import re
from typing import Literal

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted
from mlsel.study.settings import Span
from mlsel.tables import values, wide
from mlsel.tables.dates import days_on, is_dated
from mlsel.tables.extent import Extent, read_areas, read_states
from mlsel.tables.grid import label_key, words
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.options import Label
from mlsel.tables.table import Source, Table, header_score, read_grid
from mlsel.tables.unused import SPECIES, doubt_unused, headed

from .classes import ClassOptions, by_class
from .precision import FORMS, given_in, match_precision, read_precision
from .series import TOTAL, read_series
from .survey_days import (
    census_day,
    from_the_census,
    on_its_day,
    read_survey_times,
    within_years,
    without_idle_columns,
)
from .surveys import Repeats, combine_surveys

MEASURES = ("independents", "pups", "total")
KEYS = ("year", "date", "area")
AMOUNTS = (*MEASURES, *(f"{measure}_se" for measure in MEASURES))
NAMES = (
    *KEYS,
    "month",
    "day",
    "sex",
    "ages",
    "survey",
    *MEASURES,
    *(f"{m}_{form}" for m in MEASURES for form in FORMS),
)
_PART = r"(.* )?(sex|gender|ages?|stage|class)( .*)?"
_OF_A_PART = (
    r".*\b((fe)?males?|pairs?|nests?|bulls|cows|hinds|stags|hens|cocks|breed\w*|adults?)\b.*"
)
_UNEVEN = {
    r"(.* )?(detect\w*|sightability|correction|coverage|effort|surveyed)( .*)?": (
        "a change in the share that was counted passes for a change in numbers. Correct the "
        "counts by it, or give `detection`"
    )
}
_LARGEST_LOG = 15  # of three million animals
_FAR_DAYS = 31  # from the census, beyond which a count is plainly not of it


class CountOptions(ClassOptions):
    repeats: Repeats | None = None
    wide: Literal["independents", "pups", "total"] | None = None
    sex: Literal["F", "M"] | None = None  # this and the next two say whom a total covers
    ages: Span | None = None
    state: Label | None = None


def read_counts(
    source: Source,
    options: CountOptions,
    extent: Extent,
    classes: tuple[int, int] | None = None,
    females_only: bool = False,
) -> tuple[pd.DataFrame, Ledger]:
    """A row for each year, area and measure, with its ``count`` and ``se`` (NaN if not given).

    Given the ``classes``, a total may be of one sex or some ages, and a count may have a ``survey``
    and a ``day`` from its year's census.
    """
    names = (*NAMES, *["state"] * bool(extent.states))
    source, options = by_class(source, options, names, "counts")
    score = wide.or_wide(header_score(names, options))
    table = Table(read_grid(source, options, score, "counts"), options, names)
    if classes is None:
        table.release("sex", "ages")
    elif options.classes:
        table.release(*{"pups", "independents"} - set(options.columns))
    elif options.repeats == "sum":
        table.release("ages")
    elif "ages" not in table and len(aged := list(headed(table, "age( class| group)?"))) == 1:
        table.assign("ages", aged[0])
    table.release(
        *["survey"]
        * (classes is None or (bool(options.repeats) and "survey" not in options.columns))
    )
    timed, by_year = "year" in table or "date" in table, wide.years_across(table)
    by_area = wide.columns_of(table, lambda header: wide.header_area(header, options, extent))
    if not timed and by_year and extent.areas:
        wide.take_corner(table, "area", by_year)
    elif not timed and by_area:
        wide.take_corner(table, "year", by_area)
    table.set_aside_other_rows(KEYS, extent.area_names)
    if by_year and not timed:
        surveys = _read_wide(table, options, extent, "year", by_year)
    elif by_area and "area" not in table:
        surveys = _read_wide(table, options, extent, "area", by_area)
    else:
        surveys = _read_long(table, extent)

    if classes:
        whole, summed = (
            surveys["measure"] == TOTAL,
            options.repeats == "sum" and not options.classes,
        )
        if not whole.any():
            _refuse_parts(table, options)
        states = read_states(table, extent.states, options.state)
        series = read_series(
            table, options.sex, options.ages, classes, females_only, summed, states
        )
        table.release(*["sex"] * summed)
        surveys["measure"] = np.where(whole, series[surveys["position"]], surveys["measure"])
    _doubt_the_coverage(table, options)
    if (by_year and not timed) or (by_area and "area" not in table):
        counts = np.bincount(surveys["position"], surveys["count"].notna(), len(table.live))
        table.weigh(np.maximum(counts, 1), "counts")

    def leave_out_rest(kept: pd.DataFrame, reason: str) -> pd.DataFrame:
        table.leave_out(~np.isin(np.arange(len(table.live)), kept["position"]), reason)
        return kept

    first, last = extent.years
    surveys = leave_out_rest(surveys.dropna(subset="count"), "no count")
    surveys = (
        from_the_census(table, extent, surveys) if classes else _as_censuses(table, extent, surveys)
    )
    within, outside = within_years(surveys, extent), f"{OUTSIDE} years {first} to {last}"
    if by_year and not timed:  # a row of a matrix loses only some of its counts
        table.lose(np.bincount(surveys["position"], ~within, len(table.live)), outside)
    surveys = leave_out_rest(surveys[within], outside)
    table.problems.raise_any()
    _doubt_the_scale(table, surveys)
    surveys = _fill_standard_errors(table, surveys)
    counts = combine_surveys(surveys, table, options.repeats, extent.area_names)
    ledger = table.close(counted(len(counts), "count"), _in_words(counts))
    counts = counts.assign(area=np.array(extent.area_names)[counts["area"]])
    return without_idle_columns(counts), ledger


def _as_censuses(table: Table, extent: Extent, surveys: pd.DataFrame) -> pd.DataFrame:
    """Only the state-space model has a population between its censuses."""
    if starts := census_day(table, extent):
        days = (surveys["ordinal"] - days_on(surveys["year"].to_numpy(float), starts)).abs()
        if days.median() > _FAR_DAYS:
            table.doubt(
                f"its surveys lie about {days.median() / 30.4:.1f} months from the census of "
                f"{starts}, and were read as that census. Add [process], which takes each on its "
                "own date, or move `year_starts`."
            )
    return surveys.drop(columns="ordinal").assign(day=0)


def _in_words(counts: pd.DataFrame) -> str:
    names = (name.replace(TOTAL, "all the animals") for name in counts["measure"].unique())
    whom = re.sub(r"\b(\d+) to \1\b", r"\1", listing(names, 4))
    whom = whom.replace(f" to {limits.AGE_CLASSES}", " or more")
    areas = f" and {counts['area'].nunique()} areas" * (counts["area"].nunique() > 1)
    return (
        f"counts of {whom} that were alive, in {counted(counts['year'].nunique(), 'year')}{areas}"
    )


def _refuse_parts(table: Table, options: CountOptions) -> None:
    """Independents and pups are of both sexes, and their ages are fixed."""
    said = [f"`{key}`" for key in ("sex", "ages", "state") if getattr(options, key)]
    said += [
        f"the column {quoted(table.header(name))}"
        for name in ("sex", "ages", "state")
        if name in table and options.repeats != "sum" and table.written(name)
    ]
    if said:
        raise InputError(
            f"{table.grid.name}: {said[0]} says whom a `total` covers, but the table has no total. "
            'Name the counts as one, with columns = { total = "..." } or wide = "total". If they '
            "do cover both sexes and all their ages, remove the key or `ignore` the column."
        )


def _doubt_the_coverage(table: Table, options: CountOptions) -> None:
    """A count of one sex or class must not pass for the whole population."""
    doubt_unused(table, SPECIES)
    if getattr(options, "detection", 1.0) != 1:
        return
    doubt_unused(table, _UNEVEN)
    if options.sex or options.ages or options.state or options.classes:
        return
    whole = (
        "each count was read as the whole population. With [process], say whom it covers, as "
        "`sex` and `ages`"
    )
    if options.repeats == "sum":
        parts = [i for i in headed(table, _PART) if len(table.written(i)) == 1]
    else:
        parts = list(headed(table, _PART))
    said = [
        f"{quoted(table.header(i))} ({listing(table.written(i), 4)})"
        for i in parts
        if table.written(i)
    ]
    said += [
        f"the choice of rows by {quoted(header)}"
        for header in (*options.keep, *options.drop)
        if re.fullmatch(_PART, words(header)) and words(header) not in table
    ]
    if "total" in table and re.fullmatch(_OF_A_PART, words(table.header("total"))):
        said.append(f"the header {quoted(table.header('total'))}")
    elif (
        "total" in table and "sex" not in table and re.fullmatch(_OF_A_PART, words(table.grid.name))
    ):
        said.append("its name")
    table.ledger.doubts += [f"{own} speaks of a part of the animals, but {whole}." for own in said]


def _doubt_the_scale(table: Table, surveys: pd.DataFrame) -> None:
    for measure, count in surveys.groupby("measure")["count"]:
        described = table.described(measure) if measure in table else ""
        if re.search(r"\b(log|ln|thousands|1,?000s?)(\b|[0-9_])", described):
            table.ledger.doubts.append(
                f"the counts under {quoted(described)} were read as numbers of animals. If they "
                "are logarithms or thousands, turn them back."
            )
        elif count.max() < _LARGEST_LOG and (count % 1 > 0).mean() > 0.5:
            table.ledger.doubts.append(
                f"its counts ({measure}) are fractions from {count.min():g} to {count.max():g}, "
                "and may be logarithms, thousands or densities. They were read as numbers of "
                "animals; if they are not, turn them back."
            )


def _fill_standard_errors(table: Table, surveys: pd.DataFrame) -> pd.DataFrame:
    """A column has errors for all of its counts or for none. A blank gets the worst of them."""
    surveys = surveys.reset_index(drop=True)
    for (measure, _), own in surveys.groupby(["measure", "survey"]):
        blank, given = own[own["se"].isna()], own.dropna(subset="se")
        names = given_in(table, str(measure) if measure in MEASURES else TOTAL)
        if given.empty and names:
            table.note(f"The column for {names[0]} holds no value, so a variance is fitted.")
        elif len(given) and len(blank):
            ratio = (given["se"] / given["count"].clip(lower=1)).max()
            surveys.loc[blank.index, "se"] = (ratio * blank["count"]).clip(lower=given["se"].min())
            header = quoted(table.header(names[0]))
            table.ledger.doubts.append(
                f"{header} is blank in row {listing(table.grid.rows[blank['position']], 5)}, and "
                f"was taken as {ratio:.0%} of the count, the largest share among the others, and "
                f"at least {given['se'].min():g}. Fill it in or, to fit one variance for all, "
                f"add ignore = [{header}]."
            )
    return surveys


def _read_keys(table: Table, extent: Extent, across: str | None = None) -> pd.DataFrame:
    """Each row's year and area, but for the one that runs across the columns."""
    size = len(table.live)
    keys = pd.DataFrame({"position": np.arange(size), "year": np.nan, "area": 0, "part": ""})
    keys, named = keys.assign(ordinal=np.nan, survey=""), []
    if across == "year":
        table.release("survey")
    else:
        if "date" not in table:
            table.need("year", ' or "date"')
        keys = keys.assign(**read_survey_times(table, extent))
        named.append("date" if is_dated(table, extent.year_starts) else "year")
    if across != "area":
        keys["area"] = read_areas(table, extent.areas)
        if "area" in table:
            keys["part"] = table.column("area").map(label_key, object)
            named.append("area")
    blank = {
        name: table.is_blank(name) & ((keys["area"] < 0).to_numpy() | (name != "area"))
        for name in named
    }
    if named:
        table.set_aside(np.all(list(blank.values()), axis=0) & _sums_of_the_rest(table), "a total")
    for name, rows in blank.items():
        table.complain(
            name, rows, f"no {name}. Fill it in; a count that cannot be placed may be deleted"
        )
    return keys


def _sums_of_the_rest(table: Table) -> np.ndarray:
    """Rows that hold half of some column's sum, as an unlabelled totals row does."""
    found = np.zeros(len(table.live), dtype=bool)
    for column in table.grid.columns:
        numbers = pd.to_numeric(pd.Series(column.texts), errors="coerce").to_numpy(float)[
            column.codes
        ]
        found |= (numbers > 0) & np.isclose(2 * numbers, np.nansum(numbers[table.live]))
    return found


def _read_amounts(
    table: Table, name: str | int, decimal: str | None, series: np.ndarray
) -> np.ndarray:
    amounts = table.parse(name, lambda text: values.amount(text, decimal))
    table.refuse_sentinels(name, amounts, series)
    return amounts


def _read_long(table: Table, extent: Extent) -> pd.DataFrame:
    measures = [measure for measure in MEASURES if measure in table]
    if not measures:
        table.need("total", ', "independents" or "pups"')
    errors = ("se", "sd", "stderr", "standarderror")
    table.refuse_lookalikes(
        {"pups": ("calves", "young"), "independents": ("adults",)}
        | {f"{m}_se": (*errors, f"se{m}", f"{m}sd") for m in measures if not given_in(table, m)}
    )
    match_precision(table, measures)
    for measure in MEASURES:
        if names := given_in(table, measure):
            table.need(measure, f", though it has {names[0]}")
    keys = _read_keys(table, extent)
    decimal = table.decimal((name for name in AMOUNTS if name in table), whole=True)
    surveys = []
    for measure in measures:
        count = _read_amounts(table, measure, decimal, keys["area"].to_numpy())
        if np.isnan(count[table.live]).all():
            table.ledger.notes.append(f"The column for {measure} holds no value.")
        needed = ~np.isnan(count) & keys["year"].between(*extent.years).to_numpy()
        se = read_precision(table, measure, count, needed, decimal)
        surveys.append(keys.assign(measure=measure, count=count, se=se)[table.live])
    return pd.concat(surveys)


def _read_wide(
    table: Table, options: CountOptions, extent: Extent, across: str, columns: dict[int, int]
) -> pd.DataFrame:
    remedy = extent.unlisted if across == "area" else "not a year. Correct it"
    wide.refuse_strays(table, columns, remedy)
    keys = _read_keys(table, extent, across)
    measure = options.wide or "total"
    table.ledger.notes.append(
        f"It has a column for each {across}, read as `{measure}`; `wide` names another measure."
    )
    if across == "year" and (
        outside := sorted(
            y for y in columns.values() if not extent.years[0] <= y <= extent.years[1]
        )
    ):
        table.ledger.notes.append(
            f"The columns for {listing(outside)} are outside the years, and were left out."
        )
    decimal = table.decimal(columns, whole=True)
    counts = {i: table.parse(i, lambda text: values.amount(text, decimal)) for i in columns}
    surveys = []
    for position, key in columns.items():
        if across == "year":
            others = [count for i, count in counts.items() if i != position]
            table.refuse_sentinels(position, counts[position], keys["position"].to_numpy(), others)
            year, day = on_its_day(table, extent, np.array([float(key)]))
            place = keys.assign(year=year[0], ordinal=day[0])
        else:
            table.refuse_sentinels(position, counts[position], np.zeros(len(keys)))
            place = keys.assign(area=key, part=label_key(table.header(position)))
        surveys.append(place.assign(measure=measure, count=counts[position], se=np.nan)[table.live])
    return pd.concat(surveys)
