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
_MEASURES = {"variance": "Variance of growth", "log change": "Change in mean log growth"}
_WAYS = {
    "mean": (BLUE, 0.27),
    "variability": (ORANGE, 0.0),
    "by age structure": (COLOURS[2], -0.27),
}
_STRUCTURE, _SUMS = "age structure", ("remainder", "total")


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


def fans_by_area(past: pd.DataFrame, rows: pd.DataFrame, label: str) -> Figure:
    """Each scenario has a colour. With several, only the first has a band."""
    areas = some_of(list(rows["area"].unique()), 36)
    titles = [f"Area {area}" for area in areas]
    figure, grid = panels(titles, "Census", label, left=0.9, legend=True, shared_y=False)
    for axes, area in zip(grid, areas, strict=True):
        fitted, ahead = past[past["area"] == area], rows[rows["area"] == area]
        band(axes, fitted["year"], fitted, BLUE, "Fitted")
        for index, (name, own) in enumerate(ahead.groupby("scenario", sort=False)):
            colour, said = COLOURS[1 + index % (len(COLOURS) - 1)], f" {short(name or 'Forecast')}"
            if index:
                axes.plot(own["year"], own["total"], color=colour, label=said)
            else:
                band(axes, own["year"], own.rename(columns={"total": "estimate"}), colour, said)
        top = _HEADROOM * max(fitted["upper"].max(), ahead["total"].max())
        axes.set_ylim(0, 1.05 * max(fitted["upper"].max(), min(ahead["upper"].max(), top), 1e-9))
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
        axes.set_xlim(rows["year"].min() - 0.5, rows["year"].max() + 0.5)
    add_legend(figure, grid[0])
    return figure


def contributions(rows: pd.DataFrame) -> Figure:
    """Of one area, or of all together. Each source has a row, with a bar for each way it acts."""
    parted = rows["source"].str.extract(f"(.*?)(?:: ({'|'.join(_WAYS)}))?$").fillna("")
    rows = rows.assign(source=parted[0], way=parted[1]).replace("first age structure", _STRUCTURE)
    rows = rows[rows["measure"].isin(_MEASURES)]
    sources = sorted(rows["source"].unique(), key=lambda name: (name == "total", name in _SUMS))
    titles, height = list(_MEASURES.values()), 0.24 * len(sources)
    figure, grid = panels(titles, "Contribution", "", height=height, left=1.9, legend=True)
    for axes, measure in zip(grid, _MEASURES, strict=True):
        for way, own in rows[rows["measure"] == measure].groupby("way", sort=False):
            colour, shift = _WAYS.get(str(way), (INK, 0.0))
            places = len(sources) - pd.Index(sources).get_indexer(own["source"]) + shift
            label = f"{way}".capitalize() or None
            axes.barh(
                places,
                own["estimate"],
                0.26 if way else 0.5,
                color=colour if way else GREY,
                label=label,
            )
            axes.hlines(places, own["lower"], own["upper"], color=INK, linewidth=0.7)
        axes.axvline(0, color=GREY, linewidth=0.7)
        axes.set_yticks(range(len(sources), 0, -1), [short(name, 28) for name in sources])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:.3g}"))
    if grid[1].get_legend_handles_labels()[0]:
        add_legend(figure, grid[1])
    return figure
