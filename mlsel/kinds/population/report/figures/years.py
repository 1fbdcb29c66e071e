"""Figures of estimates through the years, with their bands."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mlsel.report.figures.style import (
    BLUE,
    GREY,
    INK,
    RED,
    add_legend,
    band,
    panels,
    some_of,
)

from .rates import scale_to_fixed_years, sexes_to_draw, shade_years

_MOST_STAGES = 5
_SERIES = ["table", "stage", "area", "sex"]


def _place(area: str, table: pd.DataFrame) -> str:
    return f", area {area}" * (table["area"].nunique() > 1)


def abundance(
    table: pd.DataFrame, totals: pd.DataFrame | None, unfixed: list[int], label: str = "Animals"
) -> Figure:
    areas = some_of(list(table["area"].unique()))
    titles = [f"Area {area}" * (len(areas) > 1) for area in areas]
    figure, grid = panels(titles, "Year", label, height=1.3, legend=True, shared_y=False)
    for axes, area in zip(grid, areas, strict=True):
        rows = table[table["area"] == area]
        band(axes, rows["year"], rows, BLUE, "Estimated")
        if totals is not None and len(totals):
            own = totals[totals["area"] == area]
            axes.vlines(own["year"], own["lower"], own["upper"], color=GREY, linewidth=0.7)
            axes.plot(own["year"], own["count"], "o", color=INK, markersize=2.5, label="Counted")
        shade_years(axes, unfixed, 0.5)
        axes.set(xlim=(rows["year"].min() - 0.5, rows["year"].max() + 0.5), ylim=(0, None))
        axes.yaxis.set_major_formatter("{x:,.12g}")
    add_legend(figure, grid[0])
    return figure


def stages_by_year(
    unfixed: list[int],
    typical: pd.DataFrame,
    yearly: pd.DataFrame | None = None,
    label: str = "Annual survival",
) -> Figure:
    """A row for each stage, on a scale of its own, and a column for each area."""
    areas, stages = (
        list(typical["area"].unique()),
        some_of(list(typical["stage"].unique()), _MOST_STAGES),
    )
    cells = [(stage, area) for stage in stages for area in areas]
    titles = [
        {"all": "All ages"}.get(stage, stage) + _place(area, typical) for stage, area in cells
    ]
    columns = len(areas) if len(areas) > 1 else min(len(stages), 2)
    figure, grid = panels(
        titles, "Year", label, height=1.15, columns=columns, legend=True, shared_y=False
    )
    sexes = sexes_to_draw(typical)
    if yearly is not None and len(sexes) < len(sexes_to_draw(yearly)):
        sexes = {"F": ("Both sexes in a typical year; the points are of females", BLUE)}
    series = typical.groupby(["stage", "area", "sex"]).indices
    for axes, (stage, area) in zip(grid, cells, strict=True):
        for shift, (sex, (name, colour)) in enumerate(sexes.items()):
            rows = typical.take(own := series[stage, area, sex])
            band(axes, rows["year"], rows, colour, name)
            if yearly is not None:
                rows = yearly.take(own)
                x = rows["year"].to_numpy() + 0.25 * (shift - (len(sexes) - 1) / 2)
                axes.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=0.5)
                axes.plot(x, rows["estimate"], "o", color=colour, markersize=2)
        shade_years(axes, unfixed)
        axes.set_xlim(typical["year"].min() - 0.5, typical["year"].max() + 0.5)
    drawn = typical if yearly is None else pd.concat([typical, yearly])
    for row, stage in enumerate(stages):
        beside = grid[row * len(areas) :][: len(areas)]
        scale_to_fixed_years(beside, drawn[drawn["stage"] == stage], unfixed)
    add_legend(figure, grid[0])
    return figure


def _by_series(
    rows: pd.DataFrame, legend: bool
) -> tuple[Figure, list[tuple[Axes, Any, pd.DataFrame]]]:
    """A panel for each area's growth, abundance and survival of a few stages, with its rows."""
    stages = some_of(list(rows.loc[rows["table"] == "stages", "stage"].unique()), 3)
    shown = rows[(rows["sex"] != "M") & rows["stage"].isin(["", *stages])]
    parts = dict(list(shown.groupby(_SERIES, sort=False)))
    order = list(shown[["table", "stage"]].drop_duplicates().itertuples(index=False, name=None))
    keys = sorted(parts, key=lambda key: order.index(key[:2]))
    titles = [
        (f"Survival, {stage}" if stage else table.capitalize()) + _place(area, rows)
        for table, stage, area, _ in keys
    ]
    columns = max(rows["area"].nunique(), 2)
    figure, grid = panels(
        titles, "Year", "Estimate", height=1.15, columns=columns, legend=legend, shared_y=False
    )
    for axes in grid:  # only the last row has its years written
        axes.set_xlim(rows["year"].min() - 0.5, rows["year"].max() + 0.5)
    return figure, [(axes, key, parts[key]) for axes, key in zip(grid, keys, strict=True)]


def updated_estimates(runs: pd.DataFrame) -> Figure:
    shared = runs[runs.groupby(_SERIES)["run"].transform("nunique") > 1]
    figure, series = _by_series(shared, legend=True)
    for axes, _, rows in series:
        for run, colour in (("old", RED), ("new", BLUE)):
            own = rows[rows["run"] == run]
            band(axes, own["year"], own, colour, f"The {run} run")
    add_legend(figure, series[0][0])
    return figure


def peeled_estimates(peels: pd.DataFrame, rho: pd.DataFrame) -> Figure:
    (figure, series), rhos = _by_series(peels, legend=False), rho.set_index(_SERIES)["rho"]
    colours = colormaps["viridis"](np.linspace(0, 0.85, peels["peel"].max()))
    for axes, key, part in series:
        whole, *others = (rows for _, rows in part.groupby("peel"))
        band(axes, whole["year"], whole, GREY)
        for colour, rows in zip(colours, others, strict=True):
            axes.plot(
                rows["year"],
                rows["estimate"],
                "o-",
                color=colour,
                markevery=[-1],
                markersize=3,
                linewidth=0.9,
            )
        if np.isfinite(rhos[key]):
            axes.text(0.03, 0.04, f"rho = {rhos[key]:+.3f}", transform=axes.transAxes, size=7.5)
    return figure
