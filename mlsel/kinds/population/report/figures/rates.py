"""Figures of averaged survival and growth."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mlsel.report.figures.style import (
    BLUE,
    GREY,
    ORANGE,
    PALE,
    SEXES,
    WIDTH,
    add_legend,
    band,
    category_margin,
    category_ticks,
    label_rows,
    panels,
    short,
    some_of,
)
from mlsel.report.figures.ticks import Panel


def area_panels(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A panel's title and rows for each area, or one panel if the areas do not differ."""
    by_area = {str(area): rows for area, rows in table.groupby("area", sort=False)}
    first = next(iter(by_area.values()))
    if all(
        np.allclose(rows["estimate"], first["estimate"], atol=1e-9, equal_nan=True)
        for rows in by_area.values()
    ):
        return {"All areas" if len(by_area) > 1 else "": first}
    return {f"Area {area}": by_area[area] for area in some_of(list(by_area))}


def shade_years(axes: Axes, years: list[int], shift: float = 0.0) -> None:
    """On an axis of censuses, a year is shifted to lie between two."""
    for run in np.split(years, np.flatnonzero(np.diff(years) > 1) + 1) if years else ():
        axes.axvspan(
            run[0] + shift - 0.5, run[-1] + shift + 0.5, color="#EEEEEE", linewidth=0, zorder=0
        )


def scale_to_fixed_years(axes: list[Axes], rows: pd.DataFrame, unfixed: list[int]) -> None:
    """One scale for some panels, off which a band may run in the years that nothing fixes."""
    limits = np.array([own.get_ylim() for own in axes])
    low, high = limits.min(), limits.max()
    if len(fixed := rows[~rows["year"].isin(unfixed)].dropna(subset="lower")):
        ends = np.array([*rows["estimate"].dropna(), *fixed["lower"], *fixed["upper"]])
        low, high = (
            max(low, ends.min() - np.ptp(ends) / 2),
            min(high, ends.max() + np.ptp(ends) / 2),
        )
    for own in axes:
        own.set_ylim(low, high)


def _note_if_blank(axes: Axes, rows: pd.DataFrame) -> None:
    if rows["estimate"].isna().all():
        axes.text(0.5, 0.5, "not estimable", transform=axes.transAxes, ha="center", color=GREY)


def sexes_to_draw(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    females, males = (table.loc[table["sex"] == sex, "estimate"].to_numpy() for sex in SEXES)
    if not len(males):
        return {"F": SEXES["F"]}
    alike = np.allclose(females, males, atol=1e-9, equal_nan=True)
    return {"F": ("Both sexes", BLUE)} if alike else SEXES


def survival_by_age(survival: pd.DataFrame) -> Figure:
    areas, (first, last) = area_panels(survival), survival["year"].iloc[[0, -1]]
    if "state" in survival:
        parts = {
            ", ".join(filter(None, (title, str(state)))): own
            for title, rows in areas.items()
            for state, own in rows.groupby("state", sort=False)
        }
        areas = {title: parts[title] for title in some_of(list(parts))}
    figure, grid = panels(list(areas), "Age", "Annual survival", legend=True)
    sexes = sexes_to_draw(survival)
    for axes, rows in zip(grid, areas.values(), strict=True):
        for sex, (name, colour) in sexes.items():
            early, late = (
                rows[(rows["sex"] == sex) & (rows["year"] == year)] for year in (first, last)
            )
            late = late.assign(lower=late["lower"].mask(late["extrapolated"]))
            band(axes, late["age"], late, colour, f"{name}, {last}")
            if first != last:
                axes.plot(
                    early["age"],
                    early["estimate"],
                    "--",
                    color=colour,
                    linewidth=0.9,
                    label=f"{name}, {first}",
                )
        unseen = rows.groupby("age")["extrapolated"].all()
        edges = np.flatnonzero(np.diff(unseen, prepend=False, append=False)) + unseen.index[0] - 0.5
        for i, (start, stop) in enumerate(edges.reshape(-1, 2)):
            axes.axvspan(
                start,
                stop,
                facecolor="#F1F1F1",
                hatch="////",
                edgecolor=PALE,
                linewidth=0,
                zorder=0,
                label=None if i else "No data",
            )
        axes.set_xlim(unseen.index[0] - 0.5, unseen.index[-1] + 0.5)
        _note_if_blank(axes, rows)
    low, high = grid[0].get_ylim()
    grid[0].set_ylim(
        (max(low, 0), min(high, 1 + (high - low) / 100))
        if survival["estimate"].notna().any()
        else (0, 1)
    )
    add_legend(figure, grid[0])
    return figure


def stage_map(stages: pd.DataFrame) -> Figure:
    """A colour scale for each stage, since stages differ far more than places and years do."""
    areas, years, names = (list(stages[name].unique()) for name in ("area", "year", "stage"))
    values = stages["estimate"].to_numpy().reshape(len(areas), len(years), -1, len(names))
    sexes = list(SEXES)[: values.shape[2]]
    shown = some_of(range(len(names)), 8)
    titles = [f"{SEXES[sex][0]}, {names[stage]}" for stage in shown for sex in sexes]
    ticks = some_of(range(len(areas)), 12)
    left = 0.4 + 0.07 * max(len(short(areas[i], 16)) for i in ticks)
    height = 0.25 + 0.115 * len(ticks)
    figure, grid = panels(
        titles,
        "Year",
        "Area" * (len(areas) > 1),
        height=height,
        columns=len(sexes),
        left=left,
        right=0.85,
    )
    colours = colormaps["viridis"].with_extremes(bad=PALE)
    for row, stage in enumerate(shown):
        known = values[..., stage][np.isfinite(values[..., stage])]
        low, high = (known.min() - 1e-4, known.max() + 1e-4) if known.size else (0, 1)
        extent = years[0] - 0.5, years[-1] + 0.5, len(areas) - 0.5, -0.5
        for sex, axes in enumerate(grid[len(sexes) * row :][: len(sexes)]):
            image = axes.imshow(
                values[:, :, sex, stage],
                colours,
                vmin=low,
                vmax=high,
                aspect="auto",
                extent=extent,
                interpolation="none",
            )
            label_rows(axes, ticks, [short(areas[i], 16) for i in ticks])
        box = axes.get_position()
        place = box.x1 + 0.12 / WIDTH, box.y0, 0.1 / WIDTH, box.height
        key = figure.colorbar(image, cax=figure.add_axes(place, axes_class=Panel))
        key.ax.locator_params(nbins=3)
    return figure


def growth_by_year(growth: pd.DataFrame, unfixed: list[int]) -> Figure:
    areas = area_panels(growth)
    figure, grid = panels(list(areas), "Year", "Growth rate", height=1.15)
    for axes, rows in zip(grid, areas.values(), strict=True):
        axes.axhline(1, color=GREY, linewidth=0.7, linestyle=":")
        band(axes, rows["year"], rows, BLUE)
        shade_years(axes, unfixed)
        axes.set_xlim(rows["year"].min() - 0.5, rows["year"].max() + 0.5)
        _note_if_blank(axes, rows)
    if unfixed:
        scale_to_fixed_years(grid, growth, unfixed)
    return figure


def elasticities_beside_change(table: pd.DataFrame, first: int, last: int) -> Figure:
    means = table.groupby("stage", sort=False).mean(numeric_only=True)
    titles = [
        f"Elasticity of growth to survival, {first}",
        f"Change in mortality, {first} to {last}",
    ][: 1 + (first != last and bool(means["mortality_change"].notna().any()))]
    padded = [f"{short(stage, 20)}" for stage in means.index]
    figure, grid = panels(
        titles,
        "Female stage",
        "",
        height=1.1,
        left=0.6,
        bottom=category_margin(padded * 2),
        shared_y=False,
    )
    if len(grid) > 1:
        grid[1].vlines(range(len(means)), means["lower"], means["upper"], color=GREY, zorder=3)
    for axes, name, colour in zip(
        grid, ("elasticity", "mortality_change"), (BLUE, ORANGE), strict=False
    ):
        axes.bar(range(len(means)), means[name], 0.6, color=colour)
        axes.axhline(0, color=GREY, linewidth=0.7)
        category_ticks(axes, padded)
        axes.tick_params(axis="x", labelrotation=90 * (category_margin(padded * 2) > 0.5))
        axes.set_xlim(-0.7, len(means) - 0.3)
    return figure
