"""The cleaned form that every shape of table takes: a row for each distinct release.

==================  ===============================================================================
year                the census of release
area, sex           sex is F, M or U
youngest, oldest    the range of its age at this release: -1 if unknown; OPEN if it has no end
new                 1 if newly marked, 0 if marked before, and UNSAID in an m-array of recaptures
next_year           the census at which it was next seen, or the survival year of its death; NEVER
last_year           the last year that ``next_year`` could have been
unsearched          the years in which it could not have been found, as "1984 1990"
(covariates), n
==================  ===============================================================================

Occasions that are not yearly have their numbers in place of years. Some designs add columns.

=======================  ==========================================================================
found_dead               1 if ``next_year`` is of its death, where the living are found too
last_dead,               as ``last_year`` and ``unsearched``, of those deaths
dead_unsearched
state_left, state_found  its states at this release, and when it was next seen
area_found               where it was next seen, if animals are followed between areas
=======================  ==========================================================================

A loss on capture is not released again. An UNSAID release is not linked to any other.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted
from mlsel.kinds.recapture.occasions import Occasions
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.tables import values
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.extent import ONLY_AREA, read_areas
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Table
from mlsel.tables.unused import SPECIES, doubt_unused, question_leftovers
from mlsel.tables.variables import read_variable

NEVER = UNSAID = -1
OPEN = limits.AGE_CLASSES
COLUMNS = (
    *("year", "area", "sex", "youngest", "oldest", "new"),
    *("next_year", "last_year", "unsearched", "n"),
)
OF_SOME_DESIGNS = (
    *("found_dead", "last_dead", "dead_unsearched"),
    *("state_left", "state_found", "area_found"),
)
FOUND_DEAD, LAST_DEAD, DEAD_UNSEARCHED, STATE_LEFT, STATE_FOUND, AREA_FOUND = OF_SOME_DESIGNS
FILL_IN = (
    "Fill it in, if need be with your best estimate, since to delete such rows biases survival"
)
_INTERVALS = Choice({"intervals": UNDECIDED}, "the years between occasions, or { months = [...] }")
_SURELY_SOME = 4  # animals, expected in years in which none was found


@dataclass(frozen=True)
class Found:
    """What a shape of table gives, with a value for each release."""

    position: np.ndarray  # of the row that describes the animal
    year: np.ndarray
    next_year: np.ndarray
    n: np.ndarray
    since: np.ndarray  # the years from the age in that row to this release
    new: np.ndarray
    last_year: int
    unsearched: np.ndarray | str = ""
    more: Mapping[str, Any] = field(default_factory=dict)  # columns
    is_remainder: bool = False  # of a table whose other animals were joined to another


def years_text(years: Iterable[Any]) -> str:
    return " ".join(map(str, sorted({int(year) for year in years})))


def searched(releases: pd.DataFrame, years: np.ndarray) -> np.ndarray:
    """(releases, years): whether each could have been found in each year."""
    codes, texts = pd.factorize(releases["unsearched"])
    skipped = np.array([np.isin(years, list(map(int, text.split()))) for text in texts])
    return ~skipped[codes] & (years <= releases["last_year"].to_numpy()[:, None])


def of_the_living(releases: pd.DataFrame) -> pd.DataFrame:
    """As if no death had been found."""
    if FOUND_DEAD not in releases:
        return releases
    return releases.assign(next_year=releases["next_year"].mask(releases[FOUND_DEAD] == 1, NEVER))


def aged(rows: pd.DataFrame, years: Any) -> pd.DataFrame:
    """The same animals, so many years on."""
    youngest, oldest = rows["youngest"].to_numpy(), rows["oldest"].to_numpy()
    return rows.assign(
        youngest=np.where(youngest < 0, -1, youngest + years),
        oldest=np.where((oldest < 0) | (oldest == OPEN), oldest, oldest + years),
    )


def tallied(releases: pd.DataFrame) -> pd.DataFrame:
    keys = [*COLUMNS[:-1], *(name for name in releases if name not in COLUMNS)]
    return releases[releases["n"] > 0].groupby(keys, as_index=False)["n"].sum()


def read_traits(table: Table, areas: tuple[str, ...] | None) -> pd.DataFrame:
    """The area, sex and age that each row gives."""
    size = len(table.live)
    area: Any = ONLY_AREA
    letters = getattr(table.options, "letters", {}).values()
    if areas and ("area" in table or not any(own.area for own in letters)):
        area = np.array([*areas, None], dtype=object)[read_areas(table, areas)]
    elif "area" in table:
        area = read_variable(table, "area", category=True)
    if "area" in table:
        table.complain("area", pd.isna(np.asarray(area)), f"no area. {FILL_IN}")
    ages = np.full((size, 2), -1.0)
    if "age" in table:
        decimal = table.decimal(["age"])
        ages = table.parse("age", lambda text: values.age(text, decimal, OPEN), (-1.0, -1.0))
    youngest, oldest = np.minimum(ages, OPEN).astype(np.int64).T
    sex = table.parse("sex", values.sex, missing="U").astype(object) if "sex" in table else "U"
    return pd.DataFrame({"area": area, "sex": sex, "youngest": youngest, "oldest": oldest})


def cleaned(
    table: Table,
    options: MarkOptions,
    traits: pd.DataFrame,
    found: Found,
    used: Sequence[str],
    dead: bool,
    of_the_dead: MarkOptions | None = None,
) -> tuple[pd.DataFrame, Ledger]:
    """``used`` names the variables of the formulas that this table must give."""
    for name in {"sex", *["age"] * int(traits["youngest"].max() < 0)} & set(used):
        table.need(name, ", which the study uses")
    covariates = [name for name in used if name not in ("sex", "age", "area", "year")]
    for name in set(covariates) & {*COLUMNS, *OF_SOME_DESIGNS}:
        raise InputError(f"A covariate cannot be called {name}. Rename it, here and in the table.")
    by_age = "age" in used and "age" in table
    if "age" in used and not by_age and (traits["youngest"].to_numpy()[found.position] < 0).any():
        raise InputError("The study uses age. Under `states`, give every letter an `age`.")
    traits = traits.join(_read_covariates(table, found, covariates, by_age))
    doubt_unused(table, SPECIES)
    if not any(name in table for name in ("n", "released", "never")):
        question_leftovers(table, "sighting" if table.ledger.unit == "sightings" else "animal")
    table.problems.raise_any()

    rows = aged(traits.iloc[found.position], found.since).assign(
        year=found.year.astype(np.int64),
        new=found.new.astype(np.int64),
        next_year=found.next_year.astype(np.int64),
        last_year=found.last_year,
        unsearched=found.unsearched,
        n=found.n.astype(np.int64),
        **found.more,
    )
    rows = rows[table.live[found.position] & (found.n > 0)]
    if len(rows):
        _check_span(table, options, int(rows["year"].min()), found.last_year)
    rows = _with_no_search(table, options, rows)
    if of_the_dead and FOUND_DEAD in rows:
        rows = _with_no_search(table, of_the_dead, rows, DEAD_UNSEARCHED, LAST_DEAD)
    releases = tallied(rows)
    again = int(releases["n"][releases["next_year"] != NEVER].sum())
    marked = int(releases["n"][releases["new"] != 0].sum())
    what = "release" if (releases["new"] == UNSAID).any() else "marked animal"
    died = again * dead or int((releases["n"] * releases.get(FOUND_DEAD, 0)).sum())
    finds = [counted(again - died, "recapture")] * (not dead)
    finds += [counted(died, "recovery", "recoveries")] * (dead or FOUND_DEAD in releases)
    ledger = table.close(
        f"{listing([counted(marked, what), *finds[:-1]])} and {finds[-1]}",
        _in_words(releases, dead, options.is_yearly),
    )
    if not again and not found.is_remainder:
        raise InputError(
            f"{table.grid.name}: no animal was found again, so it says nothing of survival. Is it "
            "the right file?"
        )
    if dead and again == marked:
        raise InputError(
            f"{table.grid.name}: every animal in it was recovered. Add the numbers that were "
            "marked and never found, as rows with a blank year_found."
        )
    if dead and again and (releases["next_year"] <= releases["year"]).all():
        ledger.doubts.append(
            "every recovery came in the year of marking, so survival cannot be told from reporting."
        )
    at = "in" if options.is_yearly else "at occasion"
    _doubt_empty_years(ledger, of_the_living(releases), dead, at)
    _account_for_no_search(ledger, releases, dead, at)
    return releases, ledger


def _check_span(table: Table, options: MarkOptions, first: int, last: int) -> None:
    if not options.is_yearly and not (options.first_year or options.dates):
        raise InputError(f"{table.grid.name} does not name its years. Give its `first_year`.")
    name, times = table.grid.name, Occasions.of(options, first, last).times
    opening, closing = int(times[0]), int(times[-1] + 1e-9)
    if closing - opening > limits.YEARS:
        raise Question(
            f"{name} runs from {opening} to {closing}, and the limit is {limits.YEARS} years. Look "
            "for a mistyped one, or give the `intervals` between its occasions.",
            [_INTERVALS] * bool(options.first_year),
        )
    if closing > date.today().year:
        said = f"it runs from {opening} to {closing}, which is in the future"
        if options.is_yearly and options.intervals is not None:
            table.doubt(f"{said}. Check its years, unless it is a plan or a simulation.")
            return
        raise Question(
            f"{name}: {said}. Correct its years or `first_year`. If its occasions are not a year "
            "apart, give their `dates` or `intervals`, as intervals = { months = [2, 2, 6] }. For "
            "a planned study, write intervals = 1.",
            [_INTERVALS] * bool(options.first_year),
        )


def _in_words(releases: pd.DataFrame, dead: bool, yearly: bool) -> str:
    n, unlinked = releases["n"], releases["new"] == UNSAID
    found = of_the_living(releases)["next_year"] != NEVER
    first = releases["new"] != 0
    years = counted(releases["year"][first].nunique(), "year" if yearly else "occasion")
    marked = counted(int(n[first].sum()), "release" if unlinked.any() else "animal")
    return (
        f"{marked} {'of marked animals' if unlinked.any() else 'marked'} in {years}, of which "
        f"{n[first & found].sum():,} were {'found dead' if dead else 'seen alive again'}"
        + (f", and {n @ releases[FOUND_DEAD]:,} found dead" if FOUND_DEAD in releases else "")
    )


def _account_for_no_search(ledger: Ledger, releases: pd.DataFrame, dead: bool, at: str) -> None:
    years = np.arange(releases["year"].min(), releases["last_year"].max() + 1)
    at_large = years >= releases["year"].to_numpy()[:, None] + (not dead)
    sought, area = searched(releases, years), releases["area"]
    some, skipped = (pd.DataFrame(at_large & own).groupby(area).any() for own in (sought, ~sought))
    if skipped.any(axis=None):
        where = "in some areas " * bool((some.any() & skipped.any()).any())
        ledger.notes.append(f"There was no search {where}{at} {listing(years[skipped.any()], 30)}.")
    if len(partly := years[(some & skipped).any()]):
        ledger.doubts.append(
            f"{at} {listing(partly)}, only some of an area's animals have a dot or NA, which was "
            "read as no search for them. If it means that they were not found, write 0."
        )


def _read_covariates(
    table: Table, found: Found, names: Sequence[str], by_age: bool
) -> pd.DataFrame:
    """An animal that lacks one is refused: those that were never caught again lack them most."""
    describes = np.isin(np.arange(len(table.live)), found.position)
    categories = getattr(table.options, "categories", ())
    read = {name: read_variable(table, name, name in categories or None) for name in names}
    for name in (*names, *["age"] * by_age):
        table.complain(name, describes & table.is_blank(name), f"no {name} at marking. {FILL_IN}")
    return pd.DataFrame(read, index=range(len(table.live)))


def _with_no_search(
    table: Table,
    options: MarkOptions,
    rows: pd.DataFrame,
    skipped: str = "unsearched",
    until: str = "last_year",
) -> pd.DataFrame:
    """``rows`` has the positions in the table as its index."""
    name, asked = table.grid.name, options.no_search
    if isinstance(asked, dict) and AREA_FOUND in rows:
        raise InputError(
            f"The animals of {name} move between areas, so `no_search` cannot differ by area. Give "
            "[detection] a covariate that is 1 where there was no search."
        )
    of_kind = np.asarray(rows.get(FOUND_DEAD, 0) == (skipped == DEAD_UNSEARCHED))
    areas = {label_key(area): area for area in rows["area"].unique()}
    by_area = asked if isinstance(asked, dict) else dict.fromkeys(areas, asked)
    for area, years in by_area.items():
        if label_key(area) not in areas:
            raise InputError(
                f"{name} has no area {quoted(area)}, which `no_search` names. Choose from: "
                f"{listing(areas.values())}."
            )
        first, last = rows["year"].min(), rows[until].max()
        for year in (year for year in years if not first <= year <= last):
            raise InputError(
                f"`no_search` lists {year}, but {name} runs from {first} to {last}. Correct it."
            )
        own = (rows["area"] == areas[label_key(area)]).to_numpy()
        if len(seen := rows[own & of_kind & rows["next_year"].isin(years).to_numpy()]):
            raise InputError(
                f"{name}, row {table.grid.rows[seen.index[0]]}: an animal was found in "
                f"{seen['next_year'].iloc[0]}, which `no_search` lists. Correct one of them."
            )
        texts = rows[skipped]
        joined = {text: years_text([*text.split(), *years]) for text in texts.unique()}
        rows = rows.assign(**{skipped: np.where(own, texts.map(joined), texts)})
    return rows


def _doubt_empty_years(ledger: Ledger, releases: pd.DataFrame, dead: bool, at: str) -> None:
    """A year with no search, if it is taken for one with no luck, lowers every estimate."""
    years = np.arange(releases["year"].min() + (not dead), releases["last_year"].max() + 1)
    found, places = releases[releases["next_year"] != NEVER], []
    marked = releases.groupby("year")["n"].sum()
    # The share of releases that is found after each number of years.
    shares = found.groupby(found["next_year"] - found["year"])["n"].sum() / marked.sum()
    if AREA_FOUND in releases:
        releases = releases.assign(area=ONLY_AREA)
    for area, own in releases.groupby("area"):
        waits = years - own["year"].to_numpy()[:, None]
        chances = shares.reindex(waits.ravel(), fill_value=0).to_numpy().reshape(waits.shape)
        expected = own["n"].to_numpy() @ (chances * searched(own, years))
        empty = ~np.isin(years, own["next_year"]) & (expected > 0)
        # With few animals, only a year in which none was marked either is suspect.
        idle = ~np.isin(years, own["year"]) & (expected > 1)
        run = np.cumsum(~empty)
        missed = np.bincount(run, expected * empty)[run]  # in each run of empty years
        if len(odd := years[empty & ((missed > _SURELY_SOME) | idle)]):
            places.append(listing(odd) + f" in {area}" * (area != ONLY_AREA))
    if places:
        ledger.doubts.append(
            f"no marked animal was found {at} {'; '.join(places[:5])}, where a search was "
            "assumed. List any that had none in `no_search`."
        )
