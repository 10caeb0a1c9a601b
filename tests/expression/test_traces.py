"""Traces of update functions, against plain calls."""

import math
import pickle
from dataclasses import dataclass
from math import sin

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from scipy import interpolate

from pqr_control._problem.system_update import SystemUpdate
from pqr_control._tracing.recording import UntraceableError

GRID = np.array([-1.5, -0.7, 0.1, 0.4, 1.0, 1.6])
VALUES = np.array([2.0, -1.0, 0.5, 0.7, 3.0, 2.0])
MATRIX = np.arange(16.0).reshape(4, 4) % 5 + np.eye(4)
SPARSE = scipy.sparse.csr_array(MATRIX)
OLD_SPARSE = scipy.sparse.diags([1.0, -2.0], [0, 1], (4, 4))
BUFFER = np.zeros(4)
SURFACE = np.outer(VALUES, GRID[:5] ** 2)


def system(update, states=4):
    return ct.nlsys(update, states=states, inputs=1, params={"gain": 2.0})


def traced(plant, params=None):
    return SystemUpdate(plant, params).trace((np.zeros(1), np.full(plant.nstates, 0.25), np.full(plant.ninputs, 0.25)))


def assert_matches(plant, params=None, reach=2.0):
    trace, rng = traced(plant, params), np.random.default_rng(0)
    t = rng.uniform(0, 10, (1, 60))
    x, u = rng.uniform(-reach, reach, (plant.nstates, 60)), rng.uniform(-reach, reach, (plant.ninputs, 60))
    x[:, :10] = np.round(2 * x[:, :10]) / 2  # ties
    expected = np.transpose([plain_call(plant, *point, params) for point in zip(t[0].tolist(), x.T, u.T)])
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(trace(t, x, u), expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(trace(t[:, -1], x[:, -1], u[:, -1]), expected[:, -1], rtol=1e-10, atol=1e-12)
    return trace


def plain_call(plant, t, x, u, params):
    try:
        return np.array(plant.dynamics(t, x.copy(), u.copy(), params), float)
    except ValueError:
        return np.full(len(x), np.nan)


def first_rate(formula):
    return system(lambda t, x, u, params: [formula(t, x, u), x[0], params["gain"] * u[0], 1])


def ladder(t, x, u):
    if x[0] < -1:
        return -1
    elif -1 <= x[0] < 0.5 and (x[1] > 0 or not t < 5):
        return x[0] * x[1]
    return u[0] if x[2] else 7


def exhaustive(t, x, u):
    if x[0] < 0:
        result = x[1]
    if x[0] >= 0:
        result = x[2]
    return result


def filled_in(t, x, u):
    rates = np.zeros(4, dtype=float)
    rates[0], rates[1:3] = x[1], x[:2] * u
    rates += x
    rates[rates > 1] = 1
    return rates @ np.asarray(x, dtype=np.float64).astype(float)


def buffered(t, x, u):
    matrix = MATRIX.copy()
    matrix[0, 0] = x[0]
    BUFFER[:] = matrix @ x
    return BUFFER.sum()


def imports_inside(t, x, u):
    from math import cos

    return cos(x[0])


def guarded(t, x, u):
    if x[0] < -1:
        raise ValueError(f"the level is {x[0]:.2f}")
    return x[0]


def mass(x):
    return np.array([[3 + np.cos(x[0]), x[1] / 4], [x[1] / 4, 2]])


@dataclass
class Spring:
    stiffness: float

    def force(self, stretch):
        return self.stiffness * math.tanh(max(stretch, 0))


SPRINGS = [Spring(1.0), Spring(3.0)]

FORMULAS = {
    "math": lambda t, x, u: math.sin(x[0]) + sin(t) * math.atan2(x[1], 3) + math.log(3 + x[2], 2) + math.hypot(*x),
    "ladder": ladder,
    "exhaustive": exhaustive,
    "filled in": filled_in,
    "buffered": buffered,
    "imports inside": imports_inside,
    "guarded": guarded,
    "extremes": lambda t, x, u: min(x[0], 1, x[1]) + max(x) + abs(x[2]) + max(v * v for v in x) + x.min() + np.max(x),
    "clip": lambda t, x, u: np.clip(x, -1, [1, 2, 0, 1]).sum() + np.clip(u[0], None, 1) + np.clip([t, x[0]], 1, 2)[1],
    "where": lambda t, x, u: np.where((x > 0) & ~(x > 1), x**2, -x).sum() + np.where(t > 5, x[0], 1),
    "select": lambda t, x, u: np.select([x[0] < 0, x[0] < 1], [x[1], 2], 3),
    "signs": lambda t, x, u: np.sign(x).sum() + np.heaviside(x[0], 0.3) + math.copysign(x[1], x[2]),
    "wrapping": lambda t, x, u: x[0] % 0.75 + math.floor(x[1]) + np.ceil(x[2]) + t // 2 + math.fmod(x[3], 0.75),
    "rounding": lambda t, x, u: round(x[0]) + int(x[1]) + np.round(u[0], 1),
    "booleans": lambda t, x, u: 20 * (t > 5) + (x[0] != 0) * x[1] + float(x[2] <= 0) + np.any(x > 1) * 2.0,
    "float": lambda t, x, u: float(x[0]) * np.float64(x[1]) + x[2].item() + isinstance(t, float),
    "powers": lambda t, x, u: 2 ** x[0] + abs(x[1]) ** 1.5 + (3 + x[2]) ** x[3] + (3 + x[0]) ** -2 + np.cbrt(x[0]),
    "special": lambda t, x, u: scipy.special.expit(x[0]) + math.erfc(x[1]) + np.sinc(x[2]) + np.logaddexp(x[0], 1),
    "solve": lambda t, x, u: np.linalg.solve(mass(x), [u[0], 1])[0] + scipy.linalg.solve(MATRIX, x)[1],
    "inverse": lambda t, x, u: (np.linalg.inv(mass(x)) @ x[:2])[1] + np.linalg.det(np.outer(x, x) + MATRIX),
    "norms": lambda t, x, u: np.linalg.norm(x) + np.linalg.norm([x[0], 1], np.inf) + np.linalg.norm(x, 1),
    "cross": lambda t, x, u: np.cross(x[:3], np.diag([1, 2, 3]) @ x[1:])[0] + np.cross([0, 0, 1], [t, x[0], 1])[0],
    "polynomials": lambda t, x, u: np.polyval([1, 2, 3], x[0]) + np.polyval([1, 2], x).sum() + np.poly1d([1, 2])(t),
    "products": lambda t, x, u: x @ MATRIX @ x + MATRIX.dot(x)[0] + np.dot(x, x) + np.einsum("i,i", x, x),
    "sparse": lambda t, x, u: (SPARSE @ x + OLD_SPARSE * x - (2 * SPARSE.T).dot(x) + x @ SPARSE).sum(),
    "shuffles": lambda t, x, u: np.r_[np.roll(x, 1), np.diff(x), np.cumsum(x), np.hstack([u, 0, x])].prod() + x.mean(),
    "interp": lambda t, x, u: np.interp(x, GRID, VALUES).sum() + np.interp(t, [2, 4], [1, 2], left=0, right=9),
    "periodic interp": lambda t, x, u: np.interp(t, GRID, VALUES, period=4),
    "table made inside": lambda t, x, u: float(interpolate.CubicSpline(np.array(GRID), VALUES).derivative()(x[0])),
    "objects": lambda t, x, u: sum(spring.force(stretch) for spring, stretch in zip(SPRINGS, x)),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_what_users_write(name):
    assert assert_matches(first_rate(FORMULAS[name]), {"gain": 3.0}).is_complete


CURVES = [
    *(
        interpolate.interp1d(GRID, VALUES, kind, **options)
        for kind in ("linear", "nearest", "nearest-up", "previous", "next", "zero", "quadratic", "cubic")
        for options in ({"fill_value": "extrapolate"}, {"bounds_error": False, "fill_value": (4, 5)})
    ),
    interpolate.interp1d(GRID, [VALUES, GRID]),
    interpolate.CubicSpline(GRID, np.column_stack([VALUES, GRID])),
    interpolate.CubicSpline(GRID, VALUES, bc_type="periodic"),
    interpolate.PchipInterpolator(GRID, VALUES, extrapolate=False),
    interpolate.Akima1DInterpolator(GRID, VALUES),
    interpolate.make_interp_spline(GRID, VALUES),
    *(interpolate.InterpolatedUnivariateSpline(GRID, VALUES, ext=ext) for ext in range(4)),
]


@pytest.mark.parametrize("curve", CURVES)
def test_curves(curve):
    assert_matches(system(lambda t, x, u, params: np.sum(params["curve"](x[0])) * x), {"curve": curve})


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("options", [{}, *({"bounds_error": False, "fill_value": fill} for fill in (None, 3))])
def test_surfaces(method, options):
    table = interpolate.RegularGridInterpolator((GRID, GRID[:5]), SURFACE, method, **options)
    assert_matches(system(lambda t, x, u, params: x * table((x[0], x[1])) + table([x[2], 0.3])[0]), reach=1.7)


def test_interconnection():
    motor = ct.nlsys(
        lambda t, x, u, p: -x + max(u[0], -1),
        lambda t, x, u, p: x if x[0] > 0 else 2 * x,
        states=1,
        inputs="v",
        outputs="f",
    )
    load = ct.ss([[0, 1], [-1, -1]], [[0], [1]], [[1, 0]], 0, inputs="f", outputs="y")
    junction = ct.summing_junction(["r", "-y"], "v")
    assert assert_matches(ct.interconnect([motor, load, junction], inputs="r", outputs="y")).is_complete


def test_many_limits_make_no_branches():
    def update(t, x, u, params):
        return np.array([min(max(v, -1), 1) + np.sign(v) * abs(v) for v in x]) + np.where(x > 0, x, 0)

    assert len(assert_matches(system(update, 30)).steps) < 500


def test_independent_branches_merge_compactly():
    trace = assert_matches(system(lambda t, x, u, params: [v if v > 0 else v * v for v in x], 7))
    assert trace.is_complete
    assert len(trace.steps) < 40


def test_array_code_gives_a_graph_that_does_not_grow():
    def update(t, x, u, params):
        return np.roll(x, 1) - np.sin(x) * u[0]

    assert len(assert_matches(system(update, 60)).steps) == len(traced(system(update, 6)).steps)


def test_a_loop_without_end_leaves_the_trace_incomplete():
    def wrapped(t, x, u):
        angle = x[0]
        while angle > 1:
            angle -= 2
        return angle

    trace = pickle.loads(pickle.dumps(assert_matches(first_rate(wrapped))))
    assert not trace.is_complete
    assert np.isnan(trace(np.zeros(1), np.full(4, 100.0), np.zeros(1))).all()


def test_a_branch_that_needs_floats_leaves_the_trace_incomplete():
    trace = traced(first_rate(lambda t, x, u: math.gamma(x[0]) if x[0] > 1 else 1))
    assert not trace.is_complete
    assert np.isnan(trace(np.zeros(1), np.full(4, 2.0), np.zeros(1))).all()


@pytest.mark.parametrize(
    ("update", "reason"),
    [
        (lambda t, x, u, params: [v if v > 0 else 0 for v in x], "ways through its branches"),
        (lambda t, x, u, params: scipy.special.j0(x), r"line \d+, in <lambda>.*j0 has no formula"),
        (lambda t, x, u, params: x.astype(np.float32), "float32"),
    ],
)
def test_refusals_say_why(update, reason):
    with pytest.raises(UntraceableError, match=reason):
        traced(system(update, 20))


def scheduled(t, x, u):
    try:
        return {1: 8.0}[round(x[0])]
    except Exception:
        return 0.0


def indexed(t, x, u):
    try:
        return VALUES[int(abs(x[0]))]
    except IndexError:
        return 0.0


@pytest.mark.parametrize("formula", [scheduled, indexed])
def test_an_error_that_the_plant_swallows_still_stops_the_trace(formula):
    with pytest.raises(UntraceableError, match=f"in {formula.__name__}.*does not work on traced numbers"):
        traced(first_rate(formula))


def test_an_error_that_floats_cause_too_may_be_handled():
    def either_way(t, x, u):
        try:
            return len(u[0]) * x[0]
        except TypeError:
            return u[0] * x[0]

    def first_entry(t, x, u):
        try:
            return u[0][0]
        except (TypeError, IndexError):
            return u[0]

    assert assert_matches(first_rate(either_way)).is_complete
    assert assert_matches(first_rate(first_entry)).is_complete


def test_masks_that_exclude_each_other_need_no_branches():
    assert assert_matches(system(lambda t, x, u, params: x * ((x > 1) + (x < -1)), 20)).is_complete


@pytest.mark.parametrize(
    "formula",
    [
        lambda t, x, u: (x[0] > 1) + (x[0] < -1),
        lambda t, x, u: np.sum(x[:2] > 0) + (x > 0).sum() + sum(x > 1) + np.cumsum(x > 0)[2],
        lambda t, x, u: 1.0 * (x[0] > 0) + (x[1] > 0),
    ],
)
def test_truths_that_are_counted_or_exclude_each_other(formula):
    assert assert_matches(first_rate(formula)).is_complete


@pytest.mark.parametrize(
    "formula",
    [
        lambda t, x, u: (x[0] > 1) + (x[1] > 1),
        lambda t, x, u: (x[0] > 1) * (x[2] > 1) + (x[1] > 1),
        lambda t, x, u: ((x > 1) + (x > 1.5))[0],
    ],
)
def test_the_sum_of_two_truths_is_left_to_plain_calls(formula):
    trace = traced(first_rate(formula))
    assert not trace.is_complete and np.isnan(trace(np.zeros(1), np.full(4, 2.0), np.zeros(1))).all()


def test_logistic_functions_keep_their_digits_in_the_tails():
    def update(t, x, u, params):
        return [
            scipy.special.expit(x[0]),
            np.logaddexp(x[1], 0),
            np.logaddexp(0, x[2]),
            np.logaddexp(x[3], 2 * x[3] + 1),
        ]

    plant, x = system(update), np.tile([-700, -45, -29, -3, 0, 3, 29, 45, 800.0], (4, 1))
    trace, t = traced(plant), np.zeros((1, 9))
    np.testing.assert_allclose(trace(t, x, t), update(0, x, 0, {}), rtol=1e-13)
    assert np.isfinite(trace.jacobian(t, x, t, of=1)).all()


def test_erfc_keeps_its_digits_in_the_tail():
    x, t = np.array([[-3, 0, 3, 6, 12, 25.0]]), np.zeros((1, 6))
    trace = traced(system(lambda t, x, u, params: [math.erfc(x[0])], 1))
    np.testing.assert_allclose(trace(t, x, t), scipy.special.erfc(x), rtol=1e-13)


def test_nothing_is_left_in_the_users_objects():
    log, last = [], {"x": 1.0}

    def update(t, x, u, params):
        log.append(x[0])
        last["x"] = x[1] if x[0] > 0 else x[2]
        return x

    traced(system(update))
    assert (log, last) == ([], {"x": 1.0})
