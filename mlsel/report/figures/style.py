"""One look for all figures: Okabe and Ito's colours, which suit colour-blind readers."""

import io
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator

from .fonts import FAMILY, cover_every_script
from .ticks import Panel, with_flat_ticks

BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY)
INK, GREY, PALE = "#222222", "#666666", "#DDDDDD"
SEXES = {"F": ("Females", BLUE), "M": ("Males", RED)}
MOST_PANELS = 12
WIDTH = 7.2  # inches: a journal's full page

_DRAWING = threading.RLock()  # a process has one style, which a Dask worker's threads would share
_STYLE: dict[Any, Any] = {
    # An SVG keeps its text as text. Windows and macOS have Verdana, whose letters are as wide.
    "font.family": "sans-serif",
    "font.sans-serif": [FAMILY, "Verdana"],
    "svg.fonttype": "none",
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.titlepad": 4,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "text.parse_math": False,  # a $ in an area's name is a dollar
    "svg.hashsalt": "mlsel",
    "savefig.dpi": 200,
}


@contextmanager
def styled() -> Iterator[None]:
    with _DRAWING, mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def drawn(draw: Callable[[], Figure], partial: bool) -> Figure:
    with styled():
        figure = draw()
        cover_every_script(figure)
        if partial:
            figure.text(
                0.5,
                0.5,
                "PARTIAL",
                size=40,
                color=RED,
                alpha=0.3,
                ha="center",
                va="center",
                rotation=15,
            )
    return figure


def rendered(look: tuple[bool, Sequence[str]], draw: Callable[[], Figure]) -> dict[str, bytes]:
    """``look`` says whether the run is partial, and names the formats."""
    partial, formats = look
    figure, files = drawn(lambda: with_flat_ticks(draw()), partial), {}
    options: dict[str, Any] = {
        "svg": {"metadata": dict.fromkeys(("Date", "Creator", "Format", "Type"))},
        "pdf": {"metadata": {"CreationDate": None}},
        "png": {"pil_kwargs": {"compress_level": 2}},
    }
    with styled():
        for kind in formats:
            figure.savefig(buffer := io.BytesIO(), format=kind, **options[kind])
            files[kind] = buffer.getvalue()
    return files


def short(label: object, most: int = 28) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(label))
    return text if len(text) <= most else text[: most - 1] + "…"


def panels(
    titles: Sequence[str],
    x_label: str,
    y_label: str,
    height: float = 1.6,
    columns: int | None = None,
    left: float = 0.75,
    right: float = 0.15,
    bottom: float = 0.5,
    legend: bool = False,
    shared_y: bool = True,
) -> tuple[Figure, list[Axes]]:
    """A grid with margins in inches. Fixed margins draw three times as fast as a layout engine."""
    count = len(titles)
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = -(-count // columns)
    height *= 1.5 if rows == 1 and count <= 3 else 1
    top, gap, row_gap = 0.12 + 0.18 * any(titles) + 0.3 * legend, 0.18 if shared_y else 0.5, 0.44
    total = top + rows * height + (rows - 1) * row_gap + bottom
    width = (WIDTH - left - right - (columns - 1) * gap) / columns
    figure, axes = Figure(figsize=(WIDTH, total)), list[Axes]()
    for index, title in enumerate(titles):
        row, place = divmod(index, columns)
        corner = (
            (left + place * (width + gap)) / WIDTH,
            (total - top - height - row * (height + row_gap)) / total,
        )
        panel = figure.add_axes(
            (*corner, width / WIDTH, height / total),
            sharey=axes[0] if axes and shared_y else None,
            axes_class=Panel,
        )
        panel.set_title(short(title, int(width * 15)))
        panel.xaxis.set_major_locator(
            MaxNLocator(
                int(np.clip(width * 1.8, 3, 9)), steps=[1, 2, 5, 10], integer=True, min_n_ticks=1
            )
        )
        panel.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
        panel.tick_params(
            labelleft=place == 0 or not shared_y, labelbottom=index + columns >= count
        )
        panel.patch.set_visible(False)  # the figure is white already
        axes.append(panel)
    figure.text((left + WIDTH - right) / 2 / WIDTH, 0.06 / total, x_label, ha="center", va="bottom")
    figure.text(
        0.06 / WIDTH,
        (bottom + total - top) / 2 / total,
        y_label,
        ha="left",
        va="center",
        rotation=90,
    )
    return figure, axes


def add_legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="upper center",
        ncols=len(labels),
        borderaxespad=0.2,
        columnspacing=1.4,
        handlelength=1.8,
    )


def band(axes: Axes, x: Any, table: Any, colour: str, label: str | None = None) -> None:
    """Estimates with their intervals: a line in a band, or a point with a bar."""
    x, lower, estimate, upper = map(
        np.asarray, (x, table["lower"], table["estimate"], table["upper"])
    )
    if len(table) == 1:
        axes.vlines(x, lower, upper, color=colour)
        axes.plot(x, estimate, "o", color=colour, label=label)
    else:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        axes.plot(x, estimate, color=colour, label=label)


def category_ticks(axes: Axes, labels: Sequence[object]) -> None:
    step = -(-len(labels) // 40)
    crowded = sum(len(short(label)) + 2 for label in labels) > 85
    axes.set_xticks(range(0, len(labels), step), [short(label, 20) for label in labels[::step]])
    axes.tick_params(axis="x", labelrotation=90 * crowded)


def label_rows(axes: Axes, places: Sequence[int], labels: Sequence[str]) -> None:
    """Within the present limits. Only labels that may need another font need ticks as yet."""
    if all(map(str.isascii, labels)):
        axes.yaxis.set_major_locator(FixedLocator(places))
        axes.yaxis.set_major_formatter(FixedFormatter(labels))
    else:
        axes.set_yticks(places, labels)


def category_margin(labels: Sequence[object]) -> float:
    crowded = sum(len(short(label)) + 2 for label in labels) > 85
    return 0.4 + 0.075 * max(len(short(label, 20)) for label in labels) if crowded else 0.5


def some_of(items: Sequence[Any], most: int = MOST_PANELS) -> list[Any]:
    """All, or an even sample with both ends."""
    return [
        items[i]
        for i in np.unique(
            np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
        )
    ]
