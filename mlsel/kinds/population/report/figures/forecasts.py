"""Figures of the years to come, and of what drove the past ones."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from mlsel.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    add_legend,
    band,
    panels,
    short,
    some_of,
)

_HEADROOM = 3  # the most by which a band may pass the medians, before it is cut off


def fans(past: pd.DataFrame, rows: pd.DataFrame, below: float | None, label: str) -> Figure:
    scenarios = dict(list(rows.groupby("scenario", sort=False)))
    titles = [name * (len(scenarios) > 1) for name in scenarios]
    figure, grid = panels(titles, "Census", label, left=0.9, legend=True)
    top = _HEADROOM * max(past["upper"].max(), rows["total"].max())
    for axes, own in zip(grid, scenarios.values(), strict=True):
        band(axes, past["year"], past, BLUE, "Fitted")
        band(axes, own["year"], own.rename(columns={"total": "estimate"}), ORANGE, "Forecast")
        if below:
            axes.axhline(below, color=INK, linewidth=0.7, linestyle="--", label="Threshold")
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.8g}"))
    highest = max(past["upper"].max(), min(rows["upper"].max(), top), below or 0)
    grid[0].set_ylim(0, 1.05 * highest)
    add_legend(figure, grid[0])
    return figure


def risk_curves(rows: pd.DataFrame, below: float) -> Figure:
    several = rows["scenario"].nunique() > 1
    label = f"Risk of fewer than {below:,.8g}"
    figure, (axes,) = panels([""], "Census", label, right=2.2 if several else 0.15)
    for index, (name, own) in enumerate(rows.groupby("scenario", sort=False)):
        colour = COLOURS[index % len(COLOURS)]
        axes.plot(own["year"], own["p_below"], color=colour, label=f" {short(name)}")
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.set_ylim(0, max(0.1, 1.05 * rows["p_below"].max()))
    if several:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def hindcasts(rows: pd.DataFrame) -> Figure:
    """Of one peel."""
    series = some_of(list(rows.groupby(["area", "measure"], sort=False)))
    areas = rows["area"].nunique() > 1
    titles = [measure.capitalize() + f", area {area}" * areas for (area, measure), _ in series]
    figure, grid = panels(titles, "Census", "Count", height=1.2, legend=True, shared_y=False)
    for axes, (_, own) in zip(grid, series, strict=True):
        band(axes, own["year"], own, ORANGE, "Forecast")
        axes.plot(own["year"], own["observed"], "o", color=INK, markersize=3, label="Counted")
        axes.set_ylim(0, None)
    add_legend(figure, grid[0])
    return figure


def contributions(rows: pd.DataFrame) -> Figure:
    """Of one area, or of all together."""
    parts = dict(list(rows.groupby("measure", sort=False)))
    titles = ["Variance of growth", "Change in mean growth"]
    height = 0.13 * rows["source"].nunique()
    figure, grid = panels(titles, "Contribution", "", height=height, left=1.9)
    for axes, own in zip(grid, parts.values(), strict=True):
        places = range(len(own), 0, -1)
        colours = [GREY if name in ("remainder", "total") else BLUE for name in own["source"]]
        axes.barh(places, own["estimate"], 0.6, color=colours)
        axes.hlines(places, own["lower"], own["upper"], color=INK, linewidth=0.7)
        axes.axvline(0, color=GREY, linewidth=0.7)
        axes.set_yticks(places, [short(name, 28) for name in own["source"]])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
    return figure
