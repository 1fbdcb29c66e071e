"""The papers' figures. Where one does not follow from its paper's inputs, the recomputed value."""

import re
from pathlib import Path

import pytest

from benchmarks import published

pytestmark = pytest.mark.system

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "published-values.md").read_text("utf-8")
# From a separate computation on each paper's own inputs; right to the last digit shown.
RECOMPUTED = {
    "Aleutian 4-10: survival": "0.9387",
    "Aleutian 4-10: SE": "0.0322",
    "Aleutian 4-10: chi-square": "2.09",
    "Aleutian 4-12: survival": "0.9149",
    "Aleutian 4-12: SE": "0.0228",
    "California 4-10: survival": "0.9248",
    "California 4-10: SE": "0.0453",
    "California from 4: survival": "0.7784",
    "California from 4: SE": "0.0176",
    "Aleutian curve: chi-square at the printed values": "6.517",
    "Aleutian curve: survival": "1.000000",
    "California curve: least chi-square": "10.749",
    "California curve: survival": "0.909",
    "California curve: modal_age": "10.05",
    "California curve: spread": "3.64",
    "Early survival, 7.4": "0.9501",
    "Heisey-Fuller survival": "0.9079",
    "Birth interval, months": "14.41",
    "Table 11.1: growth": "1.00006",
    "Table 11.3: growth": "1.03999",
    "Table 11.2: females": "12489",
    "Table 11.2: males": "4681",
    "Table 1: -2 ln L, free": "950.448",
    "Table 1: -2 ln L, equal": "950.477",
    "Equilibrium A: age 0": "0.559",
    "Equilibrium B: females of age 1": "0.702",
    "Scenario 1: peak growth, %": "11",
    "Scenario 2: peak growth, %": "11",
    "Scenario 3: peak growth, %": "14",
    "Scenario 4: peak growth, %": "14",
    "Scenario 2: years to recover": "14",
    "Scenario 3: years to recover": "9",
    "Scenario 4: years to recover": "9",
    "Growth": "1.04748",
    "Speed, km a year": "2.2504",
    "Speed with Gaussian kernels": "2.2209",
    "Table 3: speed at maturation 0.25": "1.870",
    "Table 3: speed at maturation 0.5": "2.710",
    "Table 3: speed at maturation 1": "3.264",
    "Table 2: pup survival, north, advection 0": "0.5202",
    "Table 2: pup survival, south, advection 0": "0.9870",
    "Table 2: juvenile survival, north, advection 0": "0.6689",
    "Table 2: juvenile survival, south, advection 0": "0.9121",
    "Table 2: adult survival, north, advection 0": "0.8573",
    "Table 2: adult survival, south, advection 0": "0.9623",
    "Table 2: change in all survival, north, advection 0": "-0.0307",
    "Table 2: change in all survival, south, advection 0": "0.0448",
    "Table 2: adult kernel SD, north, advection 0": "3.857",
    "Table 2: adult kernel SD, south, advection 0": "8.541",
    "Table A1: growth, with fecundity halved": "1.0008",
    "Table A1: growth, with fecundity whole": "1.096",
}


@pytest.fixture(scope="module")
def papers():
    return published.figures()


@pytest.fixture(scope="module")
def figures(papers):
    return {figure.name: figure for rows in papers.values() for figure in rows}


def rounded_like(text, value):
    return f"{value:.{len(text.partition('.')[2])}f}"


def named(figures, start, count):
    found = [figure for name, figure in figures.items() if name.startswith(start)]
    assert len(found) == count
    return found


@pytest.mark.parametrize("name", RECOMPUTED)
def test_recomputed_value(figures, name):
    assert rounded_like(RECOMPUTED[name], figures[name].own) == RECOMPUTED[name]


def test_a_figure_with_no_note_rounds_to_the_printed_one(figures):
    for figure in figures.values():
        assert figure.note or rounded_like(figure.printed, figure.own) == figure.printed, figure


def test_a_continuous_search_beats_the_printed_grid(figures):
    assert figures["Aleutian curve: least chi-square"].own < 6.517


def test_recruits_after_the_spill_are_within_one_whole_animal(figures):
    for figure in named(figures, "Table 11.5", 5):
        assert abs(round(figure.own) - int(figure.printed)) <= 1


def test_the_bootstrap_agrees_to_within_its_own_noise(figures):
    assert figures["Bootstrap of growth: mean"].own == pytest.approx(0.997, abs=0.003)
    assert figures["Bootstrap of growth: SD"].own == pytest.approx(0.039, abs=0.002)


def test_the_projected_rates_follow_from_the_printed_curves(figures):
    assert all(figure.own < 0.01 for figure in named(figures, "Table 3: largest gap", 2))


def test_prince_william_sound_from_an_assumed_start(figures):
    assert 3100 <= figures["All scenarios: 1990"].own <= 3290
    assert figures["Scenario 1: years to recover"].own in (18, 19)
    assert figures["Scenario 1: 1993"].own == pytest.approx(figures["Scenario 2: 1993"].own, abs=2)


def test_every_value_that_explains_an_observed_speed(figures):
    for figure in named(figures, "Table 2:", 30):
        tolerance = {"abs": 0.001} if "change" in figure.name else {"rel": 0.012}
        assert figure.own == pytest.approx(float(figure.printed), **tolerance)


def test_the_page_holds_the_tables_and_explains_each_note(papers, figures):
    assert published.tables(papers).strip() in (DOCS / "published-values.md").read_text("utf-8")
    notes = {figure.note for figure in figures.values()} - {None}
    assert notes == set(map(int, re.findall(r"^(\d+)\. ", PAGE, re.MULTILINE)))
