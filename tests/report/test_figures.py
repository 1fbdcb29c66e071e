"""What the figures hold."""

import io
import warnings
from functools import partial

import numpy as np
import pytest

from mlsel.report.figures.style import drawn, panels
from tests.report.reading import either_model


def heights(axes):
    return np.concatenate(
        [path.vertices[:, 1] for drawing in axes.collections for path in drawing.get_paths()]
    )


@either_model
def test_one_areas_stages_have_bands(case, process):
    result = case("far_count", process)
    (axes,) = result.figure("stages").axes
    assert not axes.images
    assert heights(axes).min() == pytest.approx(result.stages["lower"].min())


def test_abundance_has_its_band_and_the_counts(case):
    result = case("far_count", process=True)
    assert {"carcass_ages", "process"} <= result._presenter.plots.keys()
    (axes,) = result.figure("abundance").axes
    band, bars = axes.collections
    top = band.get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(result.tables["abundance"]["upper"].max())
    assert len(bars.get_segments()) == 8


@pytest.mark.system
def test_areas_share_a_scale_that_cuts_no_band(two_stage):
    panels = two_stage.figure("stages_by_year").axes
    assert len({axes.get_ylim() for axes in panels}) == two_stage.stages["stage"].nunique()
    for axes in panels:
        low, high = axes.get_ylim()
        assert low < heights(axes).min() < heights(axes).max() < high


def test_counts_have_the_error_bars_that_were_given(case):
    result = case("far_count")
    counts = result._analysis.study.tables["counts"]
    (bars,) = result.figure("counts_total").axes[0].collections
    tops = [ends[1, 1] for ends in bars.get_segments() if len(ends)]
    assert tops == pytest.approx((counts["count"] + 1.96 * counts["se"]).tolist())


def test_a_name_in_another_script_is_drawn():
    """DejaVu Sans lacks this kana, and STIX, which comes with Matplotlib, has it."""

    def missing(figure):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            figure.savefig(io.BytesIO(), format="png")
        return [own for own in caught if "missing" in str(own.message)]

    draw = partial(panels, ["Area の"], "", "")
    assert missing(draw()[0])
    assert not missing(drawn(lambda: draw()[0], False))
