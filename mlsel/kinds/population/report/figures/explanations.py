"""Figures of births, causes of death, density and movement."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mlsel.report.figures.style import (
    BLUE,
    COLOURS,
    GREY,
    PALE,
    add_legend,
    band,
    panels,
    short,
    some_of,
)

_MOST_STAGES = 3


def _titles(table: pd.DataFrame) -> dict[str, str]:
    areas = table["area"].unique()
    return {area: f"Area {area}" * (len(areas) > 1) for area in areas}


def births_by_year(yearly: pd.DataFrame, typical: pd.DataFrame | None = None) -> Figure:
    titles = _titles(yearly)
    figure, grid = panels(list(titles.values()), "Year", "Young for each female", height=1.2)
    for axes, area in zip(grid, titles, strict=True):
        rows = yearly[yearly["area"] == area]
        if typical is not None:
            band(axes, rows["year"], typical[typical["area"] == area], GREY)
        axes.vlines(rows["year"], rows["lower"], rows["upper"], color=BLUE, linewidth=0.7)
        axes.plot(rows["year"], rows["estimate"], "o", color=BLUE, markersize=3)
    grid[0].set_ylim(0, None)
    return figure


def causes_by_year(table: pd.DataFrame) -> Figure:
    """A row for each stage and a column for each area. Of many causes, the largest are drawn."""
    table, areas = table[table["sex"] == "F"], _titles(table)
    stages = some_of(list(table["stage"].unique()), _MOST_STAGES)
    causes = table.groupby("cause")["estimate"].mean().nlargest(len(COLOURS)).index
    cells = [(stage, area) for stage in stages for area in areas]
    titles = [", ".join(filter(None, [stage, areas[area].lower()])) for stage, area in cells]
    columns = len(areas) if len(areas) > 1 else None
    figure, grid = panels(
        titles, "Year", "Chance of dying", 1.15, columns, legend=True, shared_y=False
    )
    for axes, (stage, area) in zip(grid, cells, strict=True):
        for cause, colour in zip(causes, COLOURS, strict=False):
            rows = table[
                (table["stage"] == stage) & (table["area"] == area) & (table["cause"] == cause)
            ]
            band(axes, rows["year"], rows, colour, short(cause, 16).lstrip("_"))
        axes.set_ylim(0, None)
    add_legend(figure, grid[0])
    return figure


def growth_by_size(table: pd.DataFrame, capacity: pd.DataFrame) -> Figure:
    titles = _titles(table)
    figure, grid = panels(list(titles.values()), "Animals at the census", "Growth rate", height=1.3)
    for axes, area in zip(grid, titles, strict=True):
        rows, own = table[table["area"] == area], capacity[capacity["area"] == area].iloc[0]
        axes.axhline(1, color=GREY, linewidth=0.7)
        axes.vlines(rows["size"], rows["lower"], rows["upper"], color=BLUE, linewidth=0.6)
        axes.plot(rows["size"], rows["estimate"], "o", color=BLUE, markersize=3)
        if own["p_none"] < 0.5:
            axes.axvspan(own["lower"], own["upper"], color=PALE, alpha=0.5, linewidth=0, zorder=0)
            axes.set_xlim(right=min(axes.get_xlim()[1], 2 * rows["size"].max()))
        axes.locator_params("x", nbins=4, prune="upper")  # a last label would run into the next
    return figure


def movement_rates(draws: pd.DataFrame) -> Figure:
    words = {"rate": "Share to each neighbour", "immigration": "Immigrants for each resident"}
    titles = [words[name] for name in draws]
    figure, grid = panels(titles, "Yearly rate", "Draws", height=1.0, shared_y=False)
    for axes, (_, own) in zip(grid, draws.items(), strict=True):
        axes.hist(own, bins=30, range=(0, own.quantile(0.995)), color=BLUE)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure
