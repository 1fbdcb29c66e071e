"""Tables with a row for each spell in which an animal was followed.

Each reader gives a row for each of a table row's intervals, with its ``position`` in the table,
the time, and ``died``.
"""

from collections.abc import Callable
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from mlsel import limits
from mlsel.errors import InputError, counted, quoted
from mlsel.tables import values
from mlsel.tables.dates import EPOCH, has_date, is_undated, read_days
from mlsel.tables.options import Label
from mlsel.tables.table import Table

from .animals import (
    ALIVE,
    DEAD,
    FILL_IN,
    MISSING,
    each_interval,
    read_fate,
    refuse_overlaps,
    require,
    require_fates,
)
from .clock import MID_MONTH, Clock, by_own_year, question_restarts, years_passed

_FINE_ENOUGH = 10  # intervals in a typical spell, at which rounding matters little
Months = Annotated[int, Field(ge=1, le=9999)]


class FollowUp(Clock):
    """The rules for animals with dates."""

    entry_month: Literal["nearest", "same", "next"] = "nearest"
    presume_dead_within: Months | None = None
    disappeared: Literal["censor", "delete"] = "censor"
    max_months: Months | None = None
    last_day: Label | None = None  # the exit of those that have none, and are alive


def _months_and_days(ordinals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    days = (np.nan_to_num(ordinals, nan=EPOCH) - EPOCH).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    return months.astype(np.int64) + 12 * 1970, (days - months).astype(np.int64) + 1


def _exits_of_the_living(
    table: Table, name: str, blank: np.ndarray, fate: np.ndarray, read: Callable[[str], float]
) -> float:
    """The study's last day. An animal with neither an exit nor a fate is set to be alive."""
    rules = table.options
    assert isinstance(rules, FollowUp)
    fate[blank & np.isnan(fate)] = ALIVE
    require_fates(table, fate)
    table.complain(
        name,
        blank & (fate != ALIVE),
        "no exit. Keep the row: give the day on which it was last known alive or, for a death, "
        "midway from that to the day on which it was found",
    )
    if rules.last_day is None:
        table.complain(
            name,
            blank & (fate == ALIVE),
            "no exit, for an animal that is alive. Keep the row, or survival will be too low. Give "
            'the last day on which all such were known to be alive, as last_day = "..."',
            "last_day",
        )
        return np.nan
    try:
        last = read(rules.last_day)
    except values.BadValue as fault:
        raise InputError(f"last_day = {quoted(rules.last_day)}: {fault}.") from None
    if count := (blank & table.live).sum():
        table.note(f"Alive with no exit, and followed to the last day: {count:,}.")
    return last


def from_dates(table: Table, rules: FollowUp) -> pd.DataFrame:
    """Months. That of a death always counts; that of another exit, if over half was lived."""
    fate = read_fate(table)
    for name in ("entry", "exit"):
        if not has_date(table, name):
            table.need(name)
    entered, shown = (name if name in table else f"{name}_year" for name in ("entry", "exit"))
    table.complain(entered, is_undated(table, "entry"), f"no entry. {FILL_IN}")
    (entry, leaving), blank = read_days(table, "entry", "exit"), is_undated(table, "exit")
    leaving[blank] = _exits_of_the_living(
        table, shown, blank, fate, lambda text: values.day(text, rules.date_order).toordinal()
    )
    table.complain(shown, leaving < entry, "before the entry. Correct one of them")
    table.complain(
        shown, leaving - entry > 366 * 120, "over 120 years after the entry. Correct one of them"
    )
    refuse_overlaps(table, entry + 0.5, leaving, fate == DEAD)
    table.problems.raise_any()

    (entry_month, entry_day), (exit_month, exit_day) = map(_months_and_days, (entry, leaving))
    late = {"nearest": entry_day > MID_MONTH, "same": False, "next": True}[rules.entry_month]
    first, whole_months = entry_month + late, exit_month - entry_month - (exit_day < entry_day)
    presumed = (fate == MISSING) & (whole_months < (rules.presume_dead_within or 0))
    dead = (fate == DEAD) | presumed
    last = exit_month - (~dead & (exit_day <= MID_MONTH))
    beyond = last - first >= (rules.max_months or np.inf)
    last = np.where(beyond, first + (rules.max_months or 0) - 1, last)
    if rules.disappeared == "delete":
        table.leave_out((fate == MISSING) & ~presumed & ~beyond, "disappeared")
    for rows, what in (
        (presumed & ~beyond, "Disappeared, and presumed dead"),
        ((fate == MISSING) & ~presumed & ~beyond, "Disappeared, and censored"),
        (dead & beyond, "Died after `max_months`, and so censored"),
    ):
        if count := int((rows & table.live).sum()):
            table.ledger.notes.append(f"{what}: {count:,}.")
    table.deaths = table.animals * (early := (last < first) & dead)
    table.leave_out(early, 'died before its first month at risk (entry_month = "same" keeps it)')
    table.leave_out(last < first, "followed for no month")

    position, month = each_interval(table, first, last, "months")
    died = (dead & ~beyond)[position] & (month == last[position])
    return pd.DataFrame(
        {"position": position, "year": month // 12, "month": month % 12 + 1, "died": died}
    )


def from_durations(table: Table) -> pd.DataFrame:
    """As R's Surv(entry, exit, died), where interval t runs from time t - 1 to time t."""
    names = ["entry"] * ("entry" in table) + ["exit" if "exit" in table else "duration"]
    if "duration" not in table:
        table.need("entry", ' or "duration"')
    require(table, *(name for name in names if name != "exit"))
    fate, decimal = read_fate(table), table.decimal(names)
    times = {name: table.parse(name, lambda text: values.amount(text, decimal)) for name in names}
    for name, own in times.items():
        table.refuse_sentinels(name, own, np.zeros(len(own)))
    if "exit" in times:
        blank = table.is_blank("exit")
        times["exit"][blank] = _exits_of_the_living(
            table, "exit", blank, fate, lambda text: values.amount(text, ".")
        )
    else:
        require_fates(table, fate)
    entry = times.get("entry", np.zeros(len(fate)))
    leaving = times["exit"] if "exit" in times else entry + times["duration"]
    table.complain(names[-1], leaving < entry, "before the entry. Correct one of them")
    table.complain(
        names[-1],
        leaving - np.nanmin(entry[table.live], initial=np.inf) > limits.INTERVALS,
        f"past {limits.INTERVALS:,} intervals. Correct it, or give the times in longer units",
    )
    dead, passed = fate == DEAD, years_passed(table, names[-1], leaving)
    if passed is None:
        question_restarts(table, names[-1], entry + 1e-9, leaving)
    else:
        entry, leaving = entry + passed, leaving + passed
    refuse_overlaps(table, entry + 1e-6, leaving, dead)
    table.problems.raise_any()

    # As for months: the interval of a death always counts, and any other if over half was lived.
    first = np.floor(entry + 0.5) + 1
    last = np.where(dead, np.ceil(leaving), np.ceil(leaving - 0.5))
    if early := int((table.live & dead & (last < first)).sum()):
        table.note(f"{counted(early, 'death')} on entry went into the animal's first interval.")
    last = np.where(dead, np.maximum(first, last), last)
    table.leave_out(last < first, "followed for no interval")
    if lost := int((table.live & (fate == MISSING)).sum()):
        table.note(f"Disappeared, and censored: {lost:,}.")
    table.note(f'An interval is one unit of "{table.described(names[-1])}".')
    if ((leaving % 1 > 0) | (entry % 1 > 0))[table.live].any():
        coarse = np.median((leaving - entry)[table.live]) < _FINE_ENOUGH
        (table.ledger.doubts if coarse else table.ledger.notes).append(
            "times with fractions were rounded to whole intervals. For finer ones, give the times "
            "in a smaller unit."
        )
    position, interval = each_interval(table, first, last, "intervals")
    died = dead[position] & (interval == last[position])
    steps = pd.DataFrame({"position": position, "interval": interval, "died": died})
    return steps if passed is None else by_own_year(table, steps)


def refuse_date_rules(table: Table, rules: FollowUp) -> None:
    for key in ("entry_month", "presume_dead_within", "disappeared", "max_months"):
        if getattr(rules, key) != FollowUp.model_fields[key].default:
            raise InputError(
                f"`{key}` needs `entry` and `exit` dates, which {table.grid.name} lacks. Remove "
                "the key."
            )
