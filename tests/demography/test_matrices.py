import numpy as np
import pytest

from mlsel import demography as dm
from mlsel.errors import InputError

STAGES = np.array([[0, 0, 0.45], [0.7, 0.5226, 0], [0, 0.2574, 0.9]])
ALIVE, DAUGHTERS = np.array([1, 0.6, 0.5, 0.3, 0.1]), np.array([0, 0, 1.2, 2, 0])


def test_structure_and_values_are_those_of_a_long_projection():
    far = np.linalg.matrix_power(STAGES, 300)
    assert dm.growth_rate(STAGES) == pytest.approx((STAGES @ far).sum() / far.sum())
    assert dm.stable_structure(STAGES) == pytest.approx(far[:, 0] / far[:, 0].sum())
    assert dm.reproductive_value(STAGES) == pytest.approx(far.sum(axis=0) / far[:, 0].sum())


def test_sensitivities_are_slopes_of_growth():
    nudges = 1e-7 * np.eye(9).reshape(9, 3, 3)
    slopes = [(dm.growth_rate(STAGES + nudge) - dm.growth_rate(STAGES)) / 1e-7 for nudge in nudges]
    assert dm.sensitivities(STAGES).ravel() == pytest.approx(slopes, rel=1e-5)
    assert dm.elasticities(STAGES).ravel() == pytest.approx(
        STAGES.ravel() * slopes / dm.growth_rate(STAGES), rel=1e-5
    )


def test_a_life_cycle_with_a_fixed_period():
    matrix = [[0, 0, 8], [0.5, 0, 0], [0, 0.5, 0]]
    assert dm.growth_rate(matrix) == pytest.approx(2 ** (1 / 3))
    assert dm.generation_time(matrix) == pytest.approx(3)
    assert dm.elasticities(matrix) == pytest.approx((np.array(matrix) > 0) / 3)


@pytest.mark.parametrize("scale", [0.01, 1 / 1.2, 1, 500])
def test_lotka_agrees_with_its_matrix(scale):
    table, ages = dm.lotka(ALIVE, scale * DAUGHTERS), np.arange(5)
    mothers = table.growth**-ages * ALIVE * scale * DAUGHTERS
    assert mothers.sum() == pytest.approx(1)
    assert table.net_reproductive_rate == pytest.approx(1.2 * scale)
    assert table.growth**table.generation_time == pytest.approx(1.2 * scale)
    assert dm.growth_rate(table.matrix) == pytest.approx(table.growth)
    assert dm.stable_structure(table.matrix) == pytest.approx(table.stable_structure)
    assert dm.generation_time(table.matrix) == pytest.approx(table.generation_time)
    assert dm.generation_time(table.matrix, kind="mothers") == pytest.approx(ages @ mothers)
    assert dm.reproductive_value(table.matrix)[3:] == pytest.approx(0)


def test_births_can_be_told_from_staying_in_the_first_class():
    # Half of the animals die each year, so R0 = 0.75 / 0.5.
    assert dm.generation_time([[1.25]], births=[[0.75]]) == pytest.approx(
        np.log(1.5) / np.log(1.25)
    )


def test_a_population_with_no_births_has_growth_but_no_structure():
    assert dm.growth_rate([[0, 0], [0.5, 0]]) == 0
    with pytest.raises(InputError, match="dies out"):
        dm.elasticities([[0, 0], [0.5, 0]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.growth_rate([[1, 2, 3], [4, 5, 6]]), "2 rows and 3 columns"),
        (lambda: dm.growth_rate([[1, 2], [3]]), "a table of numbers"),
        (lambda: dm.growth_rate([[1, -0.1], [1, 1]]), r"matrix\[0, 1\]` is -0.1"),
        (lambda: dm.growth_rate([[1, None], [1, 1]]), "matrix"),
        (lambda: dm.growth_rate([[np.inf]]), "finite"),
        (lambda: dm.stable_structure(np.eye(2)), "separate parts"),
        (lambda: dm.reproductive_value([[0, 1], [0, 1]]), "first class"),
        (lambda: dm.generation_time([[0, 2], [1.2, 0]]), "survival above 1"),
        (lambda: dm.generation_time([[0, 2], [0.5, 1]]), "never dies"),
        (lambda: dm.lotka([1, 1.2], [0, 1]), "from 0 to 1"),
        (lambda: dm.lotka([1, 0.5, 0.6], [0, 1, 1]), "survival above 1"),
        (lambda: dm.lotka([0.9, 0.8], [0, 1]), "start at age 0"),
        (lambda: dm.lotka([1, 0.5, 0], [0, 0, 1]), "No female lives"),
        (lambda: dm.lotka([1, 0.5], [0, 0, 1]), "one length"),
    ],
)
def test_impossible_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
