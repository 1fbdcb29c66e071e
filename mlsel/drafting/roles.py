"""The kinds of table that `mlsel init` tells apart. Each is one entry in ``ROLES``."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from mlsel import limits
from mlsel.kinds.known_fate import fates
from mlsel.kinds.known_fate.animals import ALIVE, DIED, FATES
from mlsel.kinds.known_fate.nests import VISITS
from mlsel.kinds.population.readers import births, carcasses, counts
from mlsel.kinds.population.readers.fates import FateKeys, read_aged_fates
from mlsel.kinds.recapture.keys import RECAPTURES, RECOVERIES, Marks
from mlsel.kinds.recapture.readers import recaptures, recoveries
from mlsel.tables import wide
from mlsel.tables.covariates import read_covariates
from mlsel.tables.dates import has_date
from mlsel.tables.extent import Extent
from mlsel.tables.grid import header_key, label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Table

from .guesses import candidates, sounds_like
from .mark_shapes import lists_sightings, section_of

NO, POSSIBLE, LIKELY, SURE = 0, 1, 3, 5
_ANY_AGE = (0, limits.AGE_CLASSES)


@dataclass(frozen=True)
class Role:
    section: str
    names: tuple[str, ...]  # of the columns that its reader knows
    called: str  # a pattern for the names that people give such a file or sheet
    evidence: Callable[[Table], int]  # that a table is one, from NO to SURE
    options: type[TableOptions]
    # With the study's years and areas, and the variables that its formulas use.
    read: Callable[[Path, Any, Extent, list[str]], tuple[pd.DataFrame, Ledger]]
    proof: str = ""  # for aged animals, a pattern for the headers that say what befell them
    needs_name: bool = False  # whether only its file's name tells it from carcasses


def _is_timed(table: Table) -> bool:
    return "year" in table or "date" in table


def _carcasses(table: Table) -> int:
    if "age" in table or "birth_date" in table:
        return LIKELY + 1
    if years := wide.columns_of(table, wide.header_year):
        side = table.texts(0) if min(years) > 0 and "area" not in table else []
        if not side or not all(map(wide.header_age, side)):
            return NO
        # Areas may be numbered too, but not from 0, and not as ranges.
        return LIKELY if any(re.search(r"^0|[-+<>]", text) for text in side) else POSSIBLE
    ages = wide.columns_of(table, wide.header_age)
    if len(ages) > 1:
        headers = (table.header(position).casefold() for position in ages)
        return LIKELY if any(re.search(r"^x?0|age|[-+<>]", text) for text in headers) else POSSIBLE
    several = "year" in table and table.live.sum() > 2 * len(table.texts("year"))
    return POSSIBLE + ("sex" in table or several) if candidates(table, "age") else NO


def _counts(table: Table) -> int:
    if "age" in map(header_key, table.grid.headers):
        return NO
    if _is_timed(table) and any(measure in table for measure in counts.MEASURES):
        return POSSIBLE + 1 if wide.columns_of(table, wide.header_age) else LIKELY
    if wide.columns_of(table, wide.header_year):
        return LIKELY if "area" in table else POSSIBLE + 1
    if not _is_timed(table) and not candidates(table, "year"):
        return NO
    whole = any(all(map(str.isdecimal, table.texts(i))) for i in candidates(table, "total"))
    return POSSIBLE + whole


def _recaptures(table: Table) -> int:
    if section := section_of(table):
        return (SURE + 1) * (section == RECAPTURES)
    return (LIKELY + 1) * lists_sightings(table)


def _recoveries(table: Table) -> int:
    return (SURE + 1) * (section_of(table) == RECOVERIES)


def _fates(table: Table) -> int:
    if any(name in table for name in ("at_risk", "ch", *VISITS)):
        return SURE
    name = next((name for name in ("died", "fate", "deaths") if name in table), None)
    spells = "duration" in table or (has_date(table, "entry") and has_date(table, "exit"))
    if name is None:
        return LIKELY * spells + (spells and "age" not in map(header_key, table.grid.headers))
    if name == "deaths":  # which may also be a tally of carcasses
        return POSSIBLE if "age" in map(header_key, table.grid.headers) else LIKELY
    # Carcasses may have a fate too, such as a cause of death; but none of them lived.
    lived = any((FATES | DIED).get(label_key(text)) == ALIVE for text in table.texts(name))
    return SURE if spells or lived else POSSIBLE


def _removals(table: Table) -> int:
    return LIKELY + 1 if _is_timed(table) else NO


def _births(table: Table) -> int:
    return SURE * ("females" in table and "young" in table)


def _effort(table: Table) -> int:
    others = ("age", "sex", *counts.MEASURES)
    alone = not any(
        sounds_like(name, own) or header_key(own) == name
        for name in others
        for own in table.grid.headers
    )
    return SURE * bool("effort" in table and alone and _covariates(table))


def _aged(sample: carcasses.Sample) -> Callable[..., tuple[pd.DataFrame, Ledger]]:
    return lambda path, keys, extent, _: carcasses.read_carcasses(
        path, keys, extent, 0, limits.AGE_CLASSES, sample
    )


def _covariates(table: Table) -> int:
    if "year" not in table and "area" not in table:
        return NO
    cells = pd.DataFrame({key: table.column(key).codes for key in ("year", "area") if key in table})
    return NO if cells[table.live].duplicated().any() else POSSIBLE + 1


ROLES = (
    Role(
        "carcasses",
        carcasses.NAMES,
        "carcass|strand|dead|death|necrops|teeth|tooth",
        _carcasses,
        TableOptions,
        _aged(carcasses.CARCASSES._replace(caused=True)),
        proof="carcass|strand|dea[dt]|died|necrops|cause|mortal|dx",
    ),
    Role(
        "counts",
        counts.NAMES,
        "count|census|survey|abundance",
        _counts,
        counts.CountOptions,
        lambda path, keys, extent, _: counts.read_counts(path, keys, extent, _ANY_AGE),
    ),
    Role(
        "fates",
        (*fates.NAMES, *fates.SHAPE_NAMES),
        "fate|collar|telemetry|radio|nest",
        _fates,
        fates.FateOptions,
        lambda path, keys, _, used: fates.read_fates(path, keys, used),
    ),
    Role(
        "standing_ages",
        carcasses.NAMES,
        "standing|captur|caught|(?<![a-z])a?live",
        _carcasses,
        TableOptions,
        _aged(carcasses.STANDING),
        proof="captur|caught|alive",
        needs_name=True,
    ),
    Role(
        "births",
        births.NAMES,
        "birth|pregnan|reproduc|litter",
        _births,
        births.BirthOptions,
        lambda path, keys, extent, _: births.read_births(path, keys, extent, _ANY_AGE),
    ),
    Role(
        "removals",
        carcasses.NAMES,
        "remov|harvest|transloc|cull|hunt",
        _removals,
        TableOptions,
        _aged(carcasses.REMOVED),
        proof="remov|harvest|transloc|cull|hunt|shot",
        needs_name=True,
    ),
    Role(
        "effort",
        ("year", "area", "effort"),
        "effort",
        _effort,
        TableOptions,
        lambda path, keys, extent, _: read_covariates(path, keys, extent, ["effort"], "effort"),
    ),
    Role(
        "covariates",
        ("year", "area"),
        "covariate|climate|weather|environment",
        _covariates,
        TableOptions,
        read_covariates,
    ),
    Role(
        RECAPTURES,
        recaptures.NAMES,
        "recap|sight|encounter|histor",
        _recaptures,
        Marks,
        lambda path, keys, _, used: recaptures.read_recaptures(path, keys, keys.areas, used),
    ),
    Role(
        RECOVERIES,
        recoveries.NAMES,
        "recover",
        _recoveries,
        Marks,
        lambda path, keys, _, used: recoveries.read_recoveries(path, keys, keys.areas, used),
    ),
)


def in_a_population(role: Role) -> Role:
    """Beside other tables, fates need ages and years."""
    if role.section != "fates":
        return role
    return replace(
        role,
        names=(*role.names, "age", "cause"),
        options=FateKeys,
        read=lambda path, keys, extent, _: read_aged_fates(path, keys, extent, _ANY_AGE, True),
    )
