"""Ticks, which would otherwise take over half of a figure's time.

Matplotlib gives each tick five artists, makes them several times over, and measures them all again
for each format.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

_ONE_SIDE = {"bottom", "left", "labelbottom", "labelleft", "rotation"}  # of tick_params


class _LateTicks(Axis):
    """Its settings wait for its ticks, where matplotlib's would make some to apply them to."""

    @contextmanager
    def _making_none(self) -> Iterator[None]:
        unmade = {"majorTicks", "minorTicks"} - vars(self).keys()
        vars(self).update(dict.fromkeys(unmade, ()))
        try:
            yield
        finally:
            for name in unmade:
                vars(self).pop(name, None)

    def set_clip_path(self, *given: Any, **named: Any) -> None:
        with self._making_none():
            super().set_clip_path(*given, **named)

    def set_tick_params(self, *given: Any, **named: Any) -> None:
        with self._making_none():
            super().set_tick_params(*given, **named)


class _XAxis(_LateTicks, XAxis): ...


class _YAxis(_LateTicks, YAxis): ...


class Panel(Axes):
    """Ordinary axes that make no tick until it is needed."""

    def _init_axis(self) -> None:
        self.xaxis, self.yaxis = _XAxis(self, clear=False), _YAxis(self, clear=False)
        for side, spine in self.spines.items():
            spine.register_axis(self.xaxis if side in ("bottom", "top") else self.yaxis)


def with_flat_ticks(figure: Figure) -> Figure:
    """A finished figure's ticks become plain marks and text, where they have the usual style."""
    for axes in figure.axes:
        for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
            if axes.axison and axis.get_visible() and axis.get_scale() == "linear":
                _flatten(figure, axes, axis, name)
    return figure


def _flatten(figure: Figure, axes: Axes, axis: Axis, name: str) -> None:
    style = {key: value for key, value in axis.get_tick_params().items() if value}
    formatter, places = axis.get_major_formatter(), np.asarray(axis.get_majorticklocs(), float)
    labels, side = formatter.format_ticks(places.tolist()), "bottom" if name == "x" else "left"
    if (
        axis.label.get_text()
        or formatter.get_offset()
        or side not in style
        or style.keys() - _ONE_SIDE
    ):
        return
    low, high = sorted(axis.get_view_interval())
    shown = np.abs(places - (low + high) / 2) <= (high - low) * (0.5 + 1e-9)
    points = np.column_stack([places, 0 * places])[shown, :: 1 if name == "x" else -1]
    rc: Any = mpl.rcParams
    marks = Line2D(
        *points.T,
        linestyle="none",
        marker=3 if name == "x" else 0,  # a tick down, or to the left
        color=rc[f"{name}tick.color"],
        markersize=rc[f"{name}tick.major.size"],
        markeredgewidth=rc[f"{name}tick.major.width"],
        transform=getattr(axes, f"get_{name}axis_transform")("tick1"),
    )
    figure.add_artist(marks)
    pad = rc[f"{name}tick.major.size"] + rc[f"{name}tick.major.pad"]
    transform, *alignment = getattr(axes, f"get_{name}axis_text1_transform")(pad)
    for (x, y), label in zip(points, np.array(labels)[shown], strict=True):
        if label and f"label{side}" in style:
            text = Text(x, y, label, rotation=style.get("rotation"))
            text.set_color(rc[f"{name}tick.labelcolor"])
            text.set_verticalalignment(alignment[0])
            text.set_horizontalalignment(alignment[1])
            text.set_transform(transform)
            figure.add_artist(text)
    axis.set_visible(False)
