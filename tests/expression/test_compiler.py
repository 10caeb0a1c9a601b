"""The register machine against NumPy and mpmath, and array code against its own compiled form."""

from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from pqr_control._algebra.monomials import count
from pqr_control._algebra.series import MappedSeries
from pqr_control._expression import compiler, graph, in_lanes
from pqr_control._expression.compiler import Compiler, PerColumn
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.function import Function
from pqr_control._expression.in_lanes import Program
from pqr_control._expression.routine import Routine
from pqr_control._expression.symbolic_batch import looked_up, weighted_sum, zeros
from pqr_control._runtime.threads import own_threads

pytestmark = pytest.mark.skipif(not in_lanes.HAS_MACHINE, reason="the install had no compiler")

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 5e-324, 1e-305, -1e-20, 30.0, 709.5, -745.0, 1e5, -3e17, 1.7e308]
SPECIAL += [np.inf, -np.inf, np.nan]


def run(function, *arguments):
    return Program.of(function)(arguments, arguments[0].shape[-1])[1][:, 0]


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(compiler, "COLUMNS_PER_COMPILATION", 0)


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_each_operation_is_numpys_on_special_and_ordinary_numbers(name):
    noperands = ELEMENTWISE[name].noperands
    numbers = np.append(SPECIAL, np.random.default_rng(0).normal(size=9))
    operands = [grid.reshape(1, -1) for grid in np.meshgrid(*[numbers] * noperands)]
    function = Function.of(lambda *given: graph.apply(name, *given), *[1] * noperands)
    assert_allclose(run(function, *operands), function(*operands), rtol=1e-14, atol=1e-307)


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "tanh"])
def test_the_machines_own_functions_are_within_four_units_in_the_last_place(name):
    rng = np.random.default_rng(1)
    x = np.concatenate(
        [rng.uniform(-7, 7, 400), np.pi / 2 * rng.integers(-60_000, 60_000, 200), 1 + rng.normal(0, 1e-6, 50)]
    )
    x = np.append(x, rng.choice([-1, 1], 400) * 10 ** rng.uniform(-12, 5, 400))
    x = {"exp": x[np.abs(x) < 700], "log": np.append(np.abs(x), 10 ** rng.uniform(-300, 300, 100))}.get(name, x)
    with mpmath.workprec(120):
        exact = np.array([float(getattr(mpmath, name)(each)) for each in x])
    [values] = run(Function.of(lambda x: graph.apply(name, x), 1), x[None])
    assert (np.abs(values - exact) <= 4 * np.spacing(np.abs(exact))).all()


@pytest.mark.parametrize("width", [1, 63, 64, 65, 300])
def test_matrices_tables_and_forms_agree_with_numpy_at_any_width(width):
    rng = np.random.default_rng(width)
    series = MappedSeries(
        {1: rng.normal(size=(2, 4)), 2: rng.normal(size=(2, count(4, 2)))},
        {degree: rng.normal(size=(2, count(3, degree))) for degree in (3, 6)},
        rng.normal(size=(3, 4)),
        2,
    )
    table, matrix = rng.normal(size=(4, 3)), rng.normal(size=(3, 4))

    def formula(x, square):
        place = graph.interval(np.array([-2, -1, 0, 0.3, 2]), x[0])
        products = graph.solve(square + 4 * np.eye(3).ravel(), graph.matmul(square, matrix @ x, 3))
        return graph.concatenate(
            [graph.call(series, x), products, graph.lookup(table, place), graph.lookup(table, 9 * x[1]), x]
        )

    function, arguments = Function.of(formula, 4, 9), (rng.normal(size=(width, 4)).T, rng.uniform(-1, 1, (9, 1)))
    assert_allclose(run(function, *arguments), function(*arguments), rtol=1e-10, atol=1e-12)


def test_a_zero_in_a_dense_matrix_passes_a_nan_on():
    function = Function.of(lambda x: np.array([[2.0, 0.0]]) @ x, 2)
    assert_array_equal(run(function, np.array([[1.0, 1.0], [np.nan, 5.0]])), [[np.nan, 2]])


def test_each_lane_leaves_a_loop_at_its_own_pass():
    """Euclid's algorithm, whose carried values also change places."""

    def one_pass(carried):
        _, a, b = carried[0], carried[1], carried[2]
        remainder = a - b * graph.apply("floor", a / b)
        return graph.concatenate([graph.apply("equal", remainder, 0), b, remainder])

    euclid = Routine(Function.of(one_pass, 3), repeats=50, stops_early=True)
    swaps = Routine(Function.of(lambda pair: pair[[1, 0]], 2), repeats=3)
    function = Function.of(lambda pair: graph.call(euclid, graph.concatenate([0, graph.call(swaps, pair)]))[1], 2)
    pairs = np.random.default_rng(2).integers(1, 10**6, (2, 200))
    assert_array_equal(run(function, pairs.astype(float))[0], np.gcd(*pairs))


def test_the_result_is_the_same_on_any_number_of_threads():
    function = Function.of(lambda x: graph.apply("sin", np.ones((40, 3)) @ x) * x[0], 3)
    x = np.random.default_rng(3).normal(size=(3, 50_001))
    with threadpool_limits(2), own_threads():
        shared = run(function, x)
    assert_array_equal(shared, run(function, x))
    assert_array_equal(shared[:, 77:80], run(function, x[:, 77:80]))


def test_arguments_that_do_not_fit_are_refused():
    program = Program.of(Function.of(lambda x: 2 * x, 3))
    for shape in (2, 10), (3, 9), (3, 2, 10), (10,):
        with pytest.raises(ValueError, match="do not fit"):
            program([np.zeros(shape)], 10)


@dataclass
class Gains(PerColumn):
    scale: float
    rows: np.ndarray


GRID, TABLE = np.linspace(-2, 2, 12), np.arange(12.0).reshape(3, 4) ** 2


def array_code(gains, t, x):
    out = zeros(3, like=x)
    out[[2, 0]] = np.clip(x[:2] * gains.rows, -1, 1) ** 2
    out[1] += np.interp(t, GRID, GRID**3)
    first, rest = np.split(np.vstack([t, x]), [1])
    is_chosen = (np.abs(x) > 0.5).any(axis=0) & ~(t >= 0) | (x != 0).all(axis=0) & np.isnan(np.log(t))
    return (
        np.where(is_chosen, out, gains.scale * np.fmin(np.log(rest), first)),
        weighted_sum(np.array([2.0, -0.5]), [x, np.nan_to_num(np.sqrt(x) / x[0], posinf=0)]).max(axis=0),
        np.concatenate([np.searchsorted(levels, x) for levels in (GRID, GRID[4:7])]),
        looked_up(TABLE, np.searchsorted(GRID[5:8], t)) + (TABLE[:, :3] @ x).sum(axis=0),
    )


@np.errstate(all="ignore")
def test_array_code_gives_the_same_when_it_is_compiled(at_once):
    rng = np.random.default_rng(4)
    x = np.hstack([rng.normal(size=(3, 90)), rng.choice(GRID, (3, 10))])
    arguments = Gains(3.0, rng.normal(size=(2, 100))), 2 * rng.normal(size=100), x
    for compiled, plain in zip(Compiler().compiled_call(array_code, *arguments), array_code(*arguments), strict=True):
        assert compiled.shape == plain.shape
        assert_allclose(compiled, plain, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    "code",
    [
        lambda x: x if (x > 0).all() else -x,
        lambda x: x - x.max(axis=1)[:, None],
        lambda x: x[:, ::-1],
        lambda x: x + np.arange(5.0),
        lambda x: x.T.T,
        lambda x: np.sort(x, axis=0),
    ],
)
def test_code_that_branches_or_mixes_columns_is_called_as_it_is(at_once, code):
    x, programs = np.random.default_rng(5).normal(size=(2, 5)), Compiler()
    assert programs.compiled_call(code, x) is None
    assert_array_equal(programs.call(code, x), code(x))


def test_only_code_that_has_been_used_enough_is_compiled():
    programs, few = Compiler(), np.ones((1, 10))
    is_compiled = [programs.compiled_call(np.negative, few) is not None for _ in range(1000)]
    assert not any(is_compiled[:200]) and is_compiled[-1]
    assert Compiler().compiled_call(np.negative, np.ones((1, 20_000))) is not None


@pytest.mark.parametrize("threshold", [0, np.inf])
def test_the_largest_values_over_a_stretch_leave_out_nan(monkeypatch, threshold):
    monkeypatch.setattr(compiler, "COLUMNS_PER_COMPILATION", threshold)
    rng = np.random.default_rng(6)
    stretch, offsets, so_far = rng.normal(size=(2, 7, 70)), rng.normal(size=(2, 70)), rng.normal(size=(2, 70))
    stretch[0, 3] = np.nan
    [largest], sums = Compiler().largest(lambda by, x: ((x + by,), x.sum(axis=0)), (so_far,), offsets, stretch)
    assert_array_equal(largest, np.maximum(so_far, np.nanmax(stretch, axis=1) + offsets))
    assert_array_equal(sums, stretch.sum(axis=0))
