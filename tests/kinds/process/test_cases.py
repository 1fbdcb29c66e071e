"""Crashes, harvests, exact counts and extinctions; and what the data can and cannot tell."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.real_populations import against_true_fates
from benchmarks.worlds import WORLDS, simulate
from mlsel.kinds.registry import read_study
from tests.report.reading import blank_years, failed, said
from tests.support import ROOT, fitted, keys_of, outside

from .studies import rows
from .test_references import changed

pytestmark = pytest.mark.system
CASES = Path(__file__).parent / "cases"


def case(name, folder, study="study"):
    return fitted(keys_of(CASES / name / f"{study}.toml"), folder)


def beside_the_truth(result, name):
    both = pd.read_csv(CASES / name / "truth.csv").merge(result._analysis.averaged["stages"])
    return both.assign(held=both["true_survival"].between(both["lower"], both["upper"]))


@pytest.mark.parametrize(("name", "year"), [("die_off_at_the_end", 2013), ("die_off_midway", 2007)])
def test_one_die_off_is_not_a_lasting_collapse(name, year, tmp_path):
    result = case(name, tmp_path)
    both = beside_the_truth(result, name)
    assert both.query(f"year in [{year}, {year + 1}]")["held"].all()
    assert (both.query(f"year == {year + 1} and stage == 'ad'")["estimate"] > 0.8).all()
    assert result._analysis.support.set_index("factor")["weight"]["time"] < 0.6
    assert failed(result) == {}


def test_no_chain_starts_from_a_population_hunted_to_nothing():
    name = "a 30% harvest"
    keys, truth = simulate(WORLDS[name], [1, 4, *name.encode()])
    data = read_study(keys).likelihood()
    parameters, vectors = data.model.parameters, data.pilot.draws.vectors
    totals = data.density.totals(parameters.rows_of(vectors), parameters.sds_of(vectors))
    assert np.abs(np.log(totals[:, 0] / truth["abundance"])).max() < 0.5


def test_a_heavy_harvest_leaves_natural_survival_right(tmp_path):
    result = case("heavy_harvest", tmp_path)
    both = beside_the_truth(result, "heavy_harvest")
    assert both["held"].mean() > 0.9
    assert both.query("stage == 'ad'")["estimate"].mean() == pytest.approx(0.88, abs=0.02)
    assert failed(result) == {}


def test_exact_counts_fail_no_check_and_fix_the_abundance(tmp_path):
    keys = keys_of(CASES / "exact_counts" / "study.toml")
    result = fitted(changed(keys, process={"draws": 8000}), tmp_path)  # an SD then errs by under 2%
    counts, sizes = pd.read_csv(CASES / "exact_counts/counts.csv"), result.tables["abundance"]
    assert sizes["estimate"].to_numpy() == pytest.approx(counts["total"], abs=0.1)
    assert sizes["se"].to_numpy() == pytest.approx(0.5, rel=0.1)
    assert failed(result) == {}


def test_the_order_of_areas_and_terms_moves_only_monte_carlo_error(tmp_path):
    mirror = keys_of(CASES / "order_moves_se/mirror.toml")
    mirror["survival"] |= {
        "always": "age + (age >= 1)",
        "optional": mirror["survival"]["optional"][::-1],
    }
    results = case("order_moves_se", tmp_path / "a"), fitted(mirror, tmp_path / "b")
    size = min(own._analysis.sampled.diagnostics["ess"].min() for own in results)
    for name in ("typical_stages", "typical_growth", "changes"):
        one, other = (own._analysis.averaged[name] for own in results)
        both = one.merge(other, on=list(one.columns[: one.columns.get_loc("estimate")]))
        assert len(both) == len(one)
        gaps = (both["estimate_x"] - both["estimate_y"]) / both["se_x"]
        assert gaps.abs().max() < 4 * np.sqrt(2 / size)
        assert np.log(both["se_x"] / both["se_y"]).abs().max() < 4 * np.sqrt(2 / size)


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_no_rate_is_given_after_extinction(method, tmp_path):
    keys = keys_of(CASES / "after_extinction/study.toml", process={"method": method})
    result = fitted(keys, tmp_path)
    for name in ("survival", "stages", "growth", "typical_stages"):
        assert blank_years(result.tables[name]) >= set(range(2008, 2014))
    assert blank_years(result.stages) == set(range(2008, 2014))
    assert result.tables["changes"]["estimate"].isna().all()
    assert "from 2008 on, so the population is taken to be extinct" in said(result)
    if method == "exact":
        assert result.draws("abundance").query("year > 2008")["value"].eq(0).all()


def test_no_limit_of_a_change_passes_one(tmp_path):
    keys = keys_of(CASES / "after_extinction/study.toml", process={"method": "approximate"})
    keys = changed(keys, population={"years": [2000, 2008]}, selection={"c_hat": 6})
    result = fitted(keys, tmp_path)
    for table in (result.tables["changes"], result.contrast(year=(2007, 2000))):
        assert table["lower"].min() == -1


@pytest.fixture(scope="module")
def stranded():
    """Long-lived animals whose carcasses are found for 50 years, and who are counted for 21."""
    keys = simulate(replace(WORLDS["60 long-lived animals"], sizes=(900,), found=0.4), 1)[0]
    counts = keys["counts"]["data"].query("2006 <= year <= 2027")
    return changed(keys, counts={"data": counts}, carcasses={"min_age": 1, "use_totals": True})


@pytest.mark.parametrize(
    "few",
    [
        {},
        {"standing_ages": rows("year,age,n 2006,0-1,1 2006,2+,9")},
        {"fates": rows("year,sex,age,died 2045,F,12,0")},
    ],
    ids=str,
)
def test_a_few_more_animals_fix_no_more_years(stranded, few):
    data = read_study(stranded | few).likelihood()
    assert np.array(data.years)[data.fixed_years[0]].tolist() == list(range(2006, 2027))
    table = data.annotate("survival", data.quantities()["survival"].rows)
    assert table.query("age == 0")["extrapolated"].all()


def test_many_more_animals_do(stranded):
    live = " ".join(f"2045,{age},{60 - age}" for age in range(40))
    data = read_study(stranded | {"standing_ages": rows(f"year,age,n {live}")}).likelihood()
    assert data.fixed_years[0, 40:45].all()
    assert not data.fixed_years[0, 45:].any()


def test_no_more_than_all_the_dead_are_found(tmp_path):
    keys = simulate(replace(WORLDS["30 animals"], sizes=(800,), years=16, sources=("totals",)), 1)[
        0
    ]
    halved = keys["counts"]["data"].assign(total=lambda table: table["total"] // 2)
    result = fitted(changed(keys, counts={"data": halved}), tmp_path / "a")
    recovery = result.tables["process"].set_index("source").loc["recovery"]
    assert 0.8 < recovery["lower"] < recovery["upper"] < 1
    assert "nearly every dead animal found" in said(result)


@pytest.mark.parametrize("name", ["hyenas", "lions"])
def test_real_populations_with_known_fates(name, tmp_path):
    keys = keys_of(outside("studies", f"{name}.toml"))
    cells = against_true_fates(name, keys, fitted(keys, tmp_path)._analysis.averaged["stages"])
    assert len(cells) > 60
    assert cells["missed"].mean() <= 0.05


@pytest.mark.parametrize("seed", [3, 9, 12])
def test_an_area_that_died_out_makes_no_trajectory_diverge(seed, tmp_path):
    """Its numbers are beyond single precision, which made 6% to 11% of them diverge."""
    keys = keys_of(ROOT / "tests/report/cases/headline_stops_at_local_extinction/study.toml")
    result = fitted(changed(keys, process={"seed": seed}), tmp_path)
    assert result._analysis.sampled.posterior.divergent < 0.01
