"""The quick writers of tables and figures give what the libraries' own would."""

import io
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from mlsel.report.csv_files import write_csv
from mlsel.report.figures import style


def test_a_csv_file_reads_back_to_ten_digits(tmp_path):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=2000) * 10.0 ** rng.integers(-30, 30, 2000)
    numbers[:7] = 0, np.nan, np.inf, -np.inf, 1e-310, 0.99999999999, 5
    texts = ["a,b", 'say "so"', "two\nlines", "Île", None, "=1+1", "-3", "a\rb"] * 250
    counts = pd.array([1, None] * 1000, "Int64")
    table = pd.DataFrame({"x": numbers, "a,name": texts, "n": counts, "flag": numbers > 0})
    write_csv(tmp_path / "a.csv", table)
    back = pd.read_csv(
        tmp_path / "a.csv", dtype={"n": "Int64"}, converters={"x": lambda t: float(t or "nan")}
    )
    np.testing.assert_array_equal(back["x"], [float(f"{x:.10g}") for x in numbers])
    expected = table.drop(columns="x").replace({"a,name": {"=1+1": "'=1+1"}})
    pd.testing.assert_frame_equal(back.drop(columns="x"), expected)


@pytest.mark.parametrize("name", ["weights", "terms", "elasticities", "stages", "survival"])
def test_flattened_ticks_change_no_pixel(two_stage, name):
    draw = two_stage._presenter.plots[name].draw
    with style.styled():
        style.drawn(draw, False).savefig(plain := io.BytesIO(), format="png")
    pixels = partial(np.asarray, dtype=int)
    quick = Image.open(io.BytesIO(style.rendered((False, ["png"]), draw)["png"]))
    assert np.abs(pixels(quick) - pixels(Image.open(plain))).max() <= 1


def test_a_figure_keeps_its_text_as_text():
    def draw():
        return style.panels(["Ōtaki <north> & $5"], "Year", "Survival")[0]

    svg = ElementTree.fromstring(style.rendered((False, ["svg"]), draw)["svg"])
    texts = {own.text for own in svg.iter("{http://www.w3.org/2000/svg}text")}
    assert {"Ōtaki <north> & $5", "Year", "Survival", "0.5"} <= texts


def test_a_panel_takes_later_changes_as_any_axes_do():
    figure, (axes,) = style.panels([""], "", "")
    axes.tick_params(axis="y", labelsize=20)
    axes.set(yscale="log", ylim=(1, 100))
    figure.draw_without_rendering()
    assert {label.get_size() for label in axes.get_yticklabels()} == {20}
    assert len(axes.yaxis.get_minor_ticks()) >= 16
