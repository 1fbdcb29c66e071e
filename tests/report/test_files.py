"""The quick writers of tables and figures give what the libraries' own would."""

import io
from functools import partial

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
