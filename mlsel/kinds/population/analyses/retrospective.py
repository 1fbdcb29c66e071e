"""The whole selection, repeated with the last years peeled off in turn."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, MlselError, counted
from mlsel.inference.sampling import averages, sampled_in_memory
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.readers.estimates import OF_A_DAY
from mlsel.kinds.population.readers.survey_days import times_of
from mlsel.kinds.population.sources.counts import ESTIMATED
from mlsel.runs.analysis import Analysis
from mlsel.selection.executor import one_thread
from mlsel.selection.loop import check_repeatable, select
from mlsel.selection.plan import Plan
from mlsel.study.settings import keys_at
from mlsel.study.study import Study

from .checks.sampling import convergence
from .hindcasts import hindcast

TABLES = ("stages", "growth", "abundance")
HINDCASTS = "hindcasts"
_LABELS = ["table", "area", "sex", "stage"]


def peeled(study: Study, years: int) -> Study:
    """As it would have stood so many censuses earlier."""
    settings = study.settings
    assert isinstance(settings, CarcassCountSettings)
    keys, (first, last) = settings.model_dump(mode="json"), settings.population.years
    last -= years
    keys["population"]["years"] = [first, last]
    if breaks := settings.survival.break_years:
        keys["survival"]["break_years"] = [year for year in breaks if year < last]
    for path, _ in settings.table_sections.values():
        section = keys_at(keys, path)
        given = section.get("detection", section.get("reported"))
        for rates in given.values() if isinstance(given, dict) else [given]:
            if isinstance(rates, list):
                del rates[-years:]
    at_a_census = {
        name for name, _, kinds in settings.sections_with_sources() if kinds[0].at_a_census
    } | {ESTIMATED}

    def known_by_then(name: str, rows: pd.DataFrame) -> pd.DataFrame:
        of_a_day = rows["quantity"].isin(OF_A_DAY) if "quantity" in rows else name in at_a_census
        times = times_of(rows)
        return rows[np.where(of_a_day, times <= last, times < last)].reset_index(drop=True)

    tables = {
        name: known_by_then(name, rows) if "year" in rows else rows
        for name, rows in study.tables.items()
    }
    if empty := [name for name, rows in tables.items() if rows.empty and len(study.tables[name])]:
        raise InputError(f"no row of [{empty[0]}] is left.")
    shorter = study.reconsidered({}, **{name: keys[name] for name in keys if name != "selection"})
    return replace(shorter, tables=tables)


def _refitted(context: tuple[Study, bool], years: int) -> dict[str, pd.DataFrame]:
    study, multimodal = context
    try:
        with one_thread():
            plan = Plan.of(peeled(study, years))
            wanted = {k: rows for k, rows in plan.likelihood.quantities().items() if k in TABLES}
            sampled = sampled_in_memory(ranking := select(plan, multimodal))
            if sampled and (check := convergence(sampled)).fatal:
                raise MlselError(check.detail)
            estimates = averages(ranking, sampled, wanted)
            tables = {name: estimates.table(name) for name in wanted}
            if sampled and isinstance(whole := study.likelihood(), StateSpace) and whole.counts:
                tables[HINDCASTS] = hindcast(whole, sampled)
            return tables
    except MlselError as error:
        raise InputError(
            f"With {counted(years, 'year')} peeled off, the study cannot be fitted: {error} "
            "Give --retrospective a lower number."
        ) from None


def stacked(runs: Mapping[Any, Mapping[str, pd.DataFrame]], key: str) -> pd.DataFrame:
    """The main tables of several runs, as one."""
    rows = pd.concat(
        tables[name].assign(**{key: run, "table": name})
        for run, tables in runs.items()
        for name in TABLES
        if name in tables
    )
    columns = [key, *_LABELS, "year", "estimate", "se", "lower", "upper"]
    return rows[columns].fillna({"sex": "", "stage": ""}).reset_index(drop=True)


def peels(analysis: Analysis, count: int) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The averaged tables with 0 to ``count`` years peeled off, and any hindcasts."""
    run, settings = analysis.runs[0], analysis.settings
    assert isinstance(settings, CarcassCountSettings)
    if len(analysis.runs) > 1 or analysis.partial:
        raise InputError("A retrospective repeats the search of one finished run.")
    most = settings.population.years[1] - settings.population.years[0] - 1
    if not 1 <= count <= most:
        raise InputError(
            f"--retrospective must leave a year of the study's {most + 1}, and peel off at least 1."
        )
    check_repeatable(run.plan.search)
    peeled_tables = {
        0: {name: analysis.averaged[name] for name in TABLES if name in analysis.averaged}
    }
    manifest, workers = run.folder.manifest, analysis.workers
    seconds = count * run.plan.n_fits * manifest.seconds_per_fit
    with workers.progress("Peeling off years", count, 0) as advance:
        context = analysis.study, manifest.thorough
        for index, tables in workers.map(_refitted, context, range(1, count + 1), seconds):
            peeled_tables[index + 1] = tables
            advance(1)
    forecasts = {
        k: peeled_tables[k].pop(HINDCASTS)
        for k in sorted(peeled_tables)
        if HINDCASTS in peeled_tables[k]
    }
    rows = stacked(dict(sorted(peeled_tables.items())), "peel")
    if not any(map(len, forecasts.values())):
        return rows, None
    return rows, pd.concat(forecasts, names=["peel"]).reset_index("peel").reset_index(drop=True)


def mohns_rho(rows: pd.DataFrame) -> pd.DataFrame:
    """The mean relative difference of each peel's last estimate from the whole study's."""
    last = rows["year"] == rows.groupby(["peel", "table"])["year"].transform("max")
    pairs = rows[last & (rows["peel"] > 0)].merge(
        rows[rows["peel"] == 0], on=[*_LABELS, "year"], suffixes=("", "_whole")
    )
    pairs["rho"] = pairs["estimate"] / pairs["estimate_whole"] - 1
    by_row = pairs.groupby(_LABELS, sort=False)["rho"]
    return by_row.agg(rho="mean", peels="count").reset_index()
