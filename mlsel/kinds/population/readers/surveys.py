"""Several surveys of one year, and several parts of one area, to one count."""

from typing import Literal

import numpy as np
import pandas as pd

from mlsel.errors import listing
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.table import Table

Repeats = Literal["mean", "max", "sum"]
_CELL = ["survey", "measure", "area", "year"]


def combine_surveys(
    surveys: pd.DataFrame, table: Table, repeats: Repeats | None, areas: tuple[str, ...]
) -> pd.DataFrame:
    """Apply the rule for repeats within each part, then add up the parts that `recode` merged."""
    surveys = surveys.assign(variance=surveys["se"] ** 2).reset_index(drop=True)
    keys = [*_CELL, "part"]
    if repeats is None:
        _refuse_repeats(surveys[surveys.duplicated(keys, keep=False)], table, areas)
    if repeats == "max":
        parts = surveys.sort_values(["count", "se"]).drop_duplicates(keys, keep="last")
    else:
        grouped = surveys.groupby(keys)
        parts = grouped[["count", "variance"]].sum(min_count=1)
        if repeats == "mean":
            parts["count"] /= grouped.size()
            parts["variance"] /= grouped.size() ** 2
        parts = parts.assign(day=grouped["day"].mean()).reset_index()

    grouped = parts.groupby(_CELL)
    counts = grouped[["count", "variance"]].sum(min_count=1)
    counts["day"] = grouped["day"].mean().round().astype(np.int64)
    # A sum that lacks a part would look like a fall in numbers.
    whole = grouped.size() == grouped.size().groupby(["survey", "area"]).transform("max")
    if not whole.all():
        gaps = [f"{areas[area]} in {year:.0f}" for *_, area, year in whole.index[~whole]]
        table.ledger.notes.append(
            f"A merged area has no count unless all its parts do: {listing(dict.fromkeys(gaps))}."
        )
        kept = surveys.merge(counts[whole].reset_index()[_CELL])["position"]
        table.leave_out(
            ~np.isin(np.arange(len(table.live)), kept), "another part of its area was not counted"
        )
    counts = counts[whole].reset_index()
    counts = counts.assign(year=counts["year"].astype(np.int64), se=np.sqrt(counts["variance"]))
    return counts[["year", "area", "measure", "count", "se", "day", "survey"]]


def _refuse_repeats(repeated: pd.DataFrame, table: Table, areas: tuple[str, ...]) -> None:
    if repeated.empty:
        return
    rows = repeated.assign(row=table.grid.rows[repeated["position"]]).drop_duplicates(
        ["year", "area", "row"]
    )
    shown = rows.groupby(["year", "area"])["row"].agg(list).reset_index()
    places = [
        f"area {areas[area]} in {year:.0f} (row {listing(found, 4)})"
        for year, area, found in shown.to_numpy()
    ]
    rules = '"mean", "max" or "sum"'
    raise Question(
        f"{table.grid.name} has repeated counts for {listing(places, 5)}. Choose a rule, "
        f"repeats = {rules}: the sum for parts of one survey, such as sexes or sites, and the mean "
        "for repeats of a whole one. The largest count runs high in years with more surveys. With "
        "[process], surveys of different seasons or methods can be named in a column `survey`.",
        [Choice({"repeats": UNDECIDED}, f"{rules}, for the counts of {listing(places, 2)}")],
    )
