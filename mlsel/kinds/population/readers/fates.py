"""Known fates, in any of their shapes, placed in a population's years, areas and age classes."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from mlsel.errors import InputError, counted, listing
from mlsel.kinds.known_fate.animals import number_animals
from mlsel.kinds.known_fate.clock import WITHIN, first_month, in_survival_years
from mlsel.kinds.known_fate.fates import FateOptions, is_inp, open_fates, read_steps
from mlsel.kinds.known_fate.nests import from_nests
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.extent import Extent, read_areas
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.options import NamedOptions
from mlsel.tables.table import Source, Table

from .ages import holds_sexes, read_ages, read_sexes
from .causes import read_cause

_CLASSES = ["youngest", "oldest"]


class FateKeys(FateOptions, NamedOptions):
    """With `intervals_per_year`, `first_year` places numbered intervals in the study's years."""

    beyond_reading = ("includes_removals",)

    first_year: Annotated[int, Field(ge=0, le=9999)] | None = None
    includes_removals: bool | None = None  # whether its dead include the hunted

    @property
    def restarts(self) -> bool:
        return super().restarts and self.first_year is None


def read_aged_fates(
    source: Source,
    keys: FateKeys,
    extent: Extent,
    classes: tuple[int, int],
    caused: bool = False,
    seasonal: bool = False,
) -> tuple[pd.DataFrame, Ledger]:
    """``at_risk`` and ``deaths`` by year, area, sex and classes ``youngest`` to ``oldest``.

    They count intervals, of which a year has ``per_year``. If ``caused``, any column of causes
    parts them too. If ``seasonal``, so does their place ``within`` the year, from 0.
    """
    aged = not is_inp(source) or "age" in map(label_key, keys.covariates)
    table, follow = open_fates(
        source, keys.model_copy(update={"areas": extent.areas}), ["age"] * aged, ["cause"]
    )
    table.release(*["cause"] * (not caused))
    if follow is from_nests:
        raise InputError(
            f"{table.grid.name} holds nests, whose survival is not that of an age class. Give it "
            'a study of its own, with likelihood = "known_fate".'
        )
    table.refuse_lookalikes({"age": ("ages", "stage", "class"), "sex": ("gender",)})
    area = read_areas(table, extent.areas)
    sex = read_sexes(table)
    steps = _in_years(table, read_steps(table, follow), keys, extent)
    steps[_CLASSES] = _ages(table, steps, classes)
    steps = steps.assign(area=area[steps["position"]], sex=sex[steps["position"]])
    if "cause" in table:
        steps["cause"] = np.where(steps["deaths"] > 0, read_cause(table)[steps["position"]], "")
    steps = steps[table.live[steps["position"]]]

    first, last = extent.years
    for reason, lost in {
        "no area": steps["area"] < 0,
        f"{OUTSIDE} survival years {first} to {last - 1}": ~steps["year"].between(first, last - 1),
        f"may be younger than {classes[0]}": steps["youngest"] < classes[0],
    }.items():
        if (lost := lost.loc[steps.index]).any():  # a row may lose only some of its intervals
            table.note(f"Left out, as {reason}: {_holds(steps[lost])}.")
            at_risk = steps["at_risk"].groupby(steps["position"]).transform("sum")
            shares = np.bincount(steps["position"], lost * steps["at_risk"] / at_risk, len(area))
            table.lose(table.animals * shares, reason)
            steps = steps[~lost]
            table.leave_out(np.bincount(steps["position"], minlength=len(area)) == 0, reason)
    ledger = table.close(_holds(steps), f"animals that were followed, with {_holds(steps)}")
    if "sex" not in table and not holds_sexes(table):
        ledger.notes.append("It has no sex column, so every animal is of unknown sex.")
    steps[_CLASSES] = steps[_CLASSES].clip(upper=classes[1]).astype(np.int64)
    cells = ["year", "area", "sex", *_CLASSES, "per_year"] + ["cause"] * ("cause" in table)
    cells += [WITHIN] * (seasonal and WITHIN in steps)
    tallies = steps.groupby(cells, as_index=False)[["at_risk", "deaths"]].sum()
    return tallies.assign(area=np.array(extent.area_names)[tallies["area"]]), ledger


def _holds(steps: pd.DataFrame) -> str:
    years = round((steps["at_risk"] / steps["per_year"]).sum())
    return f"{counted(int(steps['deaths'].sum()), 'death')} in {counted(years, 'animal-year')}"


def _in_years(table: Table, steps: pd.DataFrame, keys: FateKeys, extent: Extent) -> pd.DataFrame:
    """With each interval's survival ``year``, its place ``within`` that, and the ``per_year``."""
    if WITHIN in steps:
        return steps.assign(per_year=keys.intervals_per_year, within=steps[WITHIN] - 1)
    if "interval" in steps:
        if keys.first_year is None or keys.intervals_per_year is None:
            examples = {"first_year": extent.years[0], "intervals_per_year": 12}
            lacking = {key: own for key, own in examples.items() if getattr(keys, key) is None}
            why = "the year that interval 1 begins, and how many make a year"
            raise Question(
                f"{table.grid.name} numbers its intervals, and does not date them. mlsel needs "
                f"{why}. Add {' and '.join(f'{key} = {own}' for key, own in lacking.items())}, or "
                "the like, under [fates].",
                [Choice(dict.fromkeys(lacking, UNDECIDED), why)],
            )
        year, within = divmod(steps["interval"] - 1, keys.intervals_per_year)
        return steps.assign(
            year=keys.first_year + year, within=within, per_year=keys.intervals_per_year
        )
    if keys.first_year is not None or keys.intervals_per_year is not None:
        raise InputError(
            f"{table.grid.name} has years of its own. Remove `first_year` and `intervals_per_year`."
        )
    if "month" not in steps:
        return steps.assign(per_year=1)
    if not (census := keys.year_starts or extent.year_starts):
        table.ledger.doubts.append(
            "its months were placed in calendar years, as if the census were on 1 January. Give "
            'the census day under [population], as year_starts = "05-01".'
        )
    within = (steps["month"] - first_month(census)) % 12
    return in_survival_years(steps, census).assign(per_year=12, within=within)


def _ages(table: Table, steps: pd.DataFrame, classes: tuple[int, int]) -> np.ndarray:
    """(steps, 2). A row's age is that of its first year, and advances from there."""
    size = len(table.live)
    given = read_ages(table, classes[1]) if "age" in table else np.full((size, 2), np.nan)
    rows = pd.DataFrame(given, columns=_CLASSES).assign(
        animal=number_animals(table), year=steps.groupby("position")["year"].min()
    )
    table.problems.raise_any()
    rows = rows[table.live].dropna(subset="year").sort_values("year", kind="stable")
    aged = rows.dropna()
    kinds = aged.groupby("animal").nunique()
    if (kinds["year"] > 1).any() and (kinds[_CLASSES] == 1).all(axis=None):
        table.note("No animal's age changes between its rows, so each is its age when first seen.")
        aged = aged.drop_duplicates("animal")
    _doubt_standing_still(table, aged, classes[1])

    # As ages in year 0, which stay the same through an animal's life.
    base = aged[_CLASSES].sub(aged["year"], axis=0).reindex(rows.index)
    base = base.fillna(base.groupby(rows["animal"]).transform("first"))
    if (unknown := base["youngest"].isna()).any():
        entered = rows.groupby("animal")["year"].transform("min")
        base = base.fillna({"youngest": classes[0] - entered, "oldest": np.inf})
        (table.ledger.doubts if unknown.mean() > 0.5 else table.ledger.notes).append(
            f"the animals of {counted(int(unknown.sum()), 'row')} have no age, and were taken for "
            'a random sample of all ages. If they were adults, give a range, such as "3+".'
        )
    return base.reindex(steps["position"]).to_numpy() + steps[["year"]].to_numpy()


def _doubt_standing_still(table: Table, aged: pd.DataFrame, last_class: int) -> None:
    exact = aged[(aged["youngest"] == aged["oldest"]) & (aged["oldest"] < last_class)]
    born = exact["year"] - exact["youngest"]
    odd = (born - born.groupby(exact["animal"]).transform("first")).abs() > 1
    if odd.any():
        table.ledger.doubts.append(
            f"the age in row {listing(table.grid.rows[np.sort(exact.index[odd])], 5)} does not "
            "follow from the animal's first, and was used as written. Check it."
        )
