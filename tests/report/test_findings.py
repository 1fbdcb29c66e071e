"""What the findings and the methods paragraph say, and which models and intervals they use."""

import re

import numpy as np
import pandas as pd
import pytest

import mlsel
from mlsel.report.references import cited_in
from mlsel.report.wording import percent, with_interval
from tests.report.reading import said
from tests.support import fitted


def test_the_papers_model_opens_with_what_it_assumes(case):
    first, other = (case("far_count", process)._presenter.findings() for process in (False, True))
    assert "take the births as exact" in first[0]
    assert "`[process]`" in first[0]
    assert "[process]" not in " ".join(other)


def test_support_is_from_even_odds(tmp_path):
    """Two of the five models hold both factors, and share one prior."""
    fates = pd.DataFrame({"year": [2001, 2002] * 2, "sex": list("FFMM"), "deaths": [9, 10, 14, 13]})
    terms = {"optional": ["sex", "time", "time:sex"], "time": "linear"}
    keys = {"likelihood": "known_fate", "fates": fates.assign(at_risk=80), "survival": terms}
    result = fitted(keys, tmp_path)
    models = result.models
    sexed, timed = (models["formula"].str.contains(name) for name in ("sex", "time"))
    weights = models["weight"] / np.where(sexed & timed, 2, 1)
    balanced = percent(weights[sexed].sum() / weights.sum())
    assert balanced != percent(models["weight"][sexed].sum())
    assert f"({balanced} of the weight) for a difference between the sexes" in said(result)


def test_a_screened_boundary_is_given_no_weight(two_stage):
    (sentence,) = (own for own in two_stage._presenter.findings() if "boundaries" in own)
    places = sentence.split("boundaries")[1]
    assert "%" not in places
    assert "A screen picked them" in places


def test_a_restricted_report_describes_its_own_models(two_stage):
    result = two_stage.average(time=["linear"], without_terms=["group:age"])
    models = two_stage.models
    own = models[(models["time"] == "linear") & ~models["formula"].str.contains("group:age")]
    assert "group:age" in models["formula"][0]
    assert "break" in models["time"][0]

    text = said(result)
    assert f"only the {len(own)} models" in text
    assert f"They had {percent(own['weight'].sum())} of the weight" in text
    assert "break" not in text
    assert "+ group:age" not in text
    assert own["formula"].iloc[0] in result._presenter.best_model()
    pd.testing.assert_frame_equal(
        result.tables["coefficients"], two_stage.coefficients(own.index[0] + 1), atol=1e-4
    )
    assert result.models["weight"].tolist() == pytest.approx(models["weight"].tolist(), abs=1e-6)


def test_findings_and_figures_take_the_bootstraps_intervals(tmp_path):
    fates = pd.DataFrame({"year": range(2001, 2005), "at_risk": 60, "deaths": [6, 9, 11, 14]})
    keys = {"likelihood": "known_fate", "fates": fates}
    keys |= {"survival": {"optional": "time", "time": "linear"}, "selection": {"interval": "mata"}}
    before = fitted(keys, tmp_path)
    after = mlsel.bootstrap(tmp_path, 8, jobs=1)
    pd.testing.assert_frame_equal(after.survival, before.survival)

    narrow, wide = after.survival, after.tables["bootstrap_survival"]
    assert (wide["lower"] < narrow["lower"]).all()
    assert (wide["upper"] >= narrow["upper"]).all()
    assert with_interval(wide.iloc[-1]) in said(after)
    assert with_interval(narrow.iloc[-1]) not in said(after)
    (band,) = after.figure("survival").axes[0].collections
    heights = [y for path in band.get_paths() for y in path.vertices[:, 1]]
    assert [min(heights), max(heights)] == pytest.approx([wide["lower"].min(), wide["upper"].max()])


@pytest.mark.system
def test_the_methods_give_the_births_terms_and_priors(case):
    paper, process = (case("collapse", process)._presenter.methods() for process in (False, True))
    for text in (paper, process):
        assert "0.2 at ages 8 to 50" in text
        assert "candidate terms were sex, age:sex, time and time:age" in text
        assert "each factor an inclusion probability of 0.5" in text
    assert "no process variation" in paper
    assert re.findall(r"SD: an exponential prior of mean ([\d.]+)", process) == ["0.3"] * 5 + [
        "0.2",
        "0.4",
    ]
    assert "lognormal prior with a CV of 0.15" in process
    assert len(re.findall(r"prior of mean [\d.]+; fitted as [\d.]+, 95% interval", process)) == 7
    assert re.search(r"births were [\d.]+ \(95% interval .*?\) times those given", process)
    assert [work.split(",")[0] for work in cited_in(paper)] == ["Burnham"] * 2 + [
        "Caswell",
        "Tinker",
    ]
    assert {"Neal", "Vehtari"} <= {work.split(",")[0] for work in cited_in(process)}
