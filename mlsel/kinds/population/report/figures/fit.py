"""Figures of the data beside what the models expect."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mlsel.kinds.population.readers.survey_days import times_of
from mlsel.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    MOST_PANELS,
    PALE,
    SEXES,
    add_legend,
    panels,
    short,
    some_of,
)

_SOURCES = {
    "year_sd": "Year effect",
    "local_sd": "Each area's own year effect",
    "young_year_sd": "Year effect of the young",
    "age_year_sd": "Age-by-year effect",
    "sex_year_sd": "Sex-by-year effect",
    "births_sd": "Year effect on births",
    "curve_sd": "Departure from the age curve",
    "start_sd": "Initial age deviations",
    "harvest_class_sd": "Each class's own effect on harvest",
}


def _words_for(sd: str) -> str:
    if sd.endswith("_sd"):
        return f"Year effect on {sd.partition('_')[0]}"
    return f"Error of the {sd}" if sd.endswith(" counts") else f"Overdispersion of {sd}"


def observed_and_expected(counts: pd.DataFrame, measure: str) -> Figure:
    counts = counts.assign(census=counts["year"], year=times_of(counts))
    by_area = {f"Area {area}": rows for area, rows in counts.groupby("area", sort=False)}
    shown = {"": counts}
    if len(by_area) > 1:
        by_year = (
            counts.groupby("census")[["observed", "expected", "year"]]
            .sum(min_count=len(by_area))
            .assign(year=lambda sums: sums["year"] / len(by_area))
        )
        shown = {"All areas": by_year} | {
            title: by_area[title] for title in some_of(list(by_area), MOST_PANELS - 1)
        }
    figure, grid = panels(
        list(shown),
        "Census",
        short(f"Count ({measure})", 30),
        height=1.2,
        legend=True,
        shared_y=False,
    )
    for axes, rows in zip(grid, shown.values(), strict=True):
        axes.plot(rows["year"], rows["expected"], color=BLUE, label="Expected")
        if "lower" in rows:
            axes.vlines(rows["year"], rows["lower"], rows["upper"], color=GREY, linewidth=0.7)
        axes.plot(rows["year"], rows["observed"], "o", color=INK, markersize=2.5, label="Observed")
    add_legend(figure, grid[0])
    return figure


def carcasses_by_age(table: pd.DataFrame) -> Figure:
    names = {sex: name for sex, (name, _) in SEXES.items()} | {"U": "Sex unknown"}
    parts = {
        f"{names[sex]}, {years}": rows
        for sex in table["sex"].unique()
        for years, rows in table[table["sex"] == sex].groupby("years", sort=False)
    }
    figure, grid = panels(
        list(parts), "Age", "Carcasses", height=1.1, columns=table["years"].nunique(), legend=True
    )
    for axes, rows in zip(grid, parts.values(), strict=True):
        edges = np.append(rows["age"], rows["age"].iloc[-1] + 1) - 0.5
        axes.stairs(rows["observed"], edges, fill=True, color="#BBBBBB", label="Observed")
        axes.plot(rows["age"], rows["expected"], color=BLUE, label="Expected")
    add_legend(figure, grid[0])
    return figure


def age_residuals(rows: pd.DataFrame) -> Figure:
    from scipy.special import ndtri

    titles = ["By normal quantile", "Mean, by year"]
    figure, (quantiles, by_year) = panels(
        titles, "", "Quantile residual", height=1.3, bottom=0.3, shared_y=False
    )
    ordered = np.sort(rows["residual"])
    shown = np.array(some_of(range(len(ordered)), 400))
    quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
    quantiles.plot(
        ndtri((shown + 0.5) / len(ordered)), ordered[shown], "o", color=BLUE, markersize=2
    )
    years = rows.groupby("year")["residual"].agg(["mean", "size"])
    reach = 1.96 / np.sqrt(years["size"])
    by_year.axhline(0, color=GREY, linewidth=0.7)
    by_year.vlines(
        years.index, years["mean"] - reach, years["mean"] + reach, color=BLUE, linewidth=0.8
    )
    by_year.plot(years.index, years["mean"], "o", color=BLUE, markersize=3)
    by_year.set_xlim(years.index[0] - 1, years.index[-1] + 1)
    return figure


def priors_and_posteriors(table: pd.DataFrame) -> Figure:
    labels = [short(_SOURCES.get(name) or _words_for(name), 40) for name in table["source"]]
    left, places = 0.25 + 0.07 * max(map(len, labels)), np.arange(len(table))
    figure, (axes,) = panels([""], "Standard deviation", "", 0.15 * len(table) + 0.08, left=left)
    axes.hlines(
        places + 0.25, table["prior_lower"], table["prior_upper"], color=GREY, linewidth=0.7
    )
    axes.scatter(table["prior"], places + 0.25, 6, GREY)
    axes.hlines(places, table["lower"], table["upper"], color=BLUE)
    faces = np.where(table["lower"].isna(), "white", BLUE)
    axes.scatter(table["estimate"], places, 20, faces, edgecolors=BLUE, zorder=3, clip_on=False)
    axes.set_yticks(places, labels)
    axes.locator_params(axis="x", integer=False)
    axes.grid(axis="x", color=PALE, linewidth=0.5)
    axes.set(xlim=(0, None), ylim=(len(table) - 0.4, -0.6))
    return figure


def count_residuals(counts: pd.DataFrame) -> Figure:
    measures = {
        str(name): rows for name, rows in counts.dropna(subset="residual").groupby("measure")
    }
    titles = [
        f"{name.capitalize()}, by {axis}"
        for name in measures
        for axis in ("census", "expected count")
    ]
    figure, grid = panels(titles, "", "Standardised residual", height=1.2, columns=2, bottom=0.3)
    for by_year, by_size, rows in zip(grid[::2], grid[1::2], measures.values(), strict=True):
        for index, (_, series) in enumerate(rows.groupby("area", sort=False)):
            colour = COLOURS[index % len(COLOURS)]
            by_year.plot(
                series["year"], series["residual"], "o-", color=colour, markersize=2, linewidth=0.6
            )
            by_size.plot(series["expected"], series["residual"], "o", color=colour, markersize=2)
        for axes in (by_year, by_size):
            axes.axhline(0, color=GREY, linewidth=0.7)
            axes.tick_params(labelbottom=True)
    return figure
