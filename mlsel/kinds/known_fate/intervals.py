"""Tables that name each interval: a row for each animal in it, tallies, or encounter histories.

Each reader gives rows as those of ``follow_up`` do.
"""

import re

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, quoted
from mlsel.tables import shapes, values
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.dates import read_year
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table

from .animals import (
    DEAD,
    MISSING,
    fate_column,
    number_animals,
    read_fate,
    read_tally,
    refuse_overlaps,
    require,
)
from .clock import by_own_year, question_restarts, years_passed

HISTORY = re.compile("(00|10|11)+")
PAIRS = "Write a pair for each interval: 10 lived, 11 died, 00 not followed"
_CELL = ("year", "month", "interval", "area", "sex")
_EXCEL_DIGITS = 15


def _read_times(table: Table) -> dict[str, np.ndarray]:
    if "interval" in table:
        interval = table.parse("interval", lambda text: values.whole_number(text, "."))
        if (passed := years_passed(table, "interval", interval)) is not None:
            table.complain("interval", interval == 0, "not a year's interval. Number them from 1")
            interval = interval + passed
        elif "year" in table:
            question_restarts(table, "interval", interval, interval)
            raise Question(
                f'{table.grid.name} has both "interval" and "year". Choose the time by adding the '
                "other to `ignore`. If the intervals start again in each year, give "
                "`intervals_per_year`.",
                [
                    Choice(
                        {"ignore": [table.header("year")]}, "the time is the interval or the year"
                    )
                ],
            )
        times = {"interval": interval}
    else:
        if "year" not in table:
            table.need("interval", ', "year", "entry" or "duration"')
        times = {"year": read_year(table)}
        if "month" in table:
            times["month"] = table.parse("month", values.month)
    require(table, *times)
    return times


def _steps(table: Table, **columns: np.ndarray) -> pd.DataFrame:
    table.problems.raise_any()
    rows = pd.DataFrame({"position": np.arange(len(table.live)), **columns})
    rows = rows[table.live].astype(np.int64)
    return by_own_year(table, rows) if "interval" in rows and "year" in table else rows


def from_intervals(table: Table) -> pd.DataFrame:
    _refuse_numbers_of_deaths(table)
    _refuse_durations(table)
    fate, times = read_fate(table), _read_times(table)
    blank = f"{quoted(table.header(fate_column(table)))} is blank or missing"
    table.leave_out(np.isnan(fate) | (fate == MISSING), f"not located in that interval ({blank})")
    step = times["year"] * 12 + times["month"] if "month" in times else next(iter(times.values()))
    refuse_overlaps(table, step, step, fate == DEAD)
    steps = _steps(table, **times, died=fate == DEAD)
    if "animal" not in table and "n" not in table and "interval" in steps:
        _doubt_durations(table, steps)
    return steps


def _refuse_numbers_of_deaths(table: Table) -> None:
    """Beside a number at risk, a 1 under `died` is one death, and not the fate of them all."""
    name = fate_column(table)
    written = table.column(name).map(label_key, object)[table.live]
    if "animal" in table or not any(text.isdecimal() and int(text) for text in set(written)):
        return
    several = any(text.isdecimal() and int(text) > 1 for text in set(written))
    if "n" in table:
        died = table.column(name).map(lambda text: label_key(text) != "0", bool) & table.live
        keys = {key: table.column(key).codes for key in _CELL if key in table}
        cells = pd.DataFrame(keys or {"": 0 * died})
        # Tallies of fates have rows of survivors beside those of the dead, which are the fewer.
        sizes, alone = read_tally(table, "n"), ~cells[table.live].duplicated(keep=False)
        crowded = np.nanmedian(np.append(sizes[died], 1)) > 1 and (
            alone[died[table.live]].all()
            or shapes.one_row_each(table, _CELL)
            or (several and "0" in set(written))
        )
        headers = [table.header("n")] * bool(crowded)
    else:
        spare = shapes.spare_numbers(table) if shapes.one_row_each(table, _CELL) else {}
        headers = [header for header, numbers in spare.items() if np.median(numbers) > 1]
    if not headers:
        return
    at_risk, deaths = UNDECIDED if headers[1:] else headers[0], table.header(name)
    remedy = f"columns = {{ at_risk = {quoted(at_risk)}, deaths = {quoted(deaths)} }}"
    if name in table.options.recode:
        if several:
            table.ledger.doubts.append(
                f"each row was read as animals that share one fate. If {quoted(deaths)} counts "
                f"deaths, replace its `recode` with {remedy}."
            )
        return
    codes = {text: UNDECIDED for text in sorted(set(written)) if text.isdecimal()}
    codes |= {"0": "alive", "1": "dead"} if name == "died" and not several else {}
    pairs = ", ".join(f"{quoted(code)} = {quoted(fate)}" for code, fate in codes.items())
    raise Question(
        f"{table.grid.name} has one row for each interval, so {quoted(deaths)} seems to count the "
        f"deaths among the number at risk in {' or '.join(map(quoted, headers))}. If so, add "
        f"{remedy}. If all of a row's animals share one fate, add recode = "
        f"{{ {name} = {{ {pairs} }} }}.",
        [
            Choice(
                {"columns": {"at_risk": at_risk, "deaths": deaths}},
                f"each row seems to be an interval, with a number at risk in {listing(headers)}",
            )
        ],
    )


def _refuse_durations(table: Table) -> None:
    if "interval" not in table or "animal" not in table or len(table.texts("interval")) < 2:
        return
    animals = number_animals(table)[table.live]
    if len(animals) > 2 and len(np.unique(animals)) == len(animals):
        header = table.header("interval")
        raise Question(
            f"{table.grid.name}: no animal has a second row, so {quoted(header)} seems to be how "
            f"long each was followed. If so, name it as columns = {{ duration = {quoted(header)} "
            "}, and not as the interval. If each was followed for that one interval alone, add "
            f"ignore = [{quoted(table.header('animal'))}].",
            [Choice({"columns": {"duration": header}}, "no animal has a second row")],
        )


def _doubt_durations(table: Table, steps: pd.DataFrame) -> None:
    if steps["interval"].nunique() > 5 and steps["died"].mean() > 0.3:
        header = quoted(table.header("interval"))
        table.ledger.doubts.append(
            f"{steps['died'].mean():.0%} of its rows are deaths. If {header} is how long each "
            f"animal was followed, name it as columns = {{ duration = {header} }}."
        )


def from_tallies(table: Table) -> pd.DataFrame:
    """A row stands for those of its number at risk that lived, and for those that died."""
    if "deaths" not in table and "died" in table:
        table.assign("deaths", table.position["died"])
    if "at_risk" not in table and "n" in table:
        table.assign("at_risk", table.position["n"])
    table.release("n")
    table.need("at_risk", ", though it has deaths")
    table.need("deaths", ", though it has a number at risk")
    times = _read_times(table)
    at_risk, deaths = read_tally(table, "at_risk"), read_tally(table, "deaths")
    table.weigh(at_risk, "animal-intervals")
    table.refuse_sentinels("at_risk", at_risk, np.zeros(len(at_risk)))
    table.complain("deaths", deaths > at_risk, "more than were at risk. Correct one of them")
    table.leave_out(~(at_risk > 0) & ~(deaths > 0), "no animal at risk")
    for name in ("at_risk", "deaths"):
        table.complain(name, table.is_blank(name), "blank. Write the number of animals, or 0")
    return _steps(table, **times, at_risk=at_risk, died=deaths)


def from_histories(table: Table) -> pd.DataFrame:
    require(table, "ch")
    column, lengths = table.recoded("ch"), [len(text) for text in table.texts("ch")]
    size = max(lengths, default=0) + max(lengths, default=0) % 2

    def check(text: str) -> bool:
        if re.fullmatch("[01]+", text) and len(text) < size:
            raise values.BadValue(
                f"shorter than {size} digits. A spreadsheet drops the zeros at the start: format "
                "the column as text, and put them back"
            )
        if not HISTORY.fullmatch(text):
            raise values.BadValue(f"not a known-fate history. {PAIRS}")
        return True

    table.parse("ch", check, missing=False)
    table.problems.raise_any()
    if not size:
        raise InputError(f"{table.grid.name} holds no history. {PAIRS}.")
    digits = np.array([[*text.ljust(size)[:size]] for text in column.texts])[column.codes] == "1"
    digits &= table.live[:, None]
    followed, died = digits[:, ::2], digits[:, 1::2]
    if size > _EXCEL_DIGITS and table.grid.typed and not digits[:, _EXCEL_DIGITS:].any():
        table.ledger.doubts.append(
            f"every history ends in zeros from digit {_EXCEL_DIGITS + 1}. If they were stored as "
            "numbers, a spreadsheet has lost those digits."
        )
    after_death = (followed & (np.cumsum(died, axis=1) > died)).any(axis=1)
    table.complain("ch", after_death, "followed after its death. Write 00 for those intervals")
    table.leave_out(~followed.any(axis=1), "followed for no interval")
    first, last = followed.argmax(axis=1), followed.shape[1] - 1 - followed[:, ::-1].argmax(axis=1)
    refuse_overlaps(table, first * 1.0, last * 1.0, died.any(axis=1))
    table.problems.raise_any()
    position, interval = np.nonzero(followed)
    return pd.DataFrame({"position": position, "interval": interval + 1, "died": died[followed]})
