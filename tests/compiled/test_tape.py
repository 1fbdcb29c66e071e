"""A tape gives the values of the NumPy code that it recorded, and the gradient of those values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as tries
from hypothesis import strategies as st
from scipy.special import digamma, gammaln

from mlsel.compiled.functions import log_rising, logistic, root
from mlsel.compiled.replay import gradients_at, mean_curvature, outputs_at
from mlsel.compiled.special import rough_rising_slope
from mlsel.compiled.tape import tape_of
from mlsel.compiled.traced import Traced, UnrecordableError

SPARSE = np.array([[1, 0, 0, 2], [0, 0, -1, 0], [0.5, 0, 1, 0.0]])
TALLIES = np.array([[0, 1, 2], [13, 0.5, 400]])


def cube_roots(x):
    return np.exp(root(lambda y: np.log(np.exp(3 * y) + np.exp(y) * x[0]) - np.log(x), 0.0))


# Each takes and gives an array (2, 3) of positive numbers.
OPERATIONS = {
    "terms that cancel": lambda x: np.exp((x + x[0]) - (x[0] + x)) * x,
    "arithmetic": lambda x: (2 - x * x[::-1] / (x[0] + 1)) ** 2 + 0.1,
    "functions": lambda x: np.sqrt(np.exp(-x) + np.log1p(x)) + np.log(x + 1) * logistic(x - 1),
    "powers": lambda x: x**0.75 + x ** x[1] + x**1,
    "sums": lambda x: x / x.sum(axis=1, keepdims=True) + x.sum(axis=(0, 1)) + np.sum(x, axis=0),
    "matrices": lambda x: np.exp(-(x @ SPARSE))[:, 1:] + (x @ SPARSE[:, 0])[:, None],
    "segments": lambda x: np.add.reduceat(np.concatenate([x, x], -1), [0, 1, 4], axis=-1),
    "running": lambda x: np.cumprod(logistic(x), axis=-1) + np.cumsum(x, axis=0),
    "known parts": lambda x: np.where(TALLIES > 1, 2.0, np.stack([x[0], np.ones(3)])) * x + 0 * x,
    "bounds": lambda x: np.clip(x, 0.7, 1.3) + np.maximum(x, x[::-1] * 0.9) + abs(x - 1),
    "layout": lambda x: np.moveaxis(x, 0, 1).reshape(2, 3) + np.broadcast_to(x[:, [2]], (2, 3)),
    "tallies": lambda x: 1 + logistic(log_rising(x, x[0, 0] * 0.1, TALLIES) / (1 + TALLIES)),
    "roots": cube_roots,
}


def recorded(function, count=6):
    inputs = Traced.inputs(count)
    return tape_of(inputs.graph, [function(inputs)])


def holds(names):
    def function(x):
        x = x.reshape(2, 3)
        for name in names:
            x = 0.3 + 2 * logistic(np.log(OPERATIONS[name](x)))
        return (x * np.arange(1, 4)).sum()

    points, steps = np.random.default_rng(0).uniform(0.5, 1.5, (11, 6)), 1e-6 * np.eye(6)
    values, gradients = gradients_at(recorded(function), points)
    assert values == pytest.approx([function(x) for x in points], rel=1e-9)
    differences = [(function(points[0] + h) - function(points[0] - h)) / 2e-6 for h in steps]
    assert gradients[0] == pytest.approx(differences, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    holds([name])


@tries(max_examples=25)
@given(st.lists(st.sampled_from(list(OPERATIONS)), min_size=2, max_size=5))
def test_operations_in_any_order(names):
    holds(names)


def test_a_root_is_found_from_afar_whatever_its_neighbours():
    def function(x):
        return root(lambda y: np.log1p(np.exp(5 * y)) / 5 + y / 100 - x, 0.0)

    tape, points = recorded(function, 1), np.array([[-0.5], [0.1], [40.0]])
    together = outputs_at(tape, points)
    assert together == pytest.approx(function(points), abs=1e-9)
    assert together[0] == pytest.approx(-50)
    assert outputs_at(tape, points[1:2])[0] == together[1]


def test_what_is_known_unused_or_repeated_is_not_replayed():
    def wasteful(x):
        np.log(x) @ np.ones((6, 50))
        return (np.exp(np.broadcast_to(x, (100, 6)) + np.exp(0 * x) - np.ones(6)[0])).sum()

    assert recorded(wasteful).size == recorded(lambda x: np.exp(x).sum()).size == 1 + 6 + 6 + 1


@pytest.mark.parametrize("count", [1, 4, 16])
def test_the_curvature_is_the_mean_hessian(count):
    points = np.random.default_rng(1).uniform(1, 2, (count, 3))
    tape = recorded(lambda x: x[0] ** 2 * x[1] + x[1] * x[2], 3)
    a, b, _ = 2 * points.mean(axis=0)
    hessian = np.array([[b, a, 0], [a, 0, 1], [0, 1, 0]])
    assert mean_curvature(tape, points, np.arange(3)[:, None]) == pytest.approx(hessian, abs=1e-5)
    together = mean_curvature(tape, points, np.array([[0, 2]]))
    assert together[0] == pytest.approx(hessian[0] + hessian[2], abs=1e-5)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("order", [range(12), range(11, -1, -1), [7, 0, 11, 3, 4, 9, 1, 10, 2]])
def test_the_curvature_skips_only_what_a_step_cannot_change(order, count):
    def chained(x):
        state = x[:1]
        for own in x[1:]:
            state = np.sqrt(state * own + root(lambda y, own=own: y + np.exp(y) - 3 * own, state))
        return (state**2).sum()

    tape, points = recorded(chained, 12), np.random.default_rng(1).uniform(1, 2, (count, 12))
    assert (np.diff(tape.first_uses[1:]) > 0).all()
    hessian = [
        (gradients_at(tape, points + step)[1] - gradients_at(tape, points - step)[1]).mean(axis=0)
        for step in 1e-5 * np.eye(12)[list(order)]
    ]
    found = mean_curvature(tape, points, np.array(order)[:, None])
    assert found == pytest.approx(np.array(hessian) / 2e-5, abs=1e-5)


@pytest.mark.parametrize("n", [0.5, 1.0, 7.0, 13.0, 40.5, 1e6])
def test_the_rising_factorial_holds_from_no_overdispersion_to_much(n):
    tape = recorded(lambda x: log_rising(x[0], x[1], np.array(n)), 2)
    p, step = points = np.array([[1e-9, 0.3, 1, 0.01] * 2, [0.5] * 4 + [1e-4] * 4])
    (values, slopes), a = gradients_at(tape, points.T), p / step
    exact = n * np.log(step) + gammaln(a + n) - gammaln(a)
    assert values == pytest.approx(exact, rel=1e-10, abs=1e-7)
    assert log_rising(p, step, np.array(n)) == pytest.approx(exact, rel=1e-9, abs=1e-7)
    assert slopes[:, 0] == pytest.approx((digamma(a + n) - digamma(a)) / step, rel=1e-7)
    values, slopes = gradients_at(tape, np.array([[0.3, 1e-14]]))
    assert [values[0], slopes[0, 0]] == pytest.approx([n * np.log(0.3), n / 0.3], rel=1e-7)
    assert log_rising(0.3, 1e-14, np.array(n)) == pytest.approx(n * np.log(0.3), rel=1e-7)


@pytest.mark.parametrize("n", [0.5, 1.0, 2.0, 3.0, 40.5, 1e6])
def test_the_rough_slope_of_the_rising_factorial_is_within_its_limit(n, monkeypatch):
    monkeypatch.setattr("mlsel.compiled.special.log1p", np.log1p)
    p, step = np.array([[1e-9, 0.3, 1, 0.01] * 2, [0.5] * 4 + [1e-4] * 4])
    exact = (digamma(p / step + n) - digamma(p / step)) / step
    found = rough_rising_slope.py_func(p.astype(np.float32), step.astype(np.float32), n)
    assert found == pytest.approx(exact, rel=1e-4)


def add_in_place(x):
    x += 1


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (np.sin, "np.sin cannot be recorded"),
        (np.sort, "np.sort cannot be recorded"),
        (lambda x: x.max(), r"\.max cannot be recorded"),
        (lambda x: x > 0, "np.greater cannot"),
        (lambda x: bool(x[0]), "Branch only on the data"),
        (lambda x: np.asarray(x), "Reading a fitted value"),
        (lambda x: np.where(x, 1, 0), "Reading a fitted value"),
        (lambda x: x @ x, "known matrix"),
        (lambda x: x.__setitem__(0, 1), "np.where"),
        (add_in_place, "not x [+]= y"),
    ],
)
def test_what_cannot_be_recorded_is_refused(function, words):
    with pytest.raises(UnrecordableError, match=words):
        function(Traced.inputs(3))


def test_a_tape_fed_from_other_inputs_is_the_function_of_those():
    def function(x):
        return (OPERATIONS["arithmetic"](np.exp(x).reshape(2, 3)) * x[3] + x[4] * x[0]).sum()

    source, points = np.array([1, 0, 1, 2, -1, 0]), np.random.default_rng(0).normal(size=(5, 3))
    direct = recorded(lambda x: function(x[source] * (source >= 0)), 3)
    fed = recorded(function).fed_from(source, 3)
    for found, expected in zip(
        gradients_at(fed, points), gradients_at(direct, points), strict=True
    ):
        assert found == pytest.approx(expected, rel=1e-12)
