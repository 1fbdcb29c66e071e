"""Natural survival that is known, by year and age."""

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing
from mlsel.formulas.predictions import crossed
from mlsel.tables import values
from mlsel.tables.dates import read_year
from mlsel.tables.extent import Extent
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Source, Table, header_score, read_grid

from .ages import read_ages, read_sexes

NAMES = ("year", "sex", "age", "survival")


def read_given_survival(
    source: Source, options: TableOptions, extent: Extent, classes: tuple[int, int]
) -> tuple[pd.DataFrame, Ledger]:
    """A row for every year, sex and age, in that order. A blank label stands for all."""
    table = Table(
        read_grid(source, options, header_score(NAMES, options), "survival"), options, NAMES
    )
    table.need("survival")
    table.refuse_lookalikes({"age": ("ages", "stage"), "year": ("yr", "date"), "sex": ("gender",)})
    table.set_aside_other_rows(NAMES[:3])
    size, (first, last), decimal = len(table.live), extent.years, table.decimal(["survival"])
    survival = table.parse("survival", lambda text: values.amount(text, decimal))
    remedy = "not between 0 and 1. For a natural hazard M, write exp(-M)"
    table.complain("survival", ~((survival > 0) & (survival < 1)), remedy)
    year = read_year(table) if "year" in table else np.full(size, np.nan)
    ages = read_ages(table, classes[1]) if "age" in table else np.full((size, 2), np.nan)
    sex = read_sexes(table)
    table.set_aside(
        (year < first) | (year >= last), f"outside the survival years {first} to {last - 1}"
    )
    table.leave_out((ages[:, 0] > classes[1]) | (ages[:, 1] < classes[0]), "of no age class")
    table.problems.raise_any()

    cells = crossed(year=range(first, last), sex=["F", "M"], age=range(classes[0], classes[1] + 1))
    given, times = np.zeros((2, len(cells)))
    for row in np.flatnonzero(table.live):
        covered = (np.isnan(year[row]) | (cells["year"] == year[row])) & cells["sex"].isin(
            list(sex[row].replace("U", "FM"))
        )
        covered &= ~((cells["age"] < ages[row, 0]) | (cells["age"] > ages[row, 1]))
        given[covered], times = survival[row], times + covered.to_numpy()
    if "M" not in set(sex[table.live]) and not times[cells["sex"] == "M"].any():
        table.note("It has only females, whose rates stand for any males too.")
        males, females = (cells["sex"] == code for code in "MF")
        given[males], times[males] = given[females], times[females]
    for faulty, fault in ((times == 0, "no rate"), (times > 1, "several rates")):
        if faulty.any():
            places = cells[faulty].drop_duplicates(["year", "age"]).itertuples()
            raise InputError(
                f"{table.grid.name} has {fault} for "
                f"{listing((f'age {at.age} in {at.year}' for at in places), 5)}. Give each one."
            )
    return cells.assign(survival=given), table.close("the given survival", "natural survival")
