"""The study of a population's tables: carcasses, counts and the rest."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mlsel.errors import listing
from mlsel.kinds.population.model.rate_keys import VARIABLES
from mlsel.kinds.population.readers.births import UNKNOWN
from mlsel.kinds.population.readers.causes import MOST_CAUSES
from mlsel.kinds.population.readers.estimates import OF_A_DAY
from mlsel.study.writing import toml_line
from mlsel.tables import values, wide
from mlsel.tables.choices import UNDECIDED
from mlsel.tables.extent import Extent
from mlsel.tables.grid import words

from . import guesses
from .areas import share
from .fates import settle_fates
from .marks import questions_of_marks, settle_marks
from .parts import Part, marked
from .search import survival

ANY_YEAR, NO_YEAR = (1000, 2999), (2000, 2001)
_USUAL_AGES = (0, 20)
_MARKS = ("recaptures", "recoveries")
_OF_A_DAY = ("counts", "standing_ages", "composition", "estimates")
_AGED = ("carcasses", "standing_ages", "fates")
_OBSERVATIONS_PER_PARAMETER = 10
_ESTIMATES_PER_PARAMETER = 5
_FEWEST_OF_A_SEX = 10


def population_study(parts: Mapping[str, Part], folder: Path) -> list[str]:
    areas = share(list(parts.values()))
    observed = {name: part for name, part in parts.items() if name not in ("covariates", "effort")}
    timed = len(observed) > 1 or any(map(has_years, observed.values()))
    any_year = Extent(ANY_YEAR if timed else NO_YEAR, areas)
    for name, part in observed.items():
        if name == "fates":
            settle_fates(part, [], any_year)
        elif name in _MARKS:
            settle_marks(part, any_year)
        else:
            part.settle(any_year)
    rows = {name: part.rows for name, part in observed.items() if part.rows is not None}
    years = _years(observed)
    covariates = []
    if "covariates" in parts:
        covariates = settle_covariates(parts["covariates"], Extent(years, areas))
    if "effort" in parts:
        parts["effort"].settle(Extent(years, areas))

    lines = []
    for name, part in parts.items():
        lines += part.lines(folder, several=f"{part.role.section}_2" in parts)
        lines += questions_of_marks(part) if name in _MARKS else []
        undated = not _is_dated(part) and part.role.section == "composition"
        lines += [
            marked('# on = "01-15"', "the day of the survey, unless it is the census")
        ] * undated
        if name == "removals":
            why = "the season, unless it follows the census"
            lines += [marked('# during = ["10-01", "11-30"]', why)] * (not _is_dated(part))
            lines.append(
                marked("# reported = 0.8", "the share of those killed that are in the table")
            )
        asked = part.role.section == "fates" or "survival" in {
            *rows.get(name, pd.DataFrame()).get("quantity", ())
        }
        if asked and "removals" in parts and "cause" not in rows.get(name, ()):
            why = "true if its dead include the hunted, and otherwise false"
            lines.append(marked(toml_line("includes_removals", UNDECIDED), why))
        if name == "removals" and not {"counts", "estimates", "fates"} & set(parts):
            lines.append(marked("", "removals need counts, collars or estimates beside them"))
        if name == "counts" and set(_MARKS) & set(parts):
            why = 'whom they cover. For breeding pairs, write sex = "F" and the breeding ages'
            lines += [marked('# sex = "F"', why), "# ages = [1, 20]"]
        if name == "carcasses":
            lines.append("# min_age = 2  # leave out the youngest, if they are found less often")
            totals = "use_totals = true  # fit how many were found, if the search was steady"
            lines.append("# " * ("effort" not in parts) + totals)
    lines += ["", "[population]", _years_line(years, observed, timed)]
    ages, line = _ages(parts)
    lines += [line, 'last_age = "open"  # its survivors stay in it; with "closed", all die']
    n_areas = len(areas or "1")
    if areas:
        line = toml_line("areas", areas)
        lines.append(marked(line, "put neighbours next to each other") if n_areas > 1 else line)
    if "composition" in parts or any(_is_dated(part) for part in observed.values()):
        why = "the census day, at the births. With it, each survey is taken on its own date"
        needed = "composition" in parts and _is_dated(parts["composition"])
        lines.append(
            marked(
                toml_line("year_starts", UNDECIDED) if needed else '# year_starts = "05-01"', why
            )
        )
    if not {"counts", "fates", "estimates", *_MARKS} & set(parts):
        growth = "# growth = { estimate = 1.0, se = 0.02 }"
        lines.append(marked(growth, "with no counts, survival needs this"))
    lines += [
        *_assumptions(ages),
        "",
        "[process]  # the state-space model: year effects, and demographic stochasticity",
    ]
    if "effort" in parts and "carcasses" not in parts:
        why = "the effort was taken for that of the hunters"
        lines += ["", "[harvest]", marked('always = "log(effort)"', why)]
    lines += _search(rows, covariates, n_areas)
    return [*lines, *_explanations(rows, n_areas), *_stages(ages, parts)]


def has_years(part: Part) -> bool:
    if (table := part.table) is None or part.role.section != "carcasses":
        return True
    named = any(name in table for name in ("year", "date", "death_date"))
    found = any(guesses.candidates(table, name) for name in ("year", "date"))
    corner = not table.header(0) and guesses.could_hold(table, "year", 0)
    return named or found or corner or bool(wide.columns_of(table, wide.header_year))


def _is_dated(part: Part) -> bool:
    table = part.table
    return table is not None and any(
        name in table for name in ("date", "month", "death_date", "entry")
    )


def _years(parts: Mapping[str, Part]) -> tuple[int, int]:
    """A census is at the start of its year, and a death lies before the next."""
    found = set[int]()
    for part in parts.values():
        if part.keys.get("first_year") == UNDECIDED:  # its years are still to be given
            continue
        if part.rows is not None:
            own = set(part.rows["year"].tolist()) - {UNKNOWN}
        elif (table := part.table) and "year" in table:
            years = table.parse("year", partial(values.year, split="first"))[table.live]
            own = set(years[~np.isnan(years)].astype(int).tolist())
        else:
            continue
        found |= own | {year + (part.role.section not in _OF_A_DAY) for year in own}
        if part.rows is not None and "quantity" in part.rows:
            rates = part.rows[
                ~part.rows["quantity"].isin(OF_A_DAY) & (part.rows["year"] != UNKNOWN)
            ]
            found |= set((rates["year"] + 1).tolist())

    return (min(found), max(*found, min(found) + 1)) if found else NO_YEAR


def _years_line(years: tuple[int, int], parts: Mapping[str, Part], timed: bool) -> str:
    line = toml_line("years", years)
    if not timed:
        return f"{line}  # the table has no years, so any one will do"
    if any(part.keys.get("split_year") == UNDECIDED for part in parts.values()):
        return marked(line, 'the first and last census. Add 1 to each if `split_year` is "second"')
    if any(part.rows is None or part.is_undecided("year") for part in parts.values()):
        return marked(line, "the first and last census. Not every table's years could be read")
    return f"{line}  # the first and last census"


def _aged(parts: Mapping[str, Part]) -> list[pd.DataFrame]:
    """The tables whose ages could be read."""
    own = [part for name, part in parts.items() if name in _AGED and not part.is_undecided("age")]
    return [
        part.rows
        for part in own
        if part.rows is not None
        and part.rows["youngest"].nunique() > (part.role.section == "fates")
    ]


def _ages(parts: Mapping[str, Part]) -> tuple[tuple[int, int], str]:
    if not (aged := _aged(parts)):
        why = "the first and last age class of your species, as [0, 20]"
        unread = "carcasses" in parts or "standing_ages" in parts
        return _USUAL_AGES, marked(
            toml_line("ages", [0, UNDECIDED] if unread else _USUAL_AGES), why
        )
    known = np.unique(pd.concat(aged)["youngest"]).tolist()

    known = known[:-1] if len(known) > 1 and known[-1] == 99 and known[-2] < 45 else known
    classed = (own for part in parts.values() for own in part.keys.get("classes", {}).values())
    first = 0 if any(own.get("ages") == 0 for own in classed) else min(known[0], 1)
    ages = first, max(known[-1], first + 2)
    return ages, toml_line("ages", ages)


def settle_covariates(part: Part, extent: Extent) -> list[str]:
    names = {}
    if table := part.table:
        for position, header in table.free_columns().items():
            texts, name = table.texts(position), "_".join(words(header).split())
            usable = re.fullmatch("[a-z][a-z0-9_]*", name) and name not in VARIABLES
            if usable and len(texts) > 1 and all(map(values.is_number, texts)):
                names[name] = header
    part.settle(extent, list(names))
    return list(names)


def _assumptions(ages: tuple[int, int]) -> list[str]:
    return [
        "",
        "[reproduction]  # CHECK: your tables cannot give these, and every result depends on them",
        "placeholder = true  # delete this line once the values below are your species'",
        'kind = "birth_pulse"  # or "birth_flow", with `weaning`, for births all year round',
        f"first_age = {max(ages[0] + 1, round(ages[1] / 6))}  # her class before the birth: 1 if "
        "she first gives birth at 2",
        f"births = {min(0.9, 12 / ages[1]):.2f}  # young of both sexes for each female, alive at "
        "the census",
    ]


def _search(rows: Mapping[str, pd.DataFrame], covariates: list[str], n_areas: int) -> list[str]:
    """Aged animals tell ages and sexes apart; counts and fates give each year's level."""
    nothing = pd.DataFrame({"n": [], "sex": [], "youngest": [], "year": []})
    dead = pd.concat(
        [rows[name].rename(columns={"deaths": "n"}) for name in _AGED if name in rows] or [nothing]
    )
    counts = rows.get("counts", nothing)
    spare = int(dead["n"].sum() + len(counts)) // _OBSERVATIONS_PER_PARAMETER - 1
    n_ages, always = dead["youngest"].nunique(), "1"
    for marks in (rows[name] for name in _MARKS if name in rows):
        spare += int(marks["n"][marks["next_year"] >= 0].sum()) // _OBSERVATIONS_PER_PARAMETER
        always = "(age >= 1)" if (marks["oldest"] == 0).any() else always
    if n_ages > 3 and spare >= 2:
        always, spare = "age + log(age + 1)", spare - 2
    elif n_ages > 1:
        always, spare = "age", spare - 1
    by_sex = dead.groupby("sex")["n"].sum().reindex(["F", "M"], fill_value=0)
    for name in (name for name in rows if name.startswith(("composition", "estimates"))):
        spare += len(rows[name]) // _ESTIMATES_PER_PARAMETER
    if (classed := rows.get("composition")) is not None and always == "1":
        terms = ["(age >= 1)"] * bool((classed["oldest"] == 0).any())
        always = " + ".join(terms + ["sex"] * ({"F", "M"} <= set(classed["sex"]))) or "1"
    sexed, aged = int(by_sex.min() >= _FEWEST_OF_A_SEX), n_ages > 1
    yearly = int(
        max(
            own["year"].nunique()
            for own in (counts, *(rows.get(name, nothing) for name in ("fates", "estimates")))
        )
        > 3
    )
    widths = {
        "time": yearly,
        **dict.fromkeys(covariates, yearly),
        "group": 2 * (n_areas > 1),
        "sex": sexed * aged,
        "age:sex": sexed * aged,
        "time:age": yearly * aged,
        "I(age^2)": int(n_ages > 5 and not yearly),
    }
    return survival(always, widths, spare, n_areas)


def _explanations(rows: Mapping[str, pd.DataFrame], n_areas: int) -> list[str]:
    """Causes are modelled where the tables have them. The rest are the user's to ask for."""
    lines, counted = [], "counts" in rows
    if counted:
        lines.append('# Add "density" to `optional` to ask whether crowding lowers survival.')
    causes = {cause for own in rows.values() if "cause" in own for cause in own["cause"]} - {""}
    if 1 < len(causes) <= MOST_CAUSES:
        why = f"list any of {listing(sorted(causes))} that mean an unknown cause"
        lines += ["", "[causes]", marked("unknown = []", why), 'optional = ["time"]']
        lines += [marked('# removed = "hunting"', "the cause whose deaths are the removals")] * (
            "removals" in rows
        )
    elif causes:
        lines += [
            "",
            marked("# [causes]", f"it takes 2 to {MOST_CAUSES} causes; `recode` merges them"),
        ]
    if counted or "births" in rows:
        lines += ["", "# [fecundity]  # formulas for births", '# optional = ["time"]']
    if counted:
        lines += ["", "# [movement]" + "  # between neighbouring areas" * (n_areas > 1)]
        lines.append('# immigration = "fit"  # if animals arrive from outside')
    return lines


def _stages(ages: tuple[int, int], parts: Mapping[str, Part]) -> list[str]:
    if not _aged(parts):
        return []
    young, old = ages[0] + (ages[1] - ages[0]) // 6, ages[0] + 2 * (ages[1] - ages[0]) // 3
    stages = {"young": (ages[0], young), "adult": (young + 1, old), "old": (old + 1, ages[1])}
    return ["", "[stages]  # ranges of ages to summarise", *(toml_line(*s) for s in stages.items())]
