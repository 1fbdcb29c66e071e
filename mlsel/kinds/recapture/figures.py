"""The figures of a study of marked animals."""

import pandas as pd
from matplotlib.figure import Figure

from mlsel.report.figures.estimates import parts_by
from mlsel.report.figures.style import BLUE, COLOURS, RED, add_legend, panels, some_of


def rates_by_year(table: pd.DataFrame, label: str) -> Figure:
    """Colours for the trait with fewest values, and panels for the rest. Blanks leave gaps."""
    names = table.columns[: table.columns.get_loc("year")]
    time = "occasion" if "occasion" in table and "occasion" not in names else "year"
    traits = sorted((n for n in names if table[n].nunique() > 1), key=lambda n: table[n].nunique())
    coloured = [name for name in traits[:1] if table[name].nunique() <= 4]
    parts = parts_by(table, [name for name in traits if name not in coloured])
    titles, series = some_of(list(parts)), list(parts_by(table, coloured))
    figure, grid = panels(titles, time.capitalize(), label, legend=bool(coloured))
    for axes, title in zip(grid, titles, strict=True):
        for name, rows in parts_by(parts[title], coloured).items():
            index = series.index(name)
            x = rows[time] + 0.16 * (index - (len(series) - 1) / 2)
            axes.vlines(x, rows["lower"], rows["upper"], color=COLOURS[index], linewidth=1)
            axes.plot(x, rows["estimate"], "o", color=COLOURS[index], markersize=3, label=name)
        axes.locator_params(axis="x", min_n_ticks=2)
        axes.set_xlim(table[time].min() - 0.6, table[time].max() + 0.6)
    grid[0].set_ylim(0, min(1.02, 1.15 * table[["estimate", "upper"]].max(axis=None) + 1e-6))
    if coloured:
        add_legend(figure, max(grid, key=lambda axes: len(axes.lines)))
    return figure


def found_against_fit(m_array: pd.DataFrame) -> Figure:
    names = list(m_array["table"].unique())
    time = "year" if "year" in m_array else "occasion"
    figure, grid = panels(
        [name.capitalize() for name in names],
        f"{time.capitalize()} found",
        "Animals",
        legend=True,
        shared_y=False,
    )
    for axes, name in zip(grid, names, strict=True):
        rows = (
            m_array[m_array["table"] == name]
            .groupby(f"next_{time}")[["observed", "expected"]]
            .sum()
        )
        axes.bar(rows.index, rows["observed"], color=BLUE, alpha=0.4, label="Observed")
        axes.plot(rows.index, rows["expected"], "o", color=RED, markersize=4, label="Best model")
    add_legend(figure, grid[0])
    return figure
