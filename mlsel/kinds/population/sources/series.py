"""The series of counts: whom each covers, and the share of those animals that it detects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from mlsel.errors import InputError, quoted, suggestion
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.rate_keys import Positive
from mlsel.kinds.population.readers.counts import MEASURES, CountOptions
from mlsel.kinds.population.readers.series import covered_by, series_name, state_of
from mlsel.study.toml import Origin
from mlsel.tables.options import Section

INDEPENDENTS, PUPS, TOTAL, PART = range(4)  # the kinds of series
INDEX_SD = 2.0  # of the prior of the log of a detection that is left to the data
Chance = Annotated[float, Field(gt=0, le=1)]


class Doubtful(Section):
    estimate: Chance
    se: Positive


# One rate, one for each census, an uncertain one, or that of an index.
Detection = Chance | tuple[Chance, ...] | Doubtful | Literal["fit"]


class CountKeys(CountOptions):
    beyond_reading = ("autocorrelated", "errors", "detection", "minimum")

    autocorrelated: bool = False
    errors: Literal["normal", "lognormal"] = "normal"
    detection: Annotated[Detection | dict[str, Detection], Field(union_mode="left_to_right")] = 1.0
    minimum: bool = False


class CountTable(NamedTuple):
    rows: pd.DataFrame
    keys: CountKeys
    origin: Origin
    label: str = ""  # which leads the names of its series


@dataclass(frozen=True)
class Series:
    name: str
    measure: str  # as in a cleaned table
    detection: np.ndarray  # (censuses,) as it is given
    doubt: float = 0.0  # the SD of the log of that, if it is fitted
    detector: str = ""  # the name of that fitted detection, which several series may share

    @property
    def kind(self) -> int:
        return MEASURES.index(self.measure) if self.measure in MEASURES else PART


def cover_of(measure: str, frame: Frame) -> np.ndarray:
    """(2, A). The measures that part pups from independents are of every class."""
    if measure in MEASURES:
        return frame.classes.select()
    sex, *ages = covered_by(measure)
    return frame.classes.occupied(sex, (ages[0], ages[1]), state_of(measure))


def surveys_of(table: CountTable) -> pd.Series:
    """Each row's; blank if the study has only one."""
    named = table.rows["survey"] if "survey" in table.rows else pd.Series("", table.rows.index)
    return named.map(lambda name: ", ".join(filter(None, (table.label, name)))).astype(str)


def name_of(survey: str, measure: str) -> str:
    return (
        measure if not survey else survey if measure == MEASURES[TOTAL] else f"{survey}: {measure}"
    )


def _of_table(table: CountTable, frame: Frame) -> list[Series]:
    keys, censuses, ends = (
        table.keys,
        len(frame.years) + 1,
        (int(frame.ages[0]), int(frame.ages[-1])),
    )
    present = sorted(set(zip(surveys_of(table), table.rows["measure"], strict=True)))
    columns = {
        series_name(own.sex or "U", np.array(own.ages or ends), ends, own.state or ""): name
        for name, own in keys.classes.items()
    }
    given = keys.detection if isinstance(keys.detection, dict) else {}
    place, series = table.origin.place("counts", "detection"), []
    known = [*MEASURES, *keys.classes]
    for survey, measure in present:
        name, of_column = name_of(survey, measure), survey.removeprefix(f"{table.label}, ")
        names = [name, columns.get(measure, name), measure, of_column]
        names += [MEASURES[TOTAL]] * (measure not in MEASURES)
        rate = next((given[key] for key in names if key in given), 1.0 if given else keys.detection)
        if isinstance(rate, tuple) and len(rate) != censuses:
            raise InputError(
                f"{place}: give one rate for each of the {censuses} censuses, not {len(rate)}."
            )
        # The classes of one survey are seen together, unless the study parts them.
        detector = (survey or "all classes") if keys.classes and not given else name
        if isinstance(rate, Doubtful):
            doubt = float(np.sqrt(np.log1p((rate.se / rate.estimate) ** 2)))
            series.append(Series(name, measure, np.full(censuses, rate.estimate), doubt, detector))
        elif isinstance(rate, str):
            series.append(Series(name, measure, np.ones(censuses), INDEX_SD, detector))
        else:
            series.append(Series(name, measure, np.ones(censuses) * np.array(rate or 1.0)))
        known += filter(None, names)
    for name in given.keys() - set(known):
        raise InputError(f"{place}: there is no series {quoted(name)}. {suggestion(name, known)}")
    return series


def series_of(tables: Mapping[str, CountTable], frame: Frame) -> tuple[list[Series], pd.DataFrame]:
    """The paper's three come first, even if no table has them.

    Each row of the tables comes with its ``table``, and with its series' name as ``measure``.
    """
    series = {name: Series(name, name, np.ones(len(frame.years) + 1)) for name in MEASURES}
    parts = list[pd.DataFrame]()
    for name, table in tables.items():
        names = list(map(name_of, surveys_of(table), table.rows["measure"]))
        for twice in set(names) & {name for rows in parts for name in rows["measure"]}:
            raise InputError(
                f"{table.origin.place('counts')}: two series are named {quoted(twice)}. Give each "
                "table a `name` of its own."
            )
        series |= {own.name: own for own in _of_table(table, frame)}
        parts.append(table.rows.assign(table=name, part=table.rows["measure"], measure=names))
    rows = pd.concat(parts, ignore_index=True)
    return list(series.values()), rows.fillna({"day": 0}) if "day" in rows else rows.assign(day=0)


def in_units_of(
    counts: np.ndarray, series: list[Series], shares: np.ndarray, rough: np.ndarray | None
) -> np.ndarray:
    """(series,) the centres of the indices' priors, which make their units irrelevant.

    ``counts`` (areas, censuses, series) are corrected for given detection. An index is scaled to
    the true counts; else to ``rough`` sizes (areas,); else to the first index.
    """
    seen = ~np.isnan(counts)
    means = np.where(seen, counts, 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1) / shares
    index, units = np.array([own.doubt == INDEX_SD for own in series]), np.ones(len(series))
    sizes = means[:, ~index].max(axis=1)
    if rough is not None:
        sizes = np.where(sizes > 0, sizes, rough)
    for detector in dict.fromkeys(own.detector for own in series if own.doubt == INDEX_SD):
        shared = np.array([own.detector == detector for own in series])
        level = means[:, shared].mean(axis=1)
        if (both := (level > 0) & (sizes > 0)).any():
            units[shared] = level[both].sum() / sizes[both].sum()
        elif level.any() and sizes.any():
            units[shared] = level[level > 0].mean() / sizes[sizes > 0].mean()
        sizes = np.where(sizes > 0, sizes, level / units[shared][0])
    return units
