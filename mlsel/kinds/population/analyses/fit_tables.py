"""Tables of how the averaged models fit, and of what their rates imply."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mlsel.formulas.predictions import crossed
from mlsel.inference.average import chosen_models
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.intervals import Z
from mlsel.kinds.population.model.classes import SEXES
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.paper.likelihood import CarcassCount, CarcassObjective
from mlsel.kinds.population.readers.counts import MEASURES
from mlsel.kinds.population.sources.carcasses import Carcasses
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.series import INDEX_SD
from mlsel.kinds.population.sources.source import Sds
from mlsel.selection.ranking import Ranking

_MOST_PROJECTED = 200  # of the averaged models, for the expected counts


def trajectory_of(model: FittedModel) -> Trajectory:
    assert isinstance(model.objective, CarcassObjective)
    return model.objective.trajectory(model.which, model.params)


def count_errors(counts: Counts, noise: Sds) -> pd.DataFrame:
    """What the study gives, or does not model, is blank."""
    rows = [
        (
            name,
            noise.get(f"{name} counts", np.nan),
            noise[f"{name} rho"] if counts.keys.autocorrelated else np.nan,
        )
        for name in (counts.names[i] for i in counts.measures)
    ]
    return pd.DataFrame(rows, columns=["measure", "sd", "rho"])


def mean_counted(ranking: Ranking) -> np.ndarray:
    """(areas, T + 1, 3) over the averaged models."""
    models = chosen_models(ranking, ranking.chosen.head(_MOST_PROJECTED))
    return np.asarray(sum(model.share * trajectory_of(model).counted for model in models))


def fitted_counts(counts: Counts, expected: np.ndarray, residuals: pd.DataFrame) -> pd.DataFrame:
    """At every census."""
    frame, used = counts.frame, counts.measures
    table = crossed(
        area=frame.areas,
        year=[*frame.years, frame.years.stop],
        measure=[counts.names[i] for i in used],
    )
    table = table.assign(
        observed=counts.counts[..., used].ravel(),
        expected=(expected * counts.detection)[..., used].ravel(),
    )
    if counts.days.any():
        table.insert(2, "day", counts.days[..., used].ravel().astype(int))
    return table.merge(residuals[["area", "year", "measure", "residual"]], "left")


def count_limits(counts: Counts, noise: Sds) -> pd.DataFrame:
    """Each count with 95% limits, from the error that the likelihood gives it."""
    rows = counts.table
    fitted = rows["measure"].map(lambda name: noise.get(f"{name} counts", np.nan)).astype(float)
    if not counts.lognormal:
        reach = Z * rows["se"].fillna(fitted)
        return rows.assign(lower=(rows["count"] - reach).clip(lower=0), upper=rows["count"] + reach)
    small = rows["measure"].isin([counts.names[i] for i in np.unique(counts.measure[counts.small])])
    centre = (rows["count"] + small / 2).clip(lower=0.5)
    variance = np.log1p((rows["se"] / centre) ** 2).fillna(fitted**2) + small / centre
    factor = np.exp(Z * np.sqrt(variance))
    lower, upper = centre / factor - small / 2, centre * factor - small / 2
    return rows.assign(lower=lower.clip(lower=0), upper=upper)


def counted_totals(counts: Counts, noise: Sds) -> pd.DataFrame:
    """The whole population as each census has it: its total, or its two parts together."""
    rows = count_limits(counts, noise)
    absolute = [series.name for series in counts.series if series.doubt != INDEX_SD]
    rows = rows[rows["part"].isin(MEASURES) & rows["measure"].isin(absolute) & (rows["day"] == 0)]
    seen = counts.detection[
        counts.frame.locate(rows)[1], pd.Index(counts.names).get_indexer(rows["measure"])
    ]
    rows = rows.assign(
        count=rows["count"] / seen,
        below=((rows["count"] - rows["lower"]) / seen) ** 2,
        above=((rows["upper"] - rows["count"]) / seen) ** 2,
    )
    numbers, whole = ["count", "below", "above"], rows["part"] == "total"
    parts = (
        rows[~whole]
        .groupby(["table", "area", "year"])[numbers]
        .sum(min_count=2)
        .dropna(subset="count")
    )
    totals = pd.concat([rows[whole], parts.reset_index()]).drop_duplicates(["area", "year"])
    return totals[["area", "year", "count"]].assign(
        lower=totals["count"].to_numpy() - np.sqrt(totals["below"].to_numpy()),
        upper=totals["count"].to_numpy() + np.sqrt(totals["above"].to_numpy()),
    )


def over_all_areas(totals: pd.DataFrame, areas: int) -> pd.DataFrame:
    """The counted totals of the years in which every area has one. Their limits do not add up."""
    summed = totals.groupby("year")["count"].sum(min_count=areas).dropna().reset_index()
    return summed.assign(area="all", lower=np.nan, upper=np.nan)


def elasticities(
    data: CarcassCount,
    averaged: Mapping[str, pd.DataFrame],
    life: LifeCycle,
    log_births: float = 0.0,
) -> pd.DataFrame:
    """Of the first year's growth to each stage's female survival, and to all births."""
    step = 1e-6
    rates = (
        averaged["survival"]["estimate"]
        .to_numpy()
        .reshape(len(data.areas), len(data.years), len(data.sexes), -1)[:, 0]
    )
    lowered = np.ones((1 + len(data.stages), 2, len(data.ages)))
    lowered[1:, 0] = np.exp(-step * data.stage_ages.T)
    growth = np.log(
        life.growth(np.nan_to_num(rates, nan=0.5)[:, None] * lowered, np.exp(log_births))
    )
    elasticity = np.where(
        np.isnan(rates[:, 0]).any(axis=1)[:, None],
        np.nan,
        (growth[:, :1] - growth[:, 1:]) / step,
    )
    fewer = life.growth(
        np.nan_to_num(rates, nan=0.5)[:, None] * lowered[0], np.exp(log_births - step)
    )
    of_births = (growth[:, :1] - np.log(fewer)) / step + 0 * elasticity
    changes = averaged["changes"].query("sex == 'F'")
    return (
        changes[["area", "stage"]]
        .assign(elasticity=elasticity.ravel().round(5), mortality_change=0 - changes["estimate"])
        .assign(births_elasticity=of_births.ravel().round(5))
        .reset_index(drop=True)
    )


def carcasses_by_age(carcasses: Carcasses, path: Trajectory) -> pd.DataFrame:
    """Over all areas, for each sex that was recorded and each third of the study."""
    years, by_age, parts = np.array(carcasses.frame.years), carcasses.by_age(path), []
    for period in np.array_split(np.arange(len(years)), min(3, len(years))):
        observed, expected = (tallies[:, period].sum(axis=(0, 1)).ravel() for tallies in by_age)
        span = "-".join(map(str, np.unique(years[period[[0, -1]]])))
        rows = crossed(years=[span], sex=list(SEXES), age=carcasses.frame.ages.astype(int).tolist())
        parts.append(rows.assign(observed=observed, expected=expected))
    table = pd.concat(parts)
    used = table["sex"].isin(carcasses.table["sex"]) & (table["age"] >= carcasses.min_age)
    return table[used].reset_index(drop=True)
