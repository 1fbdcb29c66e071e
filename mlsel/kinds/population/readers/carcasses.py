"""A table of carcasses, or of other aged animals: a row for each, tallies, or a matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing, quoted
from mlsel.tables import shapes, values, wide
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.dates import census_years, days_on, read_times, stated_day
from mlsel.tables.extent import Extent, read_areas
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Source, Table, header_score, read_grid
from mlsel.tables.unused import (
    CAUSE,
    SPECIES,
    doubt_unused,
    question_leftovers,
    question_other_classes,
)

from .ages import ages_from_births, holds_sexes, read_ages, read_sexes
from .causes import read_cause
from .classes import ClassOptions, by_class
from .repeats import each_animal_once
from .survey_days import census_day

KEYS = ("year", "date", "area", "sex", "age")
NAMES = (*KEYS, "n", "month", "day", "birth_date", "death_date", "animal", "cause")
LOOKALIKES = {
    "n": (
        "count",
        "counts",
        "number",
        "num",
        "freq",
        "frequency",
        "tally",
        "total",
        "carcasses",
        "deaths",
        "removed",
        "harvest",
        "harvested",
        "catch",
        *(
            f"{how}{of}{what}"
            for how in ("no", "nr", "num", "number", "count", "total")
            for of in ("", "of")
            for what in ("carcasses", "deaths", "dead", "animals", "individuals", "found")
        ),
    ),
    "sex": ("gender", "sexe", "sexo"),
}

_OF_THE_DEAD = {
    CAUSE: "every death counts alike. Name it as `cause` to use it in [causes]. Deaths that are "
    "always found, such as a harvest, belong in [removals]",
    "status|fate|outcome|alive|(alive|live) (or )?dead": "every row counts as a death. `drop` any "
    "animals that lived",
}

UNAGED = -1  # in place of the classes of an animal that is kept with no age


class Sample(NamedTuple):
    """What a table's animals are."""

    role: str = "carcasses"
    one: str = "carcass"
    many: str = "carcasses"
    befell: str = "found dead"
    at_census: bool = False  # whether the last census has its sample too
    keeps_unaged: bool = False
    caused: bool = False  # whether the causes of death are wanted
    complete: bool = False  # whether the model needs every animal
    names: tuple[str, ...] = ()  # of further columns,
    columns: Callable[[Table], dict[str, np.ndarray]] | None = None  # which this reads
    # It makes what it needs of each cell's ``ordinal`` day.
    timed: Callable[[Table, pd.DataFrame], pd.DataFrame] | None = None

    def counted(self, number: int) -> str:
        return counted(number, self.one, self.many)


CARCASSES = Sample()
STANDING = Sample("standing_ages", "live animal", "live animals", "aged alive", at_census=True)
REMOVED = Sample(
    "removals",
    "removed animal",
    "removed animals",
    "killed or moved by people",
    keeps_unaged=True,
    complete=True,
)


def read_carcasses(
    source: Source,
    options: TableOptions,
    extent: Extent,
    min_age: int,
    last_class: int,
    sample: Sample = CARCASSES,
) -> tuple[pd.DataFrame, Ledger]:
    """Tallies ``n`` by year, area, sex (F, M or U) and classes ``youngest`` to ``oldest``."""
    if isinstance(options, ClassOptions):
        source, options = by_class(
            source, options, (*NAMES, *sample.names), sample.role, sample.complete
        )
    score = wide.or_wide(header_score(NAMES, options))
    table = Table(read_grid(source, options, score, sample.role), options, (*NAMES, *sample.names))
    table.release(*["animal"] * ("animal" not in options.columns))  # it may hold the species
    table.release(*["cause"] * (not sample.caused))
    across, columns = _matrix(table, extent)
    _check_columns(table, extent, across, sample)
    table.set_aside_other_rows(KEYS, extent.area_names)
    keys = _read_keys(table, extent, last_class, across, sample)
    keys = keys.assign(**sample.columns(table)) if sample.columns else keys
    if across:
        cells = _read_matrix(table, extent, keys, across, columns, sample)
    else:
        if "n" not in table:
            _refuse_unnamed_tally(table, sample)
        tally = _read_tallies(table) if "n" in table else np.ones(len(keys))
        table.weigh(tally, sample.many)
        if not (tally[table.live] > 1).any():
            table.problems.raise_any()
            keys = each_animal_once(table, keys, living=sample.at_census)
        cells = keys.assign(n=tally)[table.live]
    doubt_unused(table, SPECIES | (_OF_THE_DEAD if sample.role == CARCASSES.role else {}))
    if not across and "n" not in table:
        question_leftovers(table, sample.one)
    if sample.complete and getattr(options, "classes", None):
        question_other_classes(table)
    if sample.complete:
        _refuse_losses(table, keys, cells)

    if sample.at_census:
        cells = _with_days(table, extent, cells)
    else:
        cells = sample.timed(table, cells) if sample.timed else cells.drop(columns="ordinal")
    first, last = extent.years[0], extent.years[1] - (not sample.at_census)
    span = f"{OUTSIDE} {'census' if sample.at_census else 'survival'} years {first} to {last}"
    young = cells["oldest" if sample.keeps_unaged else "youngest"] < min_age
    for reason, rows in {
        "a tally of 0": cells["n"] == 0,
        "no age": cells["youngest"].isna() & (not sample.keeps_unaged),
        "no year": cells["year"].isna(),
        span: ~cells["year"].between(first, last),
        "no area": cells["area"] < 0,
        f"{'may be ' * (not sample.keeps_unaged)}younger than {min_age}": young,
    }.items():
        cells = _without(table, cells, rows, reason)
    if "n" in table:
        blank = f"no tally. Write the number of {sample.many}, or 0"
        table.complain("n", table.is_blank("n"), blank)
    total, years = int(cells["n"].sum()), counted(cells["year"].nunique(), "year")
    ledger = table.close(
        sample.counted(total), f"{counted(total, 'animal')} {sample.befell} in {years}"
    )
    if sample.complete and (count := ledger.lost.get(f"younger than {min_age}")):
        ledger.doubts.append(
            f"the model has no animals younger than {min_age}, so it could not take out "
            f"{sample.counted(count)} of those ages. If the counts include them, lower `ages`."
        )
    if (unaged := ~(cells["youngest"] >= min_age)).any():
        cells.loc[unaged, ["youngest", "oldest"]] = UNAGED
        ledger.notes.append(
            f"{sample.counted(int(cells['n'][unaged].sum()))} with no usable age went into the "
            "numbers alone."
        )

    if "sex" not in table and across != "sex" and not holds_sexes(table):
        ledger.notes.append(f"It has no sex column, so every {sample.one} is of unknown sex.")
    if older := int(cells["n"][cells["youngest"] > last_class].sum()):
        ledger.notes.append(
            f"{sample.counted(older)} older than {last_class} went into the last age class."
        )
    cells[["youngest", "oldest"]] = cells[["youngest", "oldest"]].clip(upper=last_class)
    cells = cells.astype(dict.fromkeys(("year", "area", "youngest", "oldest", "n"), np.int64))
    labels = [name for name in cells if name not in ("position", "n")]
    tallies = cells.groupby(labels, as_index=False)["n"].sum()
    return tallies.assign(area=np.array(extent.area_names)[tallies["area"]]), ledger


def _with_days(table: Table, extent: Extent, cells: pd.DataFrame) -> pd.DataFrame:
    """A year's animals are one sample, of the population on their mean ``day`` from its census."""
    ordinal, cells = cells["ordinal"], cells.drop(columns="ordinal")
    if ordinal.isna().all() or not (starts := census_day(table, extent)):
        return cells
    days = (ordinal - days_on(cells["year"].to_numpy(float), starts)).fillna(0)
    sample, weights = [cells["year"].fillna(0), cells["area"]], cells["n"].fillna(0) + 1e-9
    mean = (days * weights).groupby(sample).transform("sum") / weights.groupby(sample).transform(
        "sum"
    )
    # No rates follow the last census, so its sample is taken to be of that day.
    mean = mean.round().astype(np.int64) * (cells["year"] < extent.years[1])
    return cells.assign(day=mean) if mean.any() else cells


def _without(table: Table, cells: pd.DataFrame, rows: pd.Series, reason: str) -> pd.DataFrame:
    """A row of a matrix may lose only some of its cells."""
    lost, size = rows.loc[cells.index].to_numpy(), len(table.live)
    if lost.any():
        table.lose(np.bincount(cells["position"], cells["n"].fillna(0) * lost, size), reason)
        table.leave_out(np.bincount(cells["position"][~lost], minlength=size) == 0, reason)
    return cells[~lost]


def _refuse_losses(table: Table, keys: pd.DataFrame, cells: pd.DataFrame) -> None:
    """A removal that is dropped would be taken for a natural death."""
    why = "Left out, these animals would pass for natural deaths"
    taken = cells[~(cells["n"] == 0)]
    for name, unknown, remedy in (
        (
            "date" if "year" not in table else "year",
            taken["year"].isna(),
            "no year. Give your best guess",
        ),
        ("area", taken["area"] < 0, "no area. Share them among the areas as well as you can"),
    ):
        if unknown.any():
            rows = np.isin(keys["position"], taken["position"][unknown])
            table.complain(name, rows, f"{remedy}. {why} ({taken['n'][unknown].sum():,.0f} in all)")
    alone = table.totals & (keys["year"].notna() & ~keys["year"].isin(cells["year"])).to_numpy()
    if alone.any() and "year" in table:
        raise InputError(
            f"{table.grid.name}: row {listing(table.grid.rows[alone], 5)} is a total, and the only "
            f"row of its year. {why}. Give it an area, and leave its age and sex blank."
        )


def _matrix(table: Table, extent: Extent) -> tuple[str | None, dict[int, Any]]:
    """What runs across the columns, if anything does, and its value in each."""
    recode = {label_key(old): new for old, new in table.options.recode.get("age", {}).items()}
    years = wide.years_across(table)
    ages = wide.columns_of(table, lambda text: wide.header_age(recode.get(label_key(text), text)))
    sexes = wide.columns_of(table, lambda text: "U" if table.is_missing(text) else None)
    sexes |= wide.columns_of(table, values.sex_code)
    areas = wide.columns_of(table, lambda text: wide.header_area(text, table.options, extent))
    if "n" in table.options.columns or "birth_date" in table:
        return None, {}
    if years and "year" not in table and "date" not in table:
        wide.take_corner(table, "age", years)
        return "year", years
    if len(ages) > 1 and "age" not in table:
        wide.take_corner(table, "year", ages)
        return "age", ages
    if "sex" not in table and {"F", "M"} <= set(sexes.values()):
        wide.take_corner(table, "age", sexes)
        return "sex", sexes
    return ("area", areas) if len(areas) > 1 and "area" not in table else (None, {})


def _check_columns(table: Table, extent: Extent, across: str | None, sample: Sample) -> None:
    if "age" not in table and "birth_date" in table:
        if "death_date" in table:
            table.assign("date", table.position["death_date"])
    elif across != "age" and not sample.keeps_unaged:
        table.need("age", ' or "birth_date"')
    elif across != "age":
        table.refuse_lookalikes({"age": ("ages", "tooth", "glg", "stage", "class")})
    if "death_date" in table and "year" not in table and "date" not in table:
        table.assign("date", table.position["death_date"])
    if extent.years[1] - extent.years[0] > 1 and "date" not in table and across != "year":
        table.need("year", ' or "date"')
    if not across:
        table.refuse_lookalikes(LOOKALIKES)


def _read_keys(
    table: Table, extent: Extent, last_class: int, across: str | None, sample: Sample
) -> pd.DataFrame:
    size, timed = len(table.live), "year" in table or "date" in table
    year, day = np.full(size, float(extent.years[0])), np.full(size, np.nan)
    if timed:
        year, day = read_times(table, extent.year_starts, needed=sample.complete)
    area = np.zeros(size, dtype=int) if across == "area" else read_areas(table, extent.areas)
    if sample.complete and len(extent.area_names) == 1:
        area = area.clip(0)
    sex = read_sexes(table)
    if across == "age":
        age = np.zeros((size, 2))
    elif "age" in table:
        age = read_ages(table, last_class)
    else:
        age = ages_from_births(table, year) if "birth_date" in table else np.full((size, 2), np.nan)
    return pd.DataFrame(
        {"position": np.arange(size), "year": year, "area": area, "sex": sex}
        | {"youngest": age[:, 0], "oldest": age[:, 1], "ordinal": day}
        | ({"cause": read_cause(table)} if "cause" in table else {})
    )


def _read_matrix(
    table: Table,
    extent: Extent,
    keys: pd.DataFrame,
    across: str,
    columns: dict[int, Any],
    sample: Sample,
) -> pd.DataFrame:
    wide.refuse_strays(table, columns, f"not like the others, which give the {across}. Correct it")
    headers = [table.header(position) for position in columns]
    if repeated := [header for header in headers if headers.count(header) > 1]:
        raise InputError(
            f"{table.grid.name} has several columns called {quoted(repeated[0])}. Give it one row "
            "of headers, with a column for each."
        )
    decimal = table.decimal(columns, whole=True)
    tallies = {i: table.parse(i, lambda text: values.whole_number(text, decimal)) for i in columns}
    for position, tally in tallies.items():
        others = [own for i, own in tallies.items() if i != position]
        table.refuse_sentinels(position, tally, np.zeros(len(tally)), others)
    table.note(f"It has a column of tallies for each {across}.")
    if blanks := sum(int((table.is_blank(i) & table.live).sum()) for i in columns):
        table.note(f"{counted(blanks, 'blank cell')} counted as 0.")
    table.weigh(np.nansum([*tallies.values()], axis=0), sample.many)
    _check_totals(table, table.animals, decimal)

    parts = [
        keys.assign(
            **({"youngest": key[0], "oldest": key[1]} if across == "age" else {across: key}),
            n=np.nan_to_num(tallies[position]),
        )[table.live]
        for position, key in columns.items()
    ]
    cells, (first, last) = pd.concat(parts, ignore_index=True), extent.years
    if across == "year" and (on := stated_day(table, extent.year_starts)):
        days = days_on(cells["year"].to_numpy(float), on)
        cells = cells.assign(year=census_years(days, census_day(table, extent)), ordinal=days)
    years = cells["year"].dropna()
    if last - first == 1 and years.nunique() > 1 and first not in set(years):
        span = f"{years.min():.0f}, {years.max() + 1:.0f}"
        table.ledger.doubts.append(
            f"none of its years is the study's only year, {first}, so all were pooled into it. To "
            f"keep them apart, write years = [{span}]."
        )
        cells["year"] = cells["year"].mask(cells["year"].notna(), first)
    return cells


def _check_totals(table: Table, sums: np.ndarray, decimal: str | None) -> None:
    totals = [i for i, header in table.free_columns().items() if wide.is_total(header)]
    for position in totals + [table.position[name] for name in ("n",) if name in table]:
        total = table.parse(position, lambda text: values.amount(text, decimal))
        if len(odd := np.flatnonzero(table.live & ~np.isnan(total) & (total != sums))):
            table.ledger.doubts.append(
                f"{quoted(table.header(position))} is not the sum of the other columns in row "
                f"{listing(table.grid.rows[odd], 5)} ({total[odd[0]]:g}, against "
                f"{sums[odd[0]]:g}). Look for a slip, or for a column that is missing."
            )
    table.release("n")


def _refuse_unnamed_tally(table: Table, sample: Sample) -> None:
    aged = "age" in table
    if ("birth_date" in table and not aged) or not shapes.one_row_each(table, KEYS):
        return
    if headers := list(shapes.spare_numbers(table)):
        named, tally = listing(map(quoted, headers)), UNDECIDED if headers[1:] else headers[0]
        raise Question(
            f"{table.grid.name} has one row for each {'age' if aged else 'year'}, beside whole "
            f"numbers under {named}. If "
            f"that is a tally of {sample.many}, add columns = {{ n = {quoted(tally)} }}; if each "
            f"row "
            f"is one {sample.one}, add ignore = [{named}].",
            [
                Choice(
                    {"columns": {"n": tally}}, f"the tally of {sample.many} seems to be in {named}"
                )
            ],
        )
    if headers := list(shapes.spare_numbers(table, whole=False)):
        table.ledger.doubts.append(
            f"it has one row for each age, and each was read as one {sample.one}. If "
            f"{quoted(headers[0])} holds shares of the dead, give their numbers in a column n."
        )


def _read_tallies(table: Table) -> np.ndarray:
    decimal = table.decimal(["n"], whole=True)
    tally = table.parse("n", lambda text: values.whole_number(text, decimal))
    table.refuse_sentinels("n", tally, np.zeros(len(tally)))
    steps = np.diff(tally[table.live])
    if len(steps) >= 10 and (steps > 0).all() and "n" not in table.options.columns:
        header = quoted(table.header("n"))
        raise Question(
            f"{table.grid.name}: the column {header} rises in every row, like a record number. If "
            f"it is one, add ignore = [{header}]; if it is a tally, add columns = "
            f"{{ n = {header} }}.",
            [Choice({"ignore": [table.header("n")]}, f"{header} seems to number the records")],
        )
    return tally
