"""Every operation of the graph: on batches, at points, differentiated, and in C."""

import ctypes
import pickle
import shutil
import subprocess
from itertools import product

import numpy as np
import pytest
import scipy.sparse
import scipy.special

from pqr_control._algebra.terms import Terms
from pqr_control._expression import derivative, graph
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.function import Function
from pqr_control._expression.in_c import CFile

SIZE = 12
RNG = np.random.default_rng(0)
ORDINARY = RNG.uniform(-2, 2, (SIZE, 40))
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-310, 1e300, -1e300, np.inf, -np.inf, np.nan]
AWKWARD = np.tile(np.array(list(product(SPECIAL, repeat=2))).T, (SIZE // 2, 1))
DENSE = RNG.normal(size=(5, SIZE))
SPARSE = scipy.sparse.csr_array(np.where(DENSE > 0.5, DENSE, 0))
GRID, TABLE = np.array([-1.0, 0.0, 0.5, 1.0]), RNG.normal(size=(3, 2))
TERMS = Terms.from_list([(0, 2.0, [0, 1]), (1, -1.0, [1, 1, 2]), (1, 3.0, [0])], 3, SIZE)

BINARY = {"add", "subtract", "multiply", "divide", "minimum", "maximum", "power", "arctan2"}
BINARY |= {"less", "less_equal", "equal"}
UNLIKE_NUMPY = {"is_finite": np.isfinite, "erf": scipy.special.erf, "erfc": scipy.special.erfc}


def elementwise_case(name, width):
    """Short vectors are written out as floats at a point, and long ones are not."""
    count = 3 if name == "where" else 2 if name in BINARY else 1
    rows = [(np.arange(width) + shift) % SIZE for shift in range(count)]
    reference = UNLIKE_NUMPY.get(name) or getattr(np, name)
    return lambda x: graph.apply(name, *(x[each] for each in rows)), lambda x: reference(*(x[each] for each in rows))


def solved(matrix, right):
    return np.linalg.solve(matrix, right).ravel()


def interval_of(x):
    return sum(not x < edge for edge in GRID[1:-1])


# Each is a formula, and the same in NumPy at a point.
CASES = {f"{name} {width}": elementwise_case(name, width) for name in ELEMENTWISE for width in (1, 2, SIZE)} | {
    "identity": (lambda x: x, lambda x: x),
    "constant": (lambda x: graph.constant([1, np.inf, -np.inf, np.nan]), lambda x: [1, np.inf, -np.inf, np.nan]),
    "constants": (lambda x: (-2 - x[:2]) / [3, -np.inf] * x[2], lambda x: (-2 - x[:2]) / [3, -np.inf] * x[2]),
    "whole powers": (lambda x: graph.concatenate(x[0] ** k for k in (5, -2, 0)), lambda x: x[0] ** [5, -2, 0]),
    "truth in arithmetic": (lambda x: (x[0] < 1) / (x[1] < 1), lambda x: np.float64(x[0] < 1) / (x[1] < 1)),
    "take": (lambda x: x[[3, 1, 1]], lambda x: x[[3, 1, 1]]),
    "spread": (lambda x: (x[0] * x[1])[[0, 0, 0]], lambda x: 3 * [x[0] * x[1]]),
    "concatenate": (lambda x: graph.concatenate([x[2:5], 7, -x[0]]), lambda x: [*x[2:5], 7, -x[0]]),
    "sum": (lambda x: graph.total(x[:2]), lambda x: x[0] + x[1]),
    "all finite": (graph.all_finite, lambda x: np.isfinite(x).all()),
    "small matrix": (lambda x: DENSE[:2, :2] @ x[:2], lambda x: (DENSE[:2, :2] * x[:2]).sum(axis=1)),
    "interval": (lambda x: graph.interval(GRID, x[0]), lambda x: interval_of(x[0])),
    "lookup": (lambda x: graph.lookup(TABLE, x[0]), lambda x: TABLE[int(x[0] >= 1) + int(x[0] >= 2)]),
}
# What these make of infinities depends on the order of the arithmetic.
LINEAR_ALGEBRA = {
    "terms": (lambda x: graph.call(TERMS, x), lambda x: [2 * x[0] * x[1], 3 * x[0] - x[1] * x[1] * x[2], 0]),
    "dense": (lambda x: DENSE @ x, lambda x: DENSE @ x),
    "sparse": (lambda x: graph.linear(SPARSE, x), lambda x: SPARSE @ x),
    "matmul": (lambda x: graph.matmul(x[:6], x[6:], 2), lambda x: (x[:6].reshape(2, 3) @ x[6:].reshape(3, 2)).ravel()),
    "matmul by a constant": (
        lambda x: graph.matmul(x[:4], graph.constant([1, 2]), 2),
        lambda x: x[:4:2] + 2 * x[1:4:2],
    ),
    "solve": (lambda x: graph.solve(x[:9], x[9:]), lambda x: solved(x[:9].reshape(3, 3), x[9:])),
    "solve a scalar": (lambda x: graph.solve(x[0], x[1]), lambda x: x[1] / x[0]),
    "inverse": (
        lambda x: graph.solve(x[:4], graph.constant(np.eye(2))),
        lambda x: solved(x[:4].reshape(2, 2), np.eye(2)),
    ),
}
ALL = CASES | LINEAR_ALGEBRA


def function_of(name):
    return Function.of(ALL[name][0], SIZE)


def points_for(name):
    if name in LINEAR_ALGEBRA:
        return ORDINARY
    return np.hstack([ORDINARY, AWKWARD])


def expected(name, points):
    with np.errstate(all="ignore"):
        return np.array([np.atleast_1d(ALL[name][1](point)) for point in points.T], float).T


def assert_same(actual, desired):
    assert actual.shape == desired.shape
    np.testing.assert_allclose(actual, desired, rtol=1e-11, atol=1e-320)


@pytest.mark.parametrize("name", ALL)
def test_values(name):
    function, points = pickle.loads(pickle.dumps(function_of(name))), points_for(name)
    assert_same(function(points), expected(name, points))
    assert_same(np.transpose([function(point) for point in points.T]), expected(name, points))
    assert_same(Function.of(function.express, SIZE)(points), expected(name, points))
    assert function(points[:, :0]).shape == (function.size, 0)


@pytest.mark.parametrize("name", ALL)
def test_derivatives(name):
    function, step = function_of(name), 1e-6 * np.eye(SIZE)[:, :, None]
    with np.errstate(all="ignore"):
        slopes = np.stack([expected(name, ORDINARY + h) - expected(name, ORDINARY - h) for h in step], axis=1) / 2e-6
    whole = Function.of(lambda x: derivative.jacobian(function.express(x), x), SIZE)(ORDINARY).reshape(slopes.shape)
    at_points = np.stack([function.jacobian(point) for point in ORDINARY.T], axis=2)
    is_defined = np.isfinite(slopes)
    assert is_defined.any()
    for actual in function.jacobian(ORDINARY), at_points, whole:
        np.testing.assert_allclose(actual[is_defined], slopes[is_defined], rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    compiler = shutil.which("cc") or shutil.which("gcc") or pytest.skip("needs a C compiler")
    file, folder = CFile(), tmp_path_factory.mktemp("c")
    for number, name in enumerate(ALL):
        file.add_function(f"case{number}", function_of(name), "x", "y")
    (folder / "cases.c").write_text(file.text().replace("NAME", "cases"), encoding="utf-8")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, folder / "cases.c", "-o", folder / "cases.so", "-lm"], check=True)
    library, pointer = ctypes.CDLL(str(folder / "cases.so")), ctypes.POINTER(ctypes.c_double)

    def call(name, points):
        values = np.zeros((points.shape[1], function_of(name).size))
        for x, y in zip(np.ascontiguousarray(points.T), values):
            library[f"case{list(ALL).index(name)}"](x.ctypes.data_as(pointer), y.ctypes.data_as(pointer))
        return values.T

    return call


@pytest.mark.parametrize("name", ALL)
def test_c(name, compiled):
    assert_same(compiled(name, points_for(name)), expected(name, points_for(name)))


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_bad_matrix_spoils_only_its_own_column(entry, compiled):
    points, function = ORDINARY.copy(), function_of("solve")
    points[:3, 0] = entry
    for values in function(points), compiled("solve", points), np.transpose([function(x) for x in points.T]):
        assert not np.isfinite(values[:, 0]).all()
        assert_same(values[:, 1:], expected("solve", points[:, 1:]))


def test_the_size_of_negative_zero_is_positive_zero():
    assert Function.of(lambda x: 1 / abs(x), 1)(np.array([-0.0])) == np.inf


@pytest.mark.parametrize(
    ("formula", "slopes"),
    [
        (lambda x: graph.sqrt(graph.dot(x, x)) * x, [[0, 0], [0, 0]]),
        (lambda x: graph.where(x > 0, graph.sqrt(x), 2 * x), [[2, 0], [0, 2]]),
        (lambda x: graph.maximum(x, 0) + graph.minimum(x, 0), [[1, 0], [0, 1]]),
        (lambda x: abs(x) ** 1.5, [[0, 0], [0, 0]]),
        (lambda x: x[0] ** (2 + x[1]), [[0, 0]]),
    ],
)
def test_derivatives_at_zero(formula, slopes):
    np.testing.assert_array_equal(Function.of(formula, 2).jacobian(np.zeros(2)), slopes)


def test_one_column_serves_a_whole_batch():
    function = Function.of(lambda t, x: graph.concatenate([t, t * x, 1]), 1, SIZE)
    assert_same(function(np.array([[2.0]]), ORDINARY), np.vstack([np.full(40, 2), 2 * ORDINARY, np.ones(40)]))


@pytest.mark.parametrize("name", ["identity", "constant", "take"])
def test_results_are_the_callers_own(name):
    function, points = function_of(name), ORDINARY.copy()
    function(points)[:] = function(points[:, 0])[:] = 99
    assert_same(function(points), expected(name, ORDINARY))
