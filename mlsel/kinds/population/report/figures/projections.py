"""The figure of a projection."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from mlsel.report.figures.style import COLOURS, GREY, band, panels, short

_DASHES = ("-", "--", "-.", ":")  # scenarios often share a stretch, where one would hide another
_LEGEND_INCHES = 2.2


def trajectories(table: pd.DataFrame, recovery: pd.DataFrame) -> Figure:
    """Lines share one panel. Bands would hide one another, so each has its own."""
    scenarios = dict(list(table.groupby("scenario", sort=False)))
    if "lower" in table:
        figure, grid = panels(list(scenarios), "Census", "Animals (median and 95% band)", left=0.9)
    else:
        height = max(2.0, 0.14 * len(scenarios))
        figure, (only,) = panels([""], "Census", "Animals", height, left=0.9, right=_LEGEND_INCHES)
        grid = [only] * len(scenarios)
    for index, (name, rows) in enumerate(scenarios.items()):
        axes, colour, outcome = grid[index], COLOURS[index % len(COLOURS)], recovery.iloc[index]
        if "lower" in table:
            band(axes, rows["year"], rows.rename(columns={"total": "estimate"}), colour)
        else:
            dashes = _DASHES[(index + index // 12) % len(_DASHES)]
            axes.plot(rows["year"], rows["total"], dashes, color=colour, label=f" {short(name)}")
            recovered = rows[rows["year"].isin(recovery["year"].iloc[[index]].dropna())]
            if outcome["outcome"] == "recovered":
                axes.plot(recovered["year"], recovered["total"], "o", color=colour, markersize=4)
        axes.axhline(outcome["target"], color=GREY, linewidth=0.7, zorder=0)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.8g}"))
    if "lower" not in table:
        _legend(grid[0], (recovery["outcome"] == "recovered").any())
    grid[0].set_ylim(0, 1.05 * grid[0].get_ylim()[1])
    return figure


def _legend(axes: Axes, any_recovered: bool) -> None:
    axes.plot([], [], color=GREY, linewidth=0.7, label=" Target")
    if any_recovered:
        axes.plot([], [], "o", color=GREY, markersize=4, label=" Year of recovery")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
