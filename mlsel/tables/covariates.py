"""Covariates, or the effort spent on finding carcasses: by year, by area, or by both."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing

from . import values
from .dates import read_years
from .extent import Extent, read_areas
from .ledger import Ledger
from .options import TableOptions
from .table import Source, Table, header_score, read_grid
from .variables import read_variable


def read_covariates(
    source: Source,
    options: TableOptions,
    extent: Extent,
    variables: Sequence[str],
    role: str = "covariates",
) -> tuple[pd.DataFrame, Ledger]:
    """A row for every area and survival year."""
    names = ("year", "area", *variables)
    table = Table(read_grid(source, options, header_score(names, options), role), options, names)
    # A covariate called density comes before the population's own.
    variables = [name for name in variables if name != "density" or name in table]
    if "area" not in table:
        table.need("year", ' or "area"')
    table.refuse_lookalikes({"year": ("date", "yr"), "area": ("site", "region", "segment")})
    table.set_aside_other_rows(names[:2], extent.area_names)
    (first, last), keys = extent.years, {}
    if "year" in table:
        keys["year"] = read_years(table, None)
        table.set_aside(
            (keys["year"] < first) | (keys["year"] >= last),
            f"outside the survival years {first} to {last - 1}",
        )
    if "area" in table:
        keys["area"] = np.array(extent.area_names)[read_areas(table, extent.areas)]
    if role == "effort":
        table.need(role)
        decimal, remedy = table.decimal([role]), "Write 0 if there was no search, or it is unknown"
        rows = pd.DataFrame(
            keys | {role: table.parse(role, lambda text: values.amount(text, decimal))}
        )
        table.refuse_sentinels(role, rows[role].to_numpy(), np.zeros(len(rows)))
    else:
        remedy = "Fill it in: every model needs every value"
        rows = pd.DataFrame(keys | {name: read_variable(table, name, False) for name in variables})
    for name in rows:
        table.complain(
            name, table.is_blank(name), f"no {name}. {'Fill it in' if name in keys else remedy}"
        )

    table.problems.raise_any()
    repeated = (
        rows[table.live].duplicated(list(keys), keep=False).reindex(rows.index, fill_value=False)
    )
    table.complain(
        next(iter(keys)),
        repeated.to_numpy(),
        f"repeated. Keep one row for each {' and '.join(keys)}",
    )
    holds = "the search effort" if role == "effort" else counted(len(variables), "covariate")
    ledger = table.close(holds, f"{listing(variables)}, by {' and '.join(keys)}")

    cells = pd.MultiIndex.from_product(
        [list(extent.area_names), range(first, last)], names=["area", "year"]
    )
    filled = cells.to_frame(index=False).merge(
        rows[table.live].astype({"year": np.int64} if "year" in keys else {}), "left", list(keys)
    )
    if len(gaps := filled[filled.isna().any(axis=1)][list(keys)].drop_duplicates()):
        places = (" ".join(f"{key} {row[key]}" for key in keys) for _, row in gaps.iterrows())
        raise InputError(
            f"{table.grid.name} has no row for {listing(places, 6)}. Add one for each."
        )
    return filled, ledger
