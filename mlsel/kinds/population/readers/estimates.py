"""Results from elsewhere, each with its standard error."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing, quoted
from mlsel.tables import values
from mlsel.tables.dates import days_on, has_date, is_dated
from mlsel.tables.extent import Extent, read_areas
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.options import Label
from mlsel.tables.table import Source, Table, header_score, read_grid

from .births import UNKNOWN
from .classes import ClassOptions
from .precision import FORMS, read_precision
from .series import series_name
from .survey_days import (
    census_day,
    from_the_census,
    read_survey_times,
    within_years,
    without_idle_columns,
)

SURVIVAL, FECUNDITY, ABUNDANCE, GROWTH, HARVEST, RATIO = QUANTITIES = (
    *("survival", "fecundity", "abundance"),
    *("growth", "harvest", "ratio"),
)
SHARES, OF_A_DAY = (SURVIVAL, HARVEST), (ABUNDANCE, RATIO)
NAMES = ("quantity", "estimate", *FORMS, "n", "year", "date", "month", "day", "area")
NAMES += ("sex", "ages", "of", "to")
_MOST_GROWTH, _LEAST_GROWTH = 5.0, 0.2
_MOST_RATIO = 5  # beyond which one was probably meant for each 100


class EstimateKeys(ClassOptions):
    """Its `classes` are no columns. They are what `of` and `to` name."""

    beyond_reading = ("includes_removals",)

    includes_removals: bool | None = None  # whether its survival counts the hunted as dead
    quantity: Label | None = None  # this and the next two are for rows that give none
    of: Label | None = None
    to: Label | None = None


def _labels(table: Table, name: str, allowed: list[str], default: str | None) -> np.ndarray:
    """Each row's position among those allowed, or -1."""
    remedy, keys = (
        f"not one of {listing(map(quoted, allowed)) or 'the `classes`'}",
        [*map(label_key, allowed)],
    )
    if default and label_key(default) not in keys:
        raise InputError(f"{table.grid.name}: {name} = {quoted(default)} is {remedy}. Correct it.")
    usual = keys.index(label_key(default)) if default else -1
    if name not in table:
        return np.full(len(table.live), usual)
    found = table.labels(name, allowed, f"{remedy}. Correct it, or `recode` it")
    return np.where(found < 0, usual, found)


def _read_classes(
    table: Table, keys: EstimateKeys, is_ratio: np.ndarray, classes: tuple[int, int]
) -> dict[str, np.ndarray]:
    """Unknown ages are UNKNOWN. A ratio has its second class too."""
    size, unknown = len(table.live), (UNKNOWN, UNKNOWN)
    sex, ages = np.full(size, "U"), np.full((size, 2), UNKNOWN)
    if "sex" in table:
        both = ("both", "all")
        sex = table.parse("sex", lambda t: "U" if t.casefold() in both else values.sex(t), "U")
    if "ages" in table:
        ages = table.parse("ages", lambda text: values.age(text, ".", classes[1]), unknown)
        outside = (ages[:, 0] > classes[1]) | ((ages[:, 1] < classes[0]) & (ages[:, 0] >= 0))
        table.complain("ages", outside, "outside the age classes. Widen `ages` under [population]")
    named = [*keys.classes.values(), None]
    sexes = np.array([(own and own.sex) or "U" for own in named])
    spans = np.array([(own and own.ages) or unknown for own in named])
    of, to = (_labels(table, name, [*keys.classes], getattr(keys, name)) for name in ("of", "to"))
    table.complain(
        "quantity" if "quantity" in table else "estimate",
        is_ratio & ((of < 0) | (to < 0) | (of == to)),
        "a ratio needs two classes. Define them, as classes = { calves = { ages = [0, 0] }, cows = "
        '{ sex = "F", ages = [1, 20] } }, and name them as `of` and `to`, in keys or in columns',
    )
    sex, ages = np.where(is_ratio, sexes[of], sex), np.where(is_ratio[:, None], spans[of], ages)
    to = np.where(is_ratio, to, -1)
    cells = {"sex": sex, "youngest": ages[:, 0], "oldest": ages[:, 1]}
    cells |= {"to_sex": sexes[to], "to_youngest": spans[to, 0], "to_oldest": spans[to, 1]}
    return {
        name: own if name.endswith("sex") else np.where(own < 0, UNKNOWN, own.clip(*classes))
        for name, own in cells.items()
    }


def _read_numbers(table: Table, quantity: np.ndarray) -> pd.DataFrame:
    decimal = table.decimal(name for name in ("estimate", *FORMS) if name in table)
    estimate = table.parse("estimate", lambda text: values.amount(text, decimal))
    table.refuse_sentinels("estimate", estimate, quantity)
    share, growth = np.isin(quantity, SHARES), quantity == GROWTH
    table.complain("estimate", share & (estimate > 1), "over 1. Write 85% as 0.85")
    if (ratios := estimate[table.live & (quantity == RATIO)]).size and ratios.min() > _MOST_RATIO:
        table.doubt(f"its ratios are all over {_MOST_RATIO}. Write 55 calves to 100 cows as 0.55.")
    odd = growth & ((estimate < _LEAST_GROWTH) | (estimate > _MOST_GROWTH))
    table.complain("estimate", odd, "not a growth rate. Write a rise of 5% as 1.05")
    se, none = np.full(len(estimate), np.nan), np.zeros(len(estimate), dtype=bool)
    for forms in (["lower", "upper"], ["variance"], ["cv"], ["se"]):  # each row takes the last
        if all(form in table for form in forms):
            given = read_precision(table, "estimate", estimate, none, decimal, forms)
            se = np.where(np.isnan(given), se, given)
    if "lower" in table and "upper" in table:
        lower, upper = (
            table.parse(n, lambda t: values.number(t, decimal)) for n in ("lower", "upper")
        )
        wrong = (lower > estimate) | (upper < estimate)
        table.complain("lower", wrong, "a limit on the wrong side of its estimate. Correct it")
    n = table.parse("n", lambda t: values.amount(t, decimal)) if "n" in table else se * np.nan
    return pd.DataFrame({"estimate": estimate, "se": se, "n": n})


def _effective_sizes(table: Table, rows: pd.DataFrame) -> pd.Series:
    """The animals whose binomial or Poisson sample would give each standard error.

    An estimate of 0 or 1 with no error means only that none of a few animals did otherwise.
    """
    estimate, se, quantity = rows["estimate"], rows["se"], rows["quantity"]
    share, tallied = quantity.isin(SHARES), ~quantity.isin([ABUNDANCE, GROWTH])
    variance = estimate * (1 - estimate * share)
    sizes = (variance / se**2).where((se > 0) & (variance > 0))
    at_an_edge = tallied & (variance == 0)
    sizes = sizes.fillna(rows["n"].where((rows["n"] > 0) & (at_an_edge | (share & se.isna()))))
    usual = sizes.where(rows["year"] != UNKNOWN).groupby(quantity).transform("median")
    guessed = at_an_edge & sizes.isna() & usual.notna()
    for name, some in rows[guessed].groupby("quantity"):
        table.doubt(
            f"its {name} of {listing(f'{x:g}' for x in some['estimate'].unique())} in row "
            f"{listing(table.grid.rows[some.index], 6)} is not exact. Each was taken to come from "
            f"{usual[some.index[0]]:.0f} animals, as the other rows' errors imply. Give the true "
            "numbers in a column n."
        )
    sizes = sizes.mask(guessed, usual)
    lacking = sizes.isna().where(tallied, ~((se > 0) & (estimate > 0)))
    table.complain(
        "estimate",
        np.isin(range(len(table.live)), rows.index[lacking.astype(bool)]),
        "it has no error, or is 0. Give `se`, `cv`, or `lower` and `upper`; or for a share or a "
        "rate of 0, the number of animals as `n`",
    )
    return sizes.where(tallied)


def _in_time(table: Table, extent: Extent, rows: pd.DataFrame) -> pd.DataFrame:
    """A rate is of a survival year, which a date or `on` does not move."""
    of_a_day = rows["quantity"].isin(OF_A_DAY).to_numpy()
    if "year" not in table and not has_date(table, "date"):
        return rows.assign(year=np.nan, day=0)
    times = read_survey_times(table, extent)
    dated = times["ordinal"].notna().to_numpy()
    written = (
        table.parse("year", lambda t: values.year(t, table.options.split_year))
        if "year" in table and dated.any()
        else times["year"].mask(dated).to_numpy()
    )
    if (starts := census_day(table, extent)) and is_dated(table, starts):
        before = times["ordinal"] < days_on(times["year"].to_numpy(), starts)
        written = np.where(np.isnan(written), times["year"] - before, written)
    times["year"] = np.where(of_a_day & dated, times["year"], written)
    times["ordinal"] = times["ordinal"].where(of_a_day)
    times["survey"] = rows["quantity"]
    return from_the_census(table, extent, rows.assign(**times)).drop(columns="survey")


def read_estimates(
    source: Source, keys: EstimateKeys, extent: Extent, classes: tuple[int, int]
) -> tuple[pd.DataFrame, Ledger]:
    """A row for each, with its effective ``size``. One with no year is of the mean over years."""
    table = Table(read_grid(source, keys, header_score(NAMES, keys), "estimates"), keys, NAMES)
    table.need("estimate")
    if not keys.quantity:
        table.need("quantity", f" ({listing(QUANTITIES)}), and the study gives no `quantity`")
    table.refuse_lookalikes(
        {"ages": ("age", "stage"), "year": ("yr", "season"), "se": ("sd", "stderr")}
    )
    table.set_aside_other_rows(("quantity", "year", "date", "area"), extent.area_names)
    table.leave_out(table.is_blank("estimate"), "no estimate")
    number = _labels(table, "quantity", [*QUANTITIES], keys.quantity)
    if "quantity" in table and not keys.quantity:
        table.complain("quantity", table.is_blank("quantity"), "blank. Fill it in")
    table.problems.raise_any()
    quantity = np.array(QUANTITIES)[number]
    rows = _read_numbers(table, quantity).assign(quantity=quantity)
    rows = rows.assign(**_read_classes(table, keys, quantity == RATIO, classes))
    rows["area"] = read_areas(table, extent.areas) if "area" in table else UNKNOWN
    if "sex" in table:
        fathers = (quantity == FECUNDITY) & (rows["sex"] == "M").to_numpy()
        table.complain("sex", fathers, "fecundity is the young of both sexes for each female")
    rows = _in_time(table, extent, rows)
    table.problems.raise_any()
    first, last = extent.years
    within = np.where(
        np.isin(quantity, OF_A_DAY),
        within_years(rows, extent),
        rows["year"].between(first, last - 1),
    )
    table.leave_out(~within & rows["year"].notna().to_numpy(), f"{OUTSIDE} years {first} to {last}")
    rows = rows[table.live].fillna({"year": UNKNOWN})
    rows["size"] = _effective_sizes(table, rows)
    _refuse_ambiguities(table, extent, rows)
    kinds = rows["quantity"].value_counts(sort=False)
    said = listing(f"{count} of {name}" for name, count in kinds.items())
    if count := int((rows["year"] == UNKNOWN).sum()):
        table.note(f"{counted(count, 'estimate')} with no year bear on the mean of all years.")
    ledger = table.close(counted(len(rows), "estimate"), f"estimates from elsewhere: {said}")
    whole = ["year", "youngest", "oldest", "to_youngest", "to_oldest"]
    rows = _in_each_area(rows.drop(columns="n"), extent.area_names)
    return without_idle_columns(rows.astype(dict.fromkeys(whole, np.int64))), ledger


def _refuse_ambiguities(table: Table, extent: Extent, rows: pd.DataFrame) -> None:
    def complain(faulty: pd.Series, message: str) -> None:
        table.complain("estimate", np.isin(range(len(table.live)), rows.index[faulty]), message)

    sizes = rows["quantity"] == ABUNDANCE
    complain(
        sizes & (rows["area"] < 0) & (len(extent.area_names) > 1),
        "an abundance with no area. Give each area's own",
    )
    complain(
        sizes & rows.duplicated(["quantity", "area", "year", "sex", "youngest", "oldest"]),
        "a second abundance of the same animals and year. Give it in another [[estimates]]",
    )


def _in_each_area(rows: pd.DataFrame, areas: tuple[str, ...]) -> pd.DataFrame:
    """A row with no area speaks of them all, and its information is shared among them."""
    shared = rows[rows["area"] < 0]
    shared = shared.assign(size=shared["size"] / len(areas), se=shared["se"] * len(areas) ** 0.5)
    rows = pd.concat([rows[rows["area"] >= 0], *(shared.assign(area=i) for i in range(len(areas)))])
    return rows.assign(area=np.array(areas)[rows["area"].astype(int)]).sort_index(kind="stable")


def label_of(name: str | None, number: int) -> str:
    """Of the series of a table's abundances."""
    return name or "estimates" + f" {number + 1}" * bool(number)


def with_counts_apart(
    tables: Mapping[str, tuple[pd.DataFrame, Ledger]],
    labels: Mapping[str, str],
    ages: tuple[int, int],
) -> tuple[dict[str, tuple[pd.DataFrame, Ledger]], tuple[pd.DataFrame, Ledger] | None]:
    """The tables less each year's abundance; and those rows as counts, a survey for each table."""
    rest, parts = {}, []
    for name, label in labels.items():
        rows, ledger = tables[name]
        counts = rows[(rows["quantity"] == ABUNDANCE) & (rows["year"] != UNKNOWN)]
        rest[name] = rows.drop(index=counts.index).reset_index(drop=True), ledger
        covered = counts[["sex", "youngest", "oldest"]].itertuples(index=False)
        measure = [
            series_name(sex, np.array(span if span[0] >= 0 else ages), ages)
            for sex, *span in covered
        ]
        counts = counts.assign(
            measure=measure, count=counts["estimate"], survey=label, day=counts.get("day", 0)
        )
        parts.append(counts[["year", "area", "measure", "count", "se", "day", "survey"]])
    if not (count := sum(map(len, parts))):
        return rest, None
    holds = f"{counted(count, 'estimate')} of abundance, as counts"
    ledger = Ledger(source="the estimates of abundance", rows=count, used=count, holds=holds)
    return rest, (without_idle_columns(pd.concat(part for part in parts if len(part))), ledger)
