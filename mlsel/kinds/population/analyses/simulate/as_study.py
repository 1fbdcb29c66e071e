"""Simulated tables as a user would type them, with the keys that read them again."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.readers.births import UNKNOWN
from mlsel.kinds.population.readers.causes import with_causes
from mlsel.kinds.population.readers.estimates import ABUNDANCE, RATIO, label_of
from mlsel.kinds.population.readers.marks import OBSERVED_BY, sample_of
from mlsel.kinds.population.readers.removals import ALL_YEAR
from mlsel.kinds.population.readers.series import covered_by, series_name, with_series_columns
from mlsel.kinds.population.readers.survey_days import dates_of
from mlsel.kinds.population.sources.counts import ESTIMATED
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.kinds.recapture.writing import as_histories
from mlsel.simulation.world import simulated_title
from mlsel.study.settings import keys_at
from mlsel.study.study import Study

Keys = dict[str, Any]


def study_keys(study: Study, simulated: Mapping[str, pd.DataFrame]) -> Keys:
    settings, tables = study.settings, {**study.tables, **simulated}
    assert isinstance(settings, CarcassCountSettings)
    keys = settings.model_dump(mode="json", exclude_defaults=True) | settings.of_the_fits()
    keys["title"] = simulated_title(study)
    if "growth" in tables:
        keys["population"]["growth"] = tables["growth"].iloc[0].to_dict()
    for name, (path, options) in settings.table_sections.items():
        if path[0] in OBSERVED_BY and tables[name].empty:  # it was joined to another
            keys.pop(name, None)
            continue
        rows, section, kind = tables[name], keys_at(keys, path), path[0]
        if "causes" in tables and name in {*tables["causes"]["source"]} | {
            name * ("removed" in rows)
        }:
            known = tables["causes"].query("source == @name").drop(columns="source")
            rows = with_causes(rows, known, keys["causes"].get("removed"))
        if isinstance(options, MarkOptions):
            extent = settings.population.extent
            sample = sample_of(name, rows, options, extent.year_starts)
            rows, keys[name] = as_histories(sample, options, extent.states, extent.area_names)
            section = keys[name]
        elif kind == "counts":
            rows = _counts(rows, section, settings)
        elif kind == "estimates":
            counts = tables.get(ESTIMATED)
            label = label_of(section.get("name"), int(path[1]) if path[1:] else 0)
            rows = _estimates(
                rows, None if counts is None else counts[counts["survey"] == label], section
            )
        else:
            section.pop("classes", None)
        if "opens" in rows:
            rows = _in_season(rows, section, settings.population.year_starts or "01-01")
        if kind == "removals" and isinstance(section.get("reported"), str):
            del section["reported"]
        rows = _with_one_age(rows) if "youngest" in rows else rows
        if kind == "fates":
            rows = _numbered(rows, section, settings.population.years[0])
        if starts := options.year_starts or settings.population.year_starts:
            rows = _dated(rows, section, starts)
        section["data"] = rows
    return {"title": keys["title"]} | keys


def _ages(youngest: pd.Series, oldest: pd.Series) -> list[str]:
    # Not 3-5, which a spreadsheet would turn into a date.
    pairs = zip(youngest, oldest, strict=True)
    return ["" if a < 0 else str(a) if a == b else f"{a} to {b}" for a, b in pairs]


def _with_one_age(rows: pd.DataFrame, name: str = "age") -> pd.DataFrame:
    """And with blanks for what is unknown."""
    years = (
        rows["year"]
        if rows["year"].min() >= 0
        else rows["year"].astype("Int64").replace(UNKNOWN, pd.NA)
    )
    rows = rows.assign(year=years, youngest=_ages(rows["youngest"], rows["oldest"]))
    return rows.rename(columns={"youngest": name}).drop(columns="oldest")


def _dated(rows: pd.DataFrame, section: Keys, year_starts: str) -> pd.DataFrame:
    """`on` stays for surveys, since a date near the census would be taken for the census."""
    on = section.pop("on", None)
    if "day" not in rows:
        return rows
    dates, rows = dates_of(rows, year_starts), rows.drop(columns="day")
    if "quantity" in rows:  # a rate has a year, and no date
        return rows.assign(date=dates.where(rows["quantity"].isin([ABUNDANCE, RATIO])))
    if on and dates.str.endswith(on).all():
        section["on"] = on
        return rows.assign(year=dates.str[:4].astype(int))
    return rows.assign(year=dates).rename(columns={"year": "date"})


def _in_season(rows: pd.DataFrame, section: Keys, year_starts: str) -> pd.DataFrame:
    """With the keys or the dates that give each hunt its season again."""
    opens, closes, rows = rows["opens"], rows["closes"], rows.drop(columns=["opens", "closes"])
    if (during := section.get("during")) == ALL_YEAR:
        return rows
    if during:
        return rows.assign(year=rows["year"] + (during[0] < year_starts))
    return rows.assign(day=np.where(np.arange(len(rows)) % 2, closes, opens))


def _counts(rows: pd.DataFrame, section: Keys, settings: CarcassCountSettings) -> pd.DataFrame:
    ends, least = (
        settings.population.ages,
        int(section.get("errors") == "lognormal" and not settings.process),
    )
    fractional = (
        section.get("detection") == "fit"
        and rows["count"].min() < 10
        and (rows["count"] % 1 > 0).any()
    )
    rows = rows.assign(
        count=rows["count"] if fractional else rows["count"].round().clip(lower=least)
    )
    if classes := section.get("classes"):
        named = {
            series_name(
                own.get("sex", "U"), np.array(own.get("ages", ends)), ends, own.get("state", "")
            ): name
            for name, own in classes.items()
        }
        rows = rows.assign(measure=rows["measure"].replace(named))
    else:
        rows = with_series_columns(rows, ends[1])
        for name in ("sex", "ages", "state"):
            section.pop(name, None)
    labels = [
        name for name in ("survey", "area", "year", "day", "sex", "ages", "state") if name in rows
    ]
    wide = rows.pivot(index=labels, columns="measure", values=["count", "se"])
    wide = wide.dropna(axis=1, how="all")
    wide.columns = [measure + "_se" * (kind == "se") for kind, measure in wide.columns]
    section["decimal"] = "."
    return wide.reset_index()


def _estimates(rows: pd.DataFrame, counts: pd.DataFrame | None, section: Keys) -> pd.DataFrame:
    if counts is not None and len(counts):
        sex, youngest, oldest = zip(*map(covered_by, counts["measure"]), strict=True)
        whole = np.isinf(oldest)
        spans = {
            k: np.where(whole, UNKNOWN, v).astype(int)
            for k, v in (("youngest", youngest), ("oldest", oldest))
        }
        counts = counts.rename(columns={"count": "estimate"}).drop(columns=["measure", "survey"])
        rows = pd.concat(
            [rows, counts.assign(quantity=ABUNDANCE, sex=sex, **spans)], ignore_index=True
        )
    ratio, classes = rows["quantity"] == RATIO, dict[str, Keys]()
    for key, prefix in (("of", ""), ("to", "to_")):
        names = []
        for sex, *ages in rows.loc[
            ratio, [prefix + k for k in ("sex", "youngest", "oldest")]
        ].to_numpy():
            animals = {"sex": sex} if sex != "U" else {}
            animals |= {"ages": [int(age) for age in ages]} if ages[0] >= 0 else {}
            names.append(
                next((k for k, v in classes.items() if v == animals), f"class {len(classes) + 1}")
            )
            classes[names[-1]] = animals
        if names:
            rows = rows.assign(**{key: pd.Series(names, rows.index[ratio])})
    for key in ("quantity", "of", "to", "classes"):
        section.pop(key, None)
    section |= {"decimal": "."} | ({"classes": classes} if classes else {})
    rows = rows.drop(columns=["to_sex", "to_youngest", "to_oldest"]).rename(columns={"size": "n"})
    return _with_one_age(rows.fillna({"day": 0}), "ages")


def _numbered(fates: pd.DataFrame, section: Keys, first_year: int) -> pd.DataFrame:
    """Intervals within a year are pooled in its first, or in the first of their season."""
    per_year, rows = int(fates["per_year"].iloc[0]), fates.drop(columns="per_year")
    for key in section.keys() - {"name", "includes_removals"}:
        del section[key]
    if per_year == 1:
        return rows.drop(columns="within", errors="ignore")
    section |= {"first_year": first_year, "intervals_per_year": per_year}
    within = rows.pop("within") if "within" in rows else 0
    rows["year"] = (rows["year"] - first_year) * per_year + 1 + within
    return rows.rename(columns={"year": "interval"})
