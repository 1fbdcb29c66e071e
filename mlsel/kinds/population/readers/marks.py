"""Marked animals, placed in a population's years, areas and age classes."""

from collections.abc import Mapping

import pandas as pd

from mlsel.errors import InputError, counted, listing
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.kinds.recapture.readers.joins import read_marked_animals
from mlsel.kinds.recapture.readers.letters import Setting
from mlsel.kinds.recapture.samples import Sample
from mlsel.study.settings import Tables
from mlsel.tables.extent import ONLY_AREA, Extent
from mlsel.tables.ledger import OUTSIDE, Ledger
from mlsel.tables.table import Source

OBSERVED_BY = {"recaptures": "detection", "recoveries": "reporting"}


def sample_of(
    name: str, rows: pd.DataFrame, options: MarkOptions, year_starts: str | None
) -> Sample:
    """Dated occasions keep to the population's year."""
    starts = {"year_starts": year_starts or "01-01"}
    return Sample.of(name, rows, options.model_copy(update=starts))


def read_marks(
    sections: Mapping[str, MarkOptions],
    sources: Mapping[str, Source],
    extent: Extent,
    classes: tuple[int, int],
    moves: bool,
) -> Tables:
    for name in (name for name, own in sections.items() if own.state_names and not extent.states):
        raise InputError(
            f"[{name}] has `states`, but the population has none. List them there too."
        )
    setting = Setting(extent.areas, extent.states, moves, extent.year_starts or "01-01")
    return {
        name: _placed(name, sections[name], rows, ledger, extent, classes, moves)
        if len(rows)
        else (rows, ledger)
        for name, (rows, ledger) in read_marked_animals(sections, sources, setting, {}).items()
    }


def _placed(
    name: str,
    options: MarkOptions,
    rows: pd.DataFrame,
    ledger: Ledger,
    extent: Extent,
    classes: tuple[int, int],
    moves: bool,
) -> tuple[pd.DataFrame, Ledger]:
    sample = sample_of(name, rows, options, extent.year_starts)
    if sample.follows_areas and not moves:
        raise InputError(f"{ledger.source} follows animals between areas. Add [movement].")
    if not extent.areas:
        if rows["area"].nunique() > 1:
            raise InputError(
                f"{ledger.source} has several areas ({listing(rows['area'].unique())}), but the "
                "study lists none. List them in order in `areas`, or `ignore` the column."
            )
        rows = rows.assign(area=ONLY_AREA)
    if rows["oldest"].between(0, classes[0] - 1).any():
        raise InputError(
            f"{ledger.source} has animals that were marked before the first age class, "
            f"{classes[0]}. Lower `ages` under [population], and put the census at their marking."
        )
    (first, last), year = extent.years, sample.occasions.year_of(rows["year"])
    used = (year >= first) & (year < last)
    if not used.any():
        raise InputError(
            f"{ledger.source} has no release from {first} to {last - 1}. Check `years`."
        )
    if count := int(rows["n"][~used].sum()):
        ledger.notes.append(f"{counted(count, 'release')} outside {first} to {last - 1} left out.")
    # A release at the last census could tell nothing, unless an animal was sought after it.
    if count := int(rows["n"][~used & (rows["year"] < sample.rows["end"])].sum()):
        ledger.doubts.append(
            f"{counted(count, 'release')} lie {OUTSIDE} survival years {first} to {last - 1}, and "
            "were left out. To use them, change `years`."
        )
    if (unaged := rows["n"][used & (rows["youngest"] < 0)].sum()) > rows["n"][used].sum() / 2:
        ledger.doubts.append(
            f"{counted(int(unaged), 'release')} have no age, and were taken for a random sample of "
            'all ages. If they were adults, give a range, such as "1+".'
        )
    return rows[used].reset_index(drop=True), ledger
