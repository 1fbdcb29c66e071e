"""The first screen's sentences, the page's order, and what a referee would look for."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mlsel.kinds.population.analyses.changes import Changes
from mlsel.kinds.population.analyses.trends import trend_of
from mlsel.kinds.population.report.headlines import ASSUMED, Headlines
from mlsel.kinds.registry import read_study
from mlsel.report.page import render_page
from tests.report.reading import said
from tests.support import otters


def estimated(rows, estimate, se=0.01):
    return rows.assign(estimate=estimate, se=se, lower=estimate - 2 * se, upper=estimate + 2 * se)


@pytest.fixture(scope="module")
def falling():
    """Made-up tables, in which adult females' survival falls by 0.2 in areas 9 and 10."""
    keys = otters() | {"process": {}, "stages": {"young": [1, 3], "adult": [4, 20]}}
    keys["counts"].pop("autocorrelated", None)
    data = read_study(keys).likelihood()
    rows = {name: own.rows for name, own in data.quantities().items()}
    hit = "area in ['9', '10'] and sex == 'F' and stage == 'adult'"
    late = rows["stages"].eval(f"{hit} and year > 1996")
    tables = {
        "stages": estimated(rows["stages"], 0.9 - 0.2 * late).assign(extrapolated=False),
        "changes": estimated(rows["changes"], -0.2 * rows["changes"].eval(hit)),
        "growth": estimated(rows["growth"], 1.0),
    }
    return Headlines(Changes(data, tables, tables), {"time": 0.99})


def page_of(result):
    """With empty figures, which take no time to draw."""
    presenter = result._presenter
    return render_page(presenter, presenter.sections, dict.fromkeys(presenter.plots, b""))


def with_tables(headlines, **tables):
    tables = {**headlines.changes.averaged, **tables}
    return replace(headlines, changes=Changes(headlines.data, tables, tables))


def test_a_fall_says_whose_where_when_and_how_surely(falling):
    assert falling.sentences()[1] == (
        "Annual survival very likely fell from 1992 to 2001 for females of ages 4 to 20 (adult) in "
        "areas 9 and 10: from 90.0% to 70.0% in a typical year (a change of -20.0 percentage "
        "points, 95% interval -22.0 to -18.0)."
    )


def test_a_fall_in_some_areas_is_not_hidden_by_the_total(falling):
    rows = falling.data.quantities()["abundance"].rows
    sizes = estimated(rows, 100 - 60 * rows.eval("area in ['9', '10'] and year == 2002"), 5)
    assert with_tables(falling, abundance=sizes)._local_fall(1992, 2002) == (
        ", but in areas 9 and 10 it very likely fell, from about 200 to 80"
    )


def test_a_stage_with_no_data_makes_no_headline(falling):
    stages = falling.changes.averaged["stages"]
    unseen = with_tables(falling, stages=stages.assign(extrapolated=stages["stage"] == "adult"))
    text = " ".join(unseen.sentences())
    assert "adult" not in text
    assert "did not clearly end higher or lower" in text


@pytest.mark.parametrize(("chance", "words"), [(0.99, "very likely fell"), (0.92, "probably fell")])
def test_crowding_is_as_sure_as_its_draws(falling, chance, words):
    crowding = {"density": ("fell", chance), "fecundity": ("rose", 0.76)}
    (sentence,) = (s for s in replace(falling, crowding=crowding).sentences() if "crowded" in s)
    assert sentence.startswith(f"Annual survival {words} when")


def test_the_clearest_five_are_kept(falling):
    changes = falling.changes.averaged["changes"].assign(cause="sharks")
    busy = with_tables(
        falling,
        causes=changes,
        cause_changes=estimated(changes, -changes["estimate"]),
        movement=estimated(pd.DataFrame({"quantity": ["rate"]}), 0.1),
    )
    level = pd.Series({"estimate": 0.4, "lower": 0.3, "upper": 0.5})
    found = replace(busy, support={"group": 1.0, "sex": 1.0}, births_level=level).sentences()
    assert len(found) == 5
    assert "“sharks” changed most: the yearly risk of dying of it very likely rose" in found[2]
    assert "10.0% (95% interval 8.0% to 12.0%) of an area's survivors moved" in found[3]
    assert "lower than the rates that were supplied" in found[4]
    assert not re.search(r"[`\[_]|weight|AIC", " ".join(found))


def test_the_papers_model_says_what_it_assumes(two_stage):
    assert two_stage._presenter.headlines()[-1] == ASSUMED


def test_the_size_is_that_of_the_draws(case):
    result = case("far_count", process=True)
    table, analysis = result.tables["abundance"], result._analysis
    size = trend_of(analysis, "abundance", table, np.sum)
    pd.testing.assert_frame_equal(size.yearly, table, check_dtype=False)
    ratio = result.derive(lambda rates: rates.abundance.iloc[-1] / rates.abundance.iloc[0], "log")
    assert size.ratio["lower"] == pytest.approx(ratio["lower"][0])
    assert f" in {table['year'].iloc[-1]} (" in result._presenter.headlines()[0]


def test_the_order_of_the_page(case):
    page = page_of(case("far_count", process=True))
    assert re.findall(r'<h2 id="section-\d+">(.*?)</h2>', page) == [
        *("Survival", "Births", "Growth", "Abundance", "What drove the change", "Forecast"),
        *("Checks", "Model selection"),
    ]
    assert page.index('id="headlines"') < page.index('id="lead"') < page.index('id="section-1"')
    assert "<summary>The fit failed 1 check. Read the" in page
    assert "<h1>Model selection" not in page


def test_a_ranking_with_a_prior_is_not_called_aic(case):
    result = case("far_count", process=True)
    text = page_of(result) + said(result)
    assert "Δscore" in text
    assert not re.search("ΔAIC|by AIC|AIC weight|AIC units", text)
    assert "AIC units" in said(case("far_count"))


def test_no_figure_draws_a_year_that_the_findings_refuse(case):
    result = case("later_years_unpinned")
    for name in ("stages", "growth"):
        for line in (own for axes in result.figure(name).axes for own in axes.lines):
            x, y = map(np.array, line.get_data())
            assert not np.isfinite(y[x > 2011]).any()
    assert "breaks" not in result._presenter.plots
    assert not re.search("fell|rose", " ".join(result._presenter.headlines()))
