"""Ages, as written or from birth and death: each row's lowest and highest, as (rows, 2)."""

import re

import numpy as np

from mlsel.errors import quoted
from mlsel.tables import values
from mlsel.tables.dates import EPOCH, has_date, read_days
from mlsel.tables.table import Table


def read_ages(table: Table, last_class: int) -> np.ndarray:
    if unit := re.search(r"(?<![a-z])(months?|weeks?|days?)\b", table.described("age")):
        table.ledger.doubts.append(
            f"the ages under {quoted(table.header('age'))} were read as years, though it speaks "
            f"of {unit[1]}. Give them in years."
        )
    decimal = table.decimal(name for name in ("age", "n") if name in table)
    sexed = holds_sexes(table)

    def age(text: str) -> tuple[float, float]:
        return values.age(values.sex_and_age(text)[1] if sexed else text, decimal, last_class)

    return table.parse("age", age, (np.nan, np.nan))


def holds_sexes(table: Table) -> bool:
    """Whether the ages are labels such as "Female 3+", in place of a column of sexes."""
    if "sex" in table or "age" not in table:
        return False
    return any(values.sex_and_age(text)[0] for text in table.texts("age"))


def read_sexes(table: Table) -> np.ndarray:
    if holds_sexes(table):
        return table.parse("age", lambda text: values.sex_and_age(text)[0] or "U", missing="U")
    if "sex" in table:
        return table.parse("sex", values.sex, missing="U")
    return np.full(len(table.live), "U")


def ages_from_births(table: Table, year: np.ndarray) -> np.ndarray:
    """Whole years lived; or, where a birth has only its year, the survival year less that."""
    if all(re.fullmatch(r"[0-9]{4}(\.0)?", text) for text in table.texts("birth_date")):
        if "year" not in table and "date" not in table:
            table.need("year", ' or "death_date"')
        age = year - table.parse("birth_date", values.year)
        table.note("Each age is the survival year less the year of birth.")
    else:
        if not has_date(table, "date"):
            table.need("death_date")
        born, died = read_days(table, "birth_date", "date")
        age = np.where(np.isnan(born + died), np.nan, (_stamps(died) - _stamps(born)) // 10_000)
        table.note("Each age is the whole years from birth to death.")
    table.complain("birth_date", age < 0, "after the death. Correct one of them")
    return np.column_stack([age, age])


def _stamps(ordinals: np.ndarray) -> np.ndarray:
    """Numbers like 20010325, whose differences count birthdays exactly."""
    days = (np.nan_to_num(ordinals, nan=EPOCH) - EPOCH).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64), 12)
    return 10_000 * year + 100 * month + (days - months).astype(np.int64)
