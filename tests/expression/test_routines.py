"""Routines, loops and frozen values, against the same arithmetic written out in NumPy."""

import pickle

import numpy as np
import pytest
from compiled import compile_file

from pqr_control._algebra.series import MappedSeries, SeparateParts
from pqr_control._expression import derivative, graph
from pqr_control._expression.function import Function
from pqr_control._expression.in_c import CFile
from pqr_control._expression.routine import Routine

RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0.2, 2, (3, 9))
SWING = Routine(Function.of(lambda w: graph.concatenate([w[1], w[2] - graph.apply("sin", w[0])]), 3))
SERIES = MappedSeries(
    {1: RNG.normal(size=(2, 3))}, {2: RNG.normal(size=(2, 3)), 3: RNG.normal(size=(2, 4))}, RNG.normal(size=(2, 3)), 2
)
PARTS = SeparateParts({2: RNG.normal(size=(2, 6)), 4: RNG.normal(size=(1, 15))}, 3)


def midpoint_step(w):
    halfway = graph.concatenate([w[:2] + 0.05 * graph.call(SWING, w), w[2]])
    return w[:2] + 0.1 * graph.call(SWING, halfway)


def swung(w, steps):
    def rate(x):
        return np.array([x[1], w[2] - np.sin(x[0])])

    x = w[:2]
    for _ in range(steps):
        x = x + 0.1 * rate(x + 0.05 * rate(x))
    return x


def newton_step(w):
    """Of [is_done, passes, root, square]. It stops far from converged, so that each pass shows."""
    root = (w[2] + w[3] / w[2]) / 2
    return graph.concatenate([abs(root - w[2]) < 0.05, w[1] + 1, root])


def rooted(w, most):
    is_done, passes, root = w[0] > 1.5, 0, w[1]
    while not is_done and passes < most:
        previous, root, passes = root, (root + w[2] / root) / 2, passes + 1
        is_done = abs(root - previous) < 0.05
    return np.array([is_done, passes, root])


def newton(most):
    loop = Routine(Function.of(newton_step, 4), most, stops_early=True)
    return lambda w: graph.call(loop, graph.concatenate([w[0] > 1.5, 0, w[1:]]))


FIVE_STEPS = Routine(Function.of(midpoint_step, 3), 5)
SWAP = Routine(Function.of(lambda w: w[[1, 0, 2]], 3), 3)
CASES = {
    "once": (lambda w: graph.call(SWING, w), lambda w: np.array([w[1], w[2] - np.sin(w[0])])),
    "loop": (lambda w: graph.call(FIVE_STEPS, w), lambda w: swung(w, 5)),
    "nested": (
        lambda w: graph.call(Routine(Function.of(lambda v: graph.call(FIVE_STEPS, v), 3), 3), w),
        lambda w: swung(w, 15),
    ),
    "nothing fixed": (lambda w: graph.call(SWAP, w), lambda w: w[[1, 0, 2]]),
    "stops early": (newton(50), lambda w: rooted(w, 50)),
    "runs out": (newton(2), lambda w: rooted(w, 2)),
    "one pass at most": (newton(1), lambda w: rooted(w, 1)),
    "series": (lambda w: graph.call(SERIES, w), SERIES),
    "parts": (lambda w: graph.call(PARTS, w), PARTS),
}


def with_jacobian(name):
    def formula(w):
        value = CASES[name][0](w)
        return graph.concatenate([value, derivative.jacobian(value, w)])

    return Function.of(formula, 3)


def differences(function, point):
    return np.transpose([(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)])


@pytest.mark.parametrize("name", CASES)
def test_values_and_jacobians(name, tmp_path):
    plain, function = CASES[name][1], pickle.loads(pickle.dumps(with_jacobian(name)))
    expected = np.transpose([[*plain(w), *differences(plain, w).ravel()] for w in POINTS.T])
    file = CFile()
    file.add_function("NAME", function, "x", "y")
    in_c = compile_file(file, tmp_path).run("law", POINTS, function.size)
    for actual in function(POINTS), np.transpose([function(w) for w in POINTS.T]), in_c:
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(in_c, function(POINTS), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(function(POINTS[:, :2]), expected[:, :2], rtol=1e-6, atol=1e-8)
    assert function(POINTS[:, :0]).shape == (function.size, 0)


def test_second_derivatives_of_a_loop():
    function, point = with_jacobian("loop"), POINTS[:, 0]
    np.testing.assert_allclose(function.jacobian(point), differences(function, point), atol=1e-8)
    np.testing.assert_allclose(FIVE_STEPS.jacobian(POINTS)[..., 0], differences(FIVE_STEPS, point), atol=1e-8)


def test_a_routine_is_written_once():
    file = CFile()
    file.add_function("NAME", Function.of(CASES["nested"][0], 3), "x", "y")
    file.add_function("NAME_again", pickle.loads(pickle.dumps(Function.of(midpoint_step, 3))), "x", "y")
    assert file.text().count("sin(") == 1


@pytest.mark.parametrize(
    ("sizes", "repeats", "message"), [((1, 1), 1, "one argument"), ((2,), 0, "repeats"), ((1,), 2, "cannot carry")]
)
def test_bad_routines(sizes, repeats, message):
    with pytest.raises(ValueError, match=message):
        Routine(Function.of(lambda x, *_: x[[0, 0]], *sizes), repeats)


def test_nothing_beneath_a_frozen_value_is_differentiated():
    class Doubler:
        nrows = nvariables = 3

        def __call__(self, x):
            return 2 * x

        @property
        def derivative(self):
            raise AssertionError("it was differentiated")

    function = Function.of(lambda x: x * graph.stop_gradient(graph.call(Doubler(), x)), 3)
    np.testing.assert_array_equal(function(POINTS), 2 * POINTS**2)
    np.testing.assert_array_equal(function(POINTS[:, 0]), 2 * POINTS[:, 0] ** 2)
    np.testing.assert_array_equal(function.jacobian(POINTS[:, 0]), np.diag(2 * POINTS[:, 0]))


@pytest.mark.parametrize(
    ("formula", "state", "u"),
    [
        (lambda s, y: graph.concatenate([s[[1, 0]] + y, graph.stop_gradient(s[0])]), [12, 11], [1]),
        (lambda s, y: s[[1, 0, 0]], [2, 1], [1]),
    ],
)
def test_a_result_written_back_to_an_argument(formula, state, u, tmp_path):
    file = CFile()
    file.add_function("NAME_step", Function.of(formula, 2, 1), ["state", "y"], {"state": 2, "u": 1})
    assert "void NAME_step(double *state, const double *y, double *u);" in file.text()
    after = compile_file(file, tmp_path).call("law_step", [1, 2], [10], [0])
    assert [each.tolist() for each in after] == [state, [10], u]
