import numpy as np
import pytest
from scipy import stats

from benchmarks.published import otter_spread
from mlsel import demography as dm
from mlsel.errors import InputError

MATRIX, SD = otter_spread()
KERNELS = {"laplace": stats.laplace(scale=2**-0.5), "gaussian": stats.norm()}


def front_by_simulation(matrix, sd, kernel, drift):
    """Eq. 3 on a grid, with crowding. The window moves with the front."""
    cell, reach, steps = 0.5, 150, 400
    offsets = cell * np.arange(-reach, reach + 1)
    moves = {}
    for entry in zip(*np.nonzero(matrix), strict=True):
        weights = offsets == drift
        if sd[entry]:
            edges = (offsets - drift + [[-cell / 2], [cell / 2]]) / sd[entry]
            weights = np.diff(KERNELS[kernel].cdf(edges), axis=0)[0]
        moves[entry] = matrix[entry] * weights
    x = cell * np.arange(700)
    animals, fronts = np.ones((len(matrix), 1)) * (x < 50), []
    for _ in range(steps):
        thinned, animals = animals / (1 + animals.sum(axis=0)), np.zeros_like(animals)
        for (into, out_of), weights in moves.items():
            animals[into] += np.convolve(thinned[out_of], weights, "same")
        edge = np.flatnonzero(animals.sum(axis=0) > 0.05)[-1]
        fronts.append(x[edge])
        shift = max(edge - 100, 0)
        animals, x = np.pad(animals[:, shift:], [(0, 0), (0, shift)]), x + cell * shift
    return (fronts[-1] - fronts[-201]) / 200


@pytest.mark.parametrize(("kernel", "drift"), [("laplace", 0), ("gaussian", 0), ("laplace", -0.5)])
def test_the_speed_is_that_of_a_simulated_front(kernel, drift):
    matrix, sd = np.array([[0, 2.5], [0.6, 0.7]]), np.array([[0, 3.0], [0, 1.5]])
    speed = dm.spread_speed(matrix, sd, kernel, drift)
    assert front_by_simulation(matrix, sd, kernel, drift) == pytest.approx(speed, rel=0.01)


@pytest.mark.parametrize("growth", [1 + 1e-6, 1.05, 1e6])
@pytest.mark.parametrize("sd", [1e-4, 3e5])
def test_one_gaussian_stage_has_a_closed_form(growth, sd):
    speed = dm.spread_speed([[growth]], [[sd]], "gaussian")
    assert speed == pytest.approx(sd * np.sqrt(2 * np.log(growth)))


@pytest.mark.parametrize("kernel", KERNELS)
def test_sensitivities_are_slopes_of_the_speed(kernel):
    found, speed = dm.spread_sensitivities(MATRIX, SD, kernel), dm.spread_speed(MATRIX, SD, kernel)
    for entry in zip(*np.nonzero(MATRIX), strict=True):
        nudge = np.zeros((3, 3))
        nudge[entry] = 1e-7
        by_rate = (dm.spread_speed(MATRIX + nudge, SD, kernel) - speed) / 1e-7
        by_sd = (dm.spread_speed(MATRIX, SD + 100 * nudge, kernel) - speed) / 1e-5
        assert (found.matrix[entry], found.kernel_sd[entry]) == pytest.approx(
            (by_rate, by_sd), rel=1e-4
        )
        assert found.matrix_elasticities[entry] == pytest.approx(
            by_rate * MATRIX[entry] / speed, rel=1e-4
        )
    assert found.kernel_sd_elasticities.sum() == pytest.approx(1)


def test_moves_that_lead_to_no_young_do_not_change_the_speed():
    matrix, sd = np.pad(MATRIX, (0, 1)), np.pad(SD, (0, 1), constant_values=500)
    matrix[3, 2:], sd[0, 0] = (0.05, 0.6), 900
    assert dm.spread_speed(matrix, sd) == pytest.approx(dm.spread_speed(MATRIX, SD))


def test_plain_answers_for_no_movement_and_for_a_sweep_into_decline():
    assert dm.spread_speed(MATRIX, 0 * SD) == 0
    speeds = dm.spread_sweep(lambda adult: otter_spread(adult=adult), [0.5, 0.9], advection=0.5)
    assert speeds == pytest.approx([0, dm.spread_speed(MATRIX, SD) + 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dm.spread_speed(0.9 * MATRIX, SD), "growth rate of `matrix` is 0.94"),
        (lambda: dm.spread_speed([[0.3, 0.7], [0.7, 0.3]], np.ones((2, 2))), "no speed"),
        (lambda: dm.spread_speed(MATRIX, SD[:2]), r"shape \(2, 3\)"),
        (lambda: dm.spread_speed(MATRIX, -SD), "0 or more"),
        (lambda: dm.spread_speed(MATRIX, SD, "normal"), "laplace, gaussian"),
        (lambda: dm.spread_speed(2 * np.eye(2), np.eye(2)), "more than one front"),
        (lambda: dm.spread_sensitivities(MATRIX, 0 * SD), "no front"),
        (lambda: dm.solve_spread(otter_spread, 9, (0, 1)), "is never 9"),
        (lambda: dm.solve_spread(otter_spread, 0.4, (0, 1), advection=0.5), "no more than"),
        (lambda: dm.solve_spread(lambda v: (MATRIX, v**2 * SD), 2, (-2, 2)), "Several values"),
    ],
)
def test_impossible_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
