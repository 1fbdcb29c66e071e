"""Known fates, in any shape, to the numbers at risk and dead in each interval."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from mlsel.errors import InputError, counted, quoted
from mlsel.study.idle_keys import not_used
from mlsel.tables import values
from mlsel.tables.choices import Choice, Question
from mlsel.tables.dates import has_date, holds_day_numbers, part_names
from mlsel.tables.extent import ONLY_AREA, read_areas
from mlsel.tables.grid import header_key, label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import Labels
from mlsel.tables.table import Source, Table, header_score, read_grid
from mlsel.tables.unused import CAUSE, SPECIES, doubt_unused, question_leftovers
from mlsel.tables.variables import read_variable, read_variables

from .animals import number_animals, read_tally
from .clock import on_a_clock
from .follow_up import FollowUp, from_dates, from_durations, refuse_date_rules
from .intervals import from_histories, from_intervals, from_tallies
from .mark import parse_inp, read_inp
from .nests import AGES, NEST_AGE, VISITS, from_nests, nest_ages

NAMES = ("animal", "entry", "exit", "fate", "died", "year", "month", "interval", "area", "sex", "n")
# These give a table its shape, unless a formula uses them as covariates.
SHAPE_NAMES = (
    *("at_risk", "deaths", "duration", "ch", "freq"),
    *VISITS,
    *AGES,
    *part_names("entry"),
    *part_names("exit"),
)
_LOOKALIKES = {"animal": ("id", "tag", "individual"), "n": ("count", "freq", "frequency")}
_CAUSES = {
    CAUSE: "every death counts alike. If some are collars that failed or fell off, or deaths at "
    'capture, give those the fate "missing"'
}
_FEW = 3  # animals, all of which may well die
Follow = Callable[[Table], pd.DataFrame]


class FateOptions(FollowUp):
    areas: Labels | None = None
    groups: Labels = ()  # this and the next two are for an .inp file
    groups_are: Literal["area", "sex"] = "area"
    covariates: Labels = ()
    nest_days: Annotated[int, Field(ge=1, le=366)] | None = None  # of one nesting period


def read_fates(
    source: Source, options: FateOptions, used: Sequence[str]
) -> tuple[pd.DataFrame, Ledger]:
    """``at_risk`` and ``deaths`` by time, area and each variable that is ``used``.

    Time is ``year`` and ``month``, or ``year``, or ``interval``. Nests alone also have a ``span``:
    the number of intervals, from that one, within which a row's deaths lie.
    """
    covariates = [name for name in used if name not in NAMES]
    table, follow = open_fates(source, options, covariates)
    traits = pd.DataFrame({"area": _areas(table, options.areas)})
    if "sex" in used:
        table.need("sex", ", which the study uses")
        traits["sex"] = table.parse("sex", values.sex, missing="U")
    steps = on_a_clock(read_steps(table, follow), options)
    if "month" in steps:
        table.ledger.doubts += not_used("fates", options, ["intervals_per_year"], "it has months")
    if options.nest_days and follow is not from_nests:
        raise InputError(f"{table.grid.name} holds no nests. Remove `nest_days`.")
    if follow is from_nests:
        _doubt_fixed_ages(table, covariates)
        if NEST_AGE in covariates and NEST_AGE not in table:
            covariates.remove(NEST_AGE)
            steps[NEST_AGE] = nest_ages(table, steps)
    table.leave_out(traits["area"].isna().to_numpy(), "no area")
    if "sex" in used:
        table.leave_out((traits["sex"] == "U").to_numpy(), "no sex")
    traits = traits.join(read_variables(table, covariates, options.categories))
    table.problems.raise_any()

    steps = steps[table.live[steps["position"]]]
    steps = steps.join(traits, on="position").drop(columns="position")
    deaths, at_risk = steps["deaths"].sum(), steps["at_risk"].sum()
    holds = f"{counted(deaths, 'death')} in {counted(at_risk, 'animal-interval')}"
    if "span" in steps:
        holds = f"{counted(deaths, 'failure')}, and {counted(at_risk - deaths, 'nest-day')} lived"
    ledger = table.close(
        holds, f"{'nests' if 'span' in steps else 'animals'} that were followed, with {holds}"
    )
    keys = list(steps.columns.drop(["at_risk", "deaths"]))
    return steps.groupby(keys, as_index=False).sum(), ledger


def read_steps(table: Table, follow: Follow) -> pd.DataFrame:
    """For each interval of each row: its ``position``, the time, ``at_risk`` and ``deaths``."""
    tally = np.ones(len(table.live))
    if "n" in table and follow is not from_tallies:
        tally = read_tally(table, "n")
        table.complain("n", table.is_blank("n"), "no tally. Write the number of animals, or 0")
    units: dict[Follow, str] = {from_nests: "nests", from_intervals: "animal-intervals"}
    table.weigh(tally, units.get(follow, "animals"))
    steps = follow(table)
    doubt_unused(table, SPECIES | ({} if follow is from_nests else _CAUSES))
    if follow is not from_tallies:
        _doubt_only_deaths(table, steps, tally)
        if "n" not in table:
            question_leftovers(table, "nest" if follow is from_nests else "animal", fated=True)
    table.leave_out(tally == 0, "a tally of 0")
    each = np.nan_to_num(tally[steps["position"]]).astype(np.int64)
    steps = steps.assign(at_risk=each * steps.get("at_risk", 1), deaths=each * steps.pop("died"))
    table.deaths = table.deaths + np.bincount(steps["position"], steps["deaths"], len(tally))
    return steps


def _doubt_only_deaths(table: Table, steps: pd.DataFrame, tally: np.ndarray) -> None:
    rows = steps["position"].to_numpy()
    died = steps["died"].groupby(number_animals(table)[rows]).max()
    if died.all() and max(len(died), np.nansum(tally[rows[steps["died"] > 0]])) > _FEW:
        table.ledger.doubts.append(
            "every animal in it died. If any that lived, or that were lost, are missing from the "
            "table, survival is far too low. Put them in, up to when each was last known alive."
        )


def _doubt_fixed_ages(table: Table, covariates: Sequence[str]) -> None:
    for name in covariates:
        if name in table and header_key(name) in map(header_key, (NEST_AGE, *AGES)):
            table.ledger.doubts.append(
                f"the column {name} is one number for each nest. For an age that grows by the day, "
                f"have a column age_found or AgeDay1, none called {NEST_AGE}, and use {NEST_AGE} "
                "in the formula."
            )


def is_inp(source: Source) -> bool:
    return isinstance(source, Path) and source.suffix.lower() == ".inp"


def open_fates(
    source: Source, options: FateOptions, covariates: Sequence[str], optional: Sequence[str] = ()
) -> tuple[Table, Follow]:
    """The table, and the reader for its shape."""
    names = (*NAMES, *SHAPE_NAMES, *covariates, *optional)
    if isinstance(source, Path) and is_inp(source):
        inp = parse_inp(source, options.encoding)
        groups = [[name] for name in options.groups]
        grid = read_inp(inp, [options.groups_are], groups, options.covariates)
        for name in set(covariates) - {NEST_AGE}:
            if label_key(name) not in map(label_key, options.covariates):
                raise InputError(
                    f"{grid.name} has no covariate {name}. Name its columns, in order, as "
                    "covariates = [...] under [fates]."
                )
        table = Table(grid, options, names)
    else:
        grid = read_grid(source, options, header_score(names, options), "fates")
        table = Table(grid, options, names)
    keys = ["animal", "entry", "year", "interval", "area", "duration", "ch", "first_found"]
    table.set_aside_other_rows(keys, [*(options.areas or ()), *options.groups])
    return table, _shape(table, options, covariates)


def _shape(table: Table, options: FateOptions, covariates: Sequence[str]) -> Follow:
    """The reader for the table's columns. Those that the study names come first."""
    timed = "interval" in table or "year" in table
    fated = "fate" in table or "died" in table

    def has(name: str) -> bool:
        return name in table and name not in covariates

    def named(*names: str) -> bool:
        return any(has(name) and name in options.columns for name in names)

    follow: Follow
    if any(map(has, VISITS)):
        follow = from_nests
    elif named("ch") or (has("ch") and not (fated and (timed or "entry" in table))):
        follow = from_histories
    elif named("duration") and not named("exit"):
        table.release("exit", *["entry"] * (not holds_day_numbers(table, "entry")))
        follow = from_durations
    elif holds_day_numbers(table, "entry", "exit"):
        follow = from_durations
    elif any(has_date(table, name) for name in ("entry", "exit")) and not named("at_risk"):
        lasting = has("duration") and "exit" not in table and holds_day_numbers(table, "entry")
        follow = from_durations if lasting else partial(from_dates, rules=options)
    elif has("at_risk") or (has("deaths") and not fated):
        follow = from_tallies
    elif has("duration") and not _has_repeats(table):
        _refuse_two_times(table)
        follow = from_durations
    else:
        follow = from_intervals
    if not isinstance(follow, partial):
        refuse_date_rules(table, options)
    if has("freq") and "n" not in table and follow in (from_nests, from_histories):
        table.assign("n", table.position["freq"])  # RMark's name
    table.release(*["freq"] * has("freq"))
    if follow is not from_tallies:
        anonymous = follow in (from_nests, from_histories)
        table.refuse_lookalikes({"n": _LOOKALIKES["n"]} if anonymous else _LOOKALIKES)
    return follow


def _has_repeats(table: Table) -> bool:
    """Whether animals have a row for each interval, beside which a duration is only a remark."""
    if "interval" in table:
        return True
    return "year" in table and "animal" in table and len(table.texts("animal")) < table.live.sum()


def _refuse_two_times(table: Table) -> None:
    if "year" in table:
        header = table.header("duration")
        raise Question(
            f"{table.grid.name} has both a year and {quoted(header)}. If that is how long each "
            f"animal was followed, add columns = {{ duration = {quoted(header)} }}; if each row "
            f"is one year of an animal, add ignore = [{quoted(header)}].",
            [Choice({"columns": {"duration": header}}, "no animal has a second row")],
        )


def _areas(table: Table, listed: tuple[str, ...] | None) -> pd.Series:
    if listed:
        return pd.Series(np.array([*listed, None], dtype=object)[read_areas(table, listed)])
    if "area" in table:
        return read_variable(table, "area", category=True)
    return pd.Series(ONLY_AREA, index=range(len(table.live)))
