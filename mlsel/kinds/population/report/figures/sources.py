"""The figure of a study's rates with each source of data left out."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mlsel.inference.intervals import Z
from mlsel.report.figures.style import BLUE, GREY, panels, some_of

_MOST_STAGES = 3


def without_each(table: pd.DataFrame) -> Figure:
    """Of females: some stages' survival and its change, and then growth."""
    stages = some_of(list(table.loc[table["sex"] == "F", "stage"].unique()), _MOST_STAGES)
    rates = [rate for rate in ("survival", "change") if rate in set(table["rate"])]
    cells = [(rate, stage) for rate in rates for stage in stages]
    titles = [f"{rate.capitalize()}, {stage}" for rate, stage in cells]
    sources = list(table["left_out"].unique())
    labels = ["All data", *(f"No {name.replace('_', ' ')}" for name in sources[1:])]
    figure, grid = panels(
        [*titles, "Growth"], "", "", 0.15 * len(sources) + 0.1, columns=3, left=1.3, shared_y=False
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
