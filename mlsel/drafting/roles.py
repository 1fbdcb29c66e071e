"""The kinds of table that `mlsel init` tells apart. Each is one entry in ``ROLES``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mlsel import limits
from mlsel.kinds.known_fate import fates
from mlsel.kinds.population.readers import (
    births,
    carcasses,
    composition,
    counts,
    estimates,
    removals,
)
from mlsel.kinds.population.readers.classes import ClassOptions
from mlsel.kinds.population.readers.fates import FateKeys, read_aged_fates
from mlsel.kinds.population.sources.series import CountKeys
from mlsel.kinds.recapture.keys import RECAPTURES, RECOVERIES, Marks
from mlsel.kinds.recapture.readers import recaptures, recoveries
from mlsel.tables.choices import OtherKind
from mlsel.tables.covariates import read_covariates
from mlsel.tables.extent import Extent
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import TableOptions
from mlsel.tables.table import Source

_ANY_AGE = (0, limits.AGE_CLASSES)
_AGAIN = 0.05  # of the rows in a list of sightings, at least


@dataclass(frozen=True)
class Role:
    section: str
    names: tuple[str, ...]  # of the columns that its reader knows
    called: str  # a pattern for the names that people give such a file or sheet
    options: type[TableOptions]
    # With the study's years and areas, and the variables that its formulas use.
    read: Callable[[Source, Any, Extent, list[str]], tuple[pd.DataFrame, Ledger]]
    proof: str = ""  # for aged animals, a pattern for the headers that say what befell them
    needs_name: bool = False  # whether only its file's name or its proof tells it from others
    classed: bool = False  # whether it may have a column for each class
    most: int = 1  # of its tables in a study


def _aged(sample: carcasses.Sample) -> Callable[..., tuple[pd.DataFrame, Ledger]]:
    return lambda path, keys, extent, _: carcasses.read_carcasses(
        path, keys, extent, 0, limits.AGE_CLASSES, sample
    )


def _recaptures(
    source: Source, keys: Marks, _: Extent, used: list[str]
) -> tuple[pd.DataFrame, Ledger]:
    """Any matrix reads as sightings, and any long list of animals repeats a few names by a slip."""
    rows, ledger = recaptures.read_recaptures(source, keys, keys.areas, used)
    again = rows["n"][rows["new"] == 0].sum() / rows["n"].sum()
    if (ledger.unit == "sightings" and again < _AGAIN) or (
        keys.repeats and rows["year"][rows["new"] == 1].nunique() == 1
    ):
        raise OtherKind(f"{ledger.source} does not seem to follow marked animals.")
    return rows, ledger


def _recoveries(
    source: Source, keys: Marks, _: Extent, used: list[str]
) -> tuple[pd.DataFrame, Ledger]:
    """An m-array of recaptures reads as recoveries too, but with none in a year of marking."""
    rows, ledger = recoveries.read_recoveries(source, keys, keys.areas, used)
    if ledger.unit == "releases" and not (rows["next_year"] == rows["year"]).any():
        raise OtherKind(f"{ledger.source} has no recovery in a year of marking.")
    return rows, ledger


def _composition(
    source: Source, keys: ClassOptions, extent: Extent, _: list[str]
) -> tuple[pd.DataFrame, Ledger]:
    """A long table of sexes and ages is far more often one of carcasses or standing ages."""
    if not keys.classes:
        raise OtherKind("It has no column for each class.")
    return composition.read_composition(source, keys, extent, _ANY_AGE)


# Of two readers that account for a table equally, the first is the more particular.
ROLES = (
    Role(
        "fates",
        (*fates.NAMES, *fates.SHAPE_NAMES),
        "fate|collar|telemetry|radio|nest",
        fates.FateOptions,
        lambda path, keys, _, used: fates.read_fates(path, keys, used),
    ),
    Role(
        RECOVERIES,
        recoveries.NAMES,
        "recover",
        Marks,
        _recoveries,
    ),
    Role(
        RECAPTURES,
        recaptures.NAMES,
        "recap|sight",
        Marks,
        _recaptures,
    ),
    Role(
        "births",
        births.NAMES,
        "birth|pregnan|reproduc|litter",
        births.BirthOptions,
        lambda path, keys, extent, _: births.read_births(path, keys, extent, _ANY_AGE),
    ),
    Role(
        "estimates",
        estimates.NAMES,
        "estimate",
        estimates.EstimateKeys,
        lambda path, keys, extent, _: estimates.read_estimates(path, keys, extent, _ANY_AGE),
        proof="quantity",
        needs_name=True,
        most=3,
    ),
    Role(
        "composition",
        composition.NAMES,
        "compos|classif|ratio|recruit",
        ClassOptions,
        _composition,
        classed=True,
        most=3,
    ),
    CARCASSES := Role(
        "carcasses",
        carcasses.NAMES,
        "carcass|strand|dead|death|necrops|teeth|tooth",
        TableOptions,
        _aged(carcasses.CARCASSES._replace(caused=True)),
        proof="carcass|strand|dea[dt]|died|necrops|cause|mortal|dx",
    ),
    Role(
        "counts",
        counts.NAMES,
        "count|census|survey|abundance",
        CountKeys,
        lambda path, keys, extent, _: counts.read_counts(path, keys, extent, _ANY_AGE),
        classed=True,
        most=4,
    ),
    Role(
        "standing_ages",
        carcasses.NAMES,
        "standing|captur|caught|(?<![a-z])a?live",
        TableOptions,
        _aged(carcasses.STANDING),
        proof="captur|caught|alive",
        needs_name=True,
    ),
    Role(
        "removals",
        (*carcasses.NAMES, *removals.NAMES),
        "remov|harvest|transloc|cull|hunt|(?<![a-z])(bags?|shot|kills?|catch)(?![a-z])",
        removals.RemovalKeys,
        lambda path, keys, extent, _: removals.read_removals(path, keys, extent, _ANY_AGE),
        proof="remov|harvest|transloc|cull|hunt|shot",
        needs_name=True,
        classed=True,
        most=3,
    ),
    Role(
        "effort",
        ("year", "area", "effort"),
        "effort",
        TableOptions,
        lambda path, keys, extent, _: read_covariates(path, keys, extent, ["effort"], "effort"),
    ),
    Role(
        "covariates",
        ("year", "area"),
        "covariate|climate|weather|environment",
        TableOptions,
        read_covariates,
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
