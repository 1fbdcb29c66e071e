"""Figures of a study's sources: each beside the fit, and the rates with each left out."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mlsel.inference.intervals import Z
from mlsel.kinds.population.readers.survey_days import times_of
from mlsel.report.figures.estimates import parts_by
from mlsel.report.figures.style import BLUE, GREY, INK, add_legend, panels, short, some_of

_MOST_STAGES = 3


def without_each(table: pd.DataFrame) -> Figure:
    """Of females: some stages' survival and its change, and then growth."""
    stages = some_of(list(table.loc[table["sex"] == "F", "stage"].unique()), _MOST_STAGES)
    rates = [rate for rate in ("survival", "change") if rate in set(table["rate"])]
    cells = [(rate, stage) for rate in rates for stage in stages]
    titles = [f"{rate.capitalize()}, {stage}" for rate, stage in cells]
    sources = list(table["left_out"].unique())
    labels = ["All data", *(short(f"No {name.replace('_', ' ')}", 26) for name in sources[1:])]
    figure, grid = panels(
        [*titles, "Growth"],
        "",
        "",
        0.15 * len(sources) + 0.1,
        columns=3,
        left=0.4 + 0.062 * max(14, *map(len, labels)),
        shared_y=False,
    )
    places, table = np.arange(len(sources)), table[table["sex"] != "M"]
    for number, (axes, cell) in enumerate(zip(grid, [*cells, ("growth", "")], strict=True)):
        rows = table[(table["rate"] == cell[0]) & (table["stage"] == cell[1])]
        axes.axvline(rows["estimate"].iloc[0], color=GREY, linewidth=0.7)
        axes.errorbar(rows["estimate"], places, xerr=Z * rows["se"], fmt="o", color=BLUE, ms=3)
        axes.set_yticks(places, labels if number % 3 == 0 else [""] * len(labels))
        axes.tick_params(labelbottom=True)
        axes.locator_params(axis="x", integer=False, nbins=4)
        axes.set_ylim(len(sources) - 0.4, -0.6)
    return figure


def beside_the_fit(rows: pd.DataFrame, label: str) -> Figure:
    """A panel for each class, or other label, of a source's residuals."""
    rows = rows.dropna(subset="year").assign(time=lambda own: times_of(own))
    if "class" in rows:
        sizes = rows.groupby(["area", "time"])["observed"].transform("sum")
        rows = rows.assign(observed=rows["observed"] / sizes, expected=rows["expected"] / sizes)
    by = [
        k
        for k in ("class", "measure", "sex", "ages", "area")
        if k in rows and rows[k].nunique() > 1
    ]
    parts = parts_by(rows, by)
    titles = some_of(list(parts))
    figure, grid = panels(titles, "Year", label, height=1.2, legend=True, shared_y=False)
    for axes, own in zip(grid, (parts[title].sort_values("time") for title in titles), strict=True):
        axes.plot(own["time"], own["expected"], ".-", color=BLUE, markersize=3, label="Fitted")
        if "se" in own:
            reach = Z * own["se"]
            most = 1 if max(own["observed"].max(), own["expected"].max()) <= 1 else None
            ends = (own["observed"] - reach).clip(0), (own["observed"] + reach).clip(upper=most)
            axes.vlines(own["time"], *ends, color=GREY, linewidth=0.7)
        axes.plot(own["time"], own["observed"], "o", color=INK, markersize=2.5, label="Observed")
    add_legend(figure, grid[0])
    return figure
