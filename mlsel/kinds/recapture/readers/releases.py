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

A loss on capture is not released again. An UNSAID release is not linked to any other.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted
from mlsel.tables import values
from mlsel.tables.extent import ONLY_AREA, read_areas
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Table
from mlsel.tables.unused import SPECIES, doubt_unused, question_leftovers
from mlsel.tables.variables import read_variable

from .options import MarkOptions

NEVER = UNSAID = -1
OPEN = limits.AGE_CLASSES
COLUMNS = (
    *("year", "area", "sex", "youngest", "oldest", "new"),
    *("next_year", "last_year", "unsearched", "n"),
)
FILL_IN = (
    "Fill it in, if need be with your best estimate, since to delete such rows biases survival"
)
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


def years_text(years: Iterable[Any]) -> str:
    return " ".join(map(str, sorted({int(year) for year in years})))


def searched(releases: pd.DataFrame, years: np.ndarray) -> np.ndarray:
    """(releases, years): whether each could have been found in each year."""
    codes, texts = pd.factorize(releases["unsearched"])
    skipped = np.array([np.isin(years, list(map(int, text.split()))) for text in texts])
    return ~skipped[codes] & (years <= releases["last_year"].to_numpy()[:, None])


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
    if areas:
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
) -> tuple[pd.DataFrame, Ledger]:
    """``used`` names the variables of the formulas that this table must give."""
    for name in {"sex", "age"} & set(used):
        table.need(name, ", which the study uses")
    covariates = [name for name in used if name not in ("sex", "age", "area", "year")]
    for name in set(covariates) & set(COLUMNS):
        raise InputError(f"A covariate cannot be called {name}. Rename it, here and in the table.")
    traits = traits.join(_read_covariates(table, options, found, covariates, "age" in used))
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
    )
    rows = rows[table.live[found.position] & (found.n > 0)]
    if len(rows) and found.last_year - rows["year"].min() > limits.YEARS:
        raise InputError(
            f"{table.grid.name} runs from {rows['year'].min()} to {found.last_year}, and the "
            f"limit is {limits.YEARS} years. Look for a mistyped one."
        )
    releases = tallied(_with_no_search(table, options, rows))
    again = int(releases["n"][releases["next_year"] != NEVER].sum())
    marked = int(releases["n"][releases["new"] != 0].sum())
    what = "release" if (releases["new"] == UNSAID).any() else "marked animal"
    finds = counted(again, "recovery", "recoveries") if dead else counted(again, "recapture")
    ledger = table.close(f"{counted(marked, what)} and {finds}", _in_words(releases, dead))
    if not again:
        raise InputError(
            f"{table.grid.name}: no animal was found again, so it says nothing of survival. Is it "
            "the right file?"
        )
    if dead and again == marked:
        raise InputError(
            f"{table.grid.name}: every animal in it was recovered. Add the numbers that were "
            "marked and never found, as rows with a blank year_found."
        )
    if dead and (releases["next_year"] <= releases["year"]).all():
        ledger.doubts.append(
            "every recovery came in the year of marking, so survival cannot be told from reporting."
        )
    _doubt_empty_years(ledger, releases, dead)
    _account_for_no_search(ledger, releases, dead)
    return releases, ledger


def _in_words(releases: pd.DataFrame, dead: bool) -> str:
    n, found, unlinked = releases["n"], releases["next_year"] != NEVER, releases["new"] == UNSAID
    first = releases["new"] != 0
    years = counted(releases["year"][first].nunique(), "year")
    marked = counted(int(n[first].sum()), "release" if unlinked.any() else "animal")
    return (
        f"{marked} {'of marked animals' if unlinked.any() else 'marked'} in {years}, of which "
        f"{n[first & found].sum():,} were {'found dead' if dead else 'seen alive again'}"
    )


def _account_for_no_search(ledger: Ledger, releases: pd.DataFrame, dead: bool) -> None:
    years = np.arange(releases["year"].min(), releases["last_year"].max() + 1)
    at_large = years >= releases["year"].to_numpy()[:, None] + (not dead)
    sought, area = searched(releases, years), releases["area"]
    some, skipped = (pd.DataFrame(at_large & own).groupby(area).any() for own in (sought, ~sought))
    if skipped.any(axis=None):
        where = "some areas in " * bool((some.any() & skipped.any()).any())
        ledger.notes.append(f"There was no search in {where}{listing(years[skipped.any()], 30)}.")
    if len(partly := years[(some & skipped).any()]):
        ledger.doubts.append(
            f"in {listing(partly)}, only some of an area's animals have a dot or NA, which was "
            "read as no search for them. If it means that they were not found, write 0."
        )


def _read_covariates(
    table: Table, options: MarkOptions, found: Found, names: Sequence[str], by_age: bool
) -> pd.DataFrame:
    """An animal that lacks one is refused: those that were never caught again lack them most."""
    describes = np.isin(np.arange(len(table.live)), found.position)
    read = {name: read_variable(table, name, name in options.categories or None) for name in names}
    for name in (*names, *["age"] * by_age):
        table.complain(name, describes & table.is_blank(name), f"no {name} at marking. {FILL_IN}")
    return pd.DataFrame(read, index=range(len(table.live)))


def _with_no_search(table: Table, options: MarkOptions, rows: pd.DataFrame) -> pd.DataFrame:
    """``rows`` has the positions in the table as its index."""
    name, asked = table.grid.name, options.no_search
    areas = {label_key(area): area for area in rows["area"].unique()}
    by_area = asked if isinstance(asked, dict) else dict.fromkeys(areas, asked)
    for area, years in by_area.items():
        if label_key(area) not in areas:
            raise InputError(
                f"{name} has no area {quoted(area)}, which `no_search` names. Choose from: "
                f"{listing(areas.values())}."
            )
        first, last = rows["year"].min(), rows["last_year"].max()
        for year in (year for year in years if not first <= year <= last):
            raise InputError(
                f"`no_search` lists {year}, but {name} runs from {first} to {last}. Correct it."
            )
        own = (rows["area"] == areas[label_key(area)]).to_numpy()
        if len(seen := rows[own & rows["next_year"].isin(years).to_numpy()]):
            raise InputError(
                f"{name}, row {table.grid.rows[seen.index[0]]}: an animal was found in "
                f"{seen['next_year'].iloc[0]}, which `no_search` lists. Correct one of them."
            )
        texts = rows["unsearched"]
        joined = {text: years_text([*text.split(), *years]) for text in texts.unique()}
        rows = rows.assign(unsearched=np.where(own, texts.map(joined), texts))
    return rows


def _doubt_empty_years(ledger: Ledger, releases: pd.DataFrame, dead: bool) -> None:
    """A year with no search, if it is taken for one with no luck, lowers every estimate."""
    years = np.arange(releases["year"].min() + (not dead), releases["last_year"].max() + 1)
    found, places = releases[releases["next_year"] != NEVER], []
    marked = releases.groupby("year")["n"].sum()
    # The share of releases that is found after each number of years.
    shares = found.groupby(found["next_year"] - found["year"])["n"].sum() / marked.sum()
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
            f"no marked animal was found in {'; '.join(places[:5])}, where a search was "
            "assumed. List any year that had none in `no_search`."
        )
