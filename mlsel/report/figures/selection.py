"""Figures of the support for models, terms, boundaries and break years."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .style import (
    BLUE,
    GREEN,
    ORANGE,
    RED,
    SKY,
    add_legend,
    category_margin,
    category_ticks,
    panels,
    short,
)


def weight_profile(models: pd.DataFrame, criterion: str) -> Figure:
    figure, (axes,) = panels([""], "Model rank", "Weight", height=1.3, right=0.65)
    edges = np.arange(len(models) + 1) + 0.5
    axes.stairs(models["weight"], edges, fill=True, color=SKY)
    axes.stairs(models["weight"] * (models["averaged"] > 0), edges, fill=True, color=BLUE)
    distance = axes.twinx()
    distance.plot(edges[1:] - 0.5, models["delta"], color=RED)
    distance.set_ylabel(f"Δ{criterion}", color=RED)
    distance.set_ylim(bottom=0)
    distance.spines["right"].set_visible(True)
    distance.locator_params(axis="y", nbins=4)
    axes.set_xlim(edges[0], edges[-1])
    return figure


def term_support(terms: pd.DataFrame, forms: pd.DataFrame) -> Figure:
    table = pd.concat([terms, forms])
    labels = [short(term, 36) for term in table["term"]]
    left = 0.25 + 0.07 * max(map(len, labels))
    figure, (axes,) = panels(
        [""], "Summed weight", "", height=0.13 * len(table) + 0.08, left=left, right=1.25
    )
    axes.barh(
        range(len(table)),
        table["weight"],
        color=[BLUE] * len(terms) + [GREEN] * len(forms),
        height=0.7,
    )
    for row, models in enumerate(table["models"]):
        axes.text(1.02, row, f"{models:,} model{'s' * (models != 1)}", va="center")
    axes.set_yticks(range(len(table)), labels)
    axes.set(xlim=(0, 1), ylim=(len(table) - 0.4, -0.6), xticks=np.linspace(0, 1, 6))
    return figure


def boundary_support(boundaries: pd.DataFrame) -> Figure:
    labels = [
        f"{short(left, 9)} | {short(right, 9)}"
        for left, right in zip(boundaries["left"], boundaries["right"], strict=True)
    ]
    screened = bool(boundaries["screen_weight"].notna().any())
    figure, (axes,) = panels(
        [""],
        "Boundary",
        "Summed weight",
        height=1.1,
        bottom=category_margin(labels),
        legend=screened,
    )
    places = np.arange(len(labels))
    if screened:
        axes.bar(places - 0.2, boundaries["screen_weight"], 0.4, color=ORANGE, label="Screen")
    axes.bar(places + 0.2 * screened, boundaries["weight"], 0.4, color=BLUE, label="Final search")
    if screened:
        add_legend(figure, axes)
    category_ticks(axes, labels)
    axes.set(ylim=(0, 1), xlim=(-0.7, len(labels) - 0.3))
    return figure


def break_support(years: pd.DataFrame) -> Figure:
    figure, (axes,) = panels([""], "First year of the new period", "Weight", height=1.0)
    axes.bar(years["year"], years["weight"], color=BLUE)
    axes.set(ylim=(0, 1), xlim=(years["year"].min() - 1, years["year"].max() + 1))
    return figure


def how_often_chosen(choices: pd.DataFrame) -> Figure:
    notable = choices[
        (choices["kind"] == "term") | (choices[["chosen", "observed_weight"]].max(axis=1) >= 0.05)
    ]
    labels = [
        short(name if kind == "term" else f"{kind}: {name}", 36)
        for kind, name in zip(notable["kind"], notable["name"], strict=True)
    ]
    left, rows = 0.25 + 0.07 * max(map(len, labels), default=0), range(len(labels))
    figure, (axes,) = panels(
        [""], "Share", "", height=0.11 * len(labels) + 0.08, left=left, legend=True
    )
    axes.barh(rows, notable["chosen"], color=SKY, height=0.7, label="Replicates that choose it")
    axes.plot(
        notable["observed_weight"],
        rows,
        "D",
        color=RED,
        markersize=3.5,
        clip_on=False,
        label="Weight in the real data",
    )
    axes.set_yticks(rows, labels)
    axes.set(xlim=(0, 1), ylim=(len(labels) - 0.4, -0.6), xticks=np.linspace(0, 1, 6))
    add_legend(figure, axes)
    return figure
