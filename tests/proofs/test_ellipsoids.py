"""Forms on ellipsoids hold the true values, and steps hold the true runs, which are worked out to 40 digits."""

import operator

import control as ct
import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pqr_control as pc
from pqr_control._controllers.controller import design_of, loop_of
from pqr_control._expression import graph
from pqr_control._expression.elementwise import ELEMENTWISE
from pqr_control._expression.evaluation import Arithmetic, evaluate
from pqr_control._expression.function import Function
from pqr_control._expression.routine import Routine
from pqr_control._laws.refined import Gate, RefinedLaw, Weights
from pqr_control._proofs import elementary, flow
from pqr_control._proofs.affine_forms import AffineForm
from pqr_control._proofs.ellipsoids import Ellipsoids
from pqr_control._proofs.equations import Equations
from pqr_control._proofs.flowpipes import ReachabilityProblem
from pqr_control._proofs.loop_enclosure import LoopEnclosure
from pqr_control._proofs.on_ellipsoids import AffineFormula
from pqr_control._proofs.paving import Coverage, Paving
from pqr_control._proofs.polynomials import Boxes
from pqr_control._proofs.rewriting import for_ellipsoids
from pqr_control._proofs.scope import provable_plant
from pqr_control._proofs.second_order_forms import UnitBall
from pqr_control._simulation.scenario import Scenario

precise = np.frompyfunc(mpmath.mpf, 1, 1)


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(40), np.errstate(all="ignore"):
        yield


class Precise(Arithmetic):
    OPERATIONS = {  # noqa: RUF012
        **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv},
        **{"negative": operator.neg, "abs": abs, "minimum": min, "maximum": max, "sinc": mpmath.sincpi},
        **{"less": operator.lt, "less_equal": operator.le, "equal": operator.eq, "is_finite": mpmath.isfinite},
        "where": lambda condition, a, b: a if condition else b,
        "cbrt": lambda a: mpmath.sign(a) * mpmath.cbrt(abs(a)),
    }

    def constant(self, value):
        return mpmath.mpf(value)

    def apply(self, name, *operands):
        return mpmath.mpf(1) * (self.OPERATIONS.get(name) or getattr(mpmath, name.replace("arc", "a")))(*operands)


def random_sets(rng, centres, radii):
    """Slanted ellipsoids, some of them thin, and the matrices that take the unit ball to each."""
    n, count = centres.shape
    factors = rng.standard_normal((n, n, count)) * 10 ** rng.uniform(-2, 0, (1, n, count)) * radii
    shapes = np.einsum("ikb,jkb->ijb", factors, factors) * (1 + 1e-13 * np.eye(n)[:, :, None])
    return Ellipsoids(centres, shapes), factors


def worst_misses(function, sets, factors, is_second_order, points=8):
    """For each set, the largest distance of the true value from the form, as a share of the form's error."""
    rng, formula, forms = np.random.default_rng(1), AffineFormula(for_ellipsoids(function)), AffineForm.of_states(sets)
    if is_second_order:
        ball = UnitBall(sets)
        form = ball.flattened(formula(ball.states())[0], forms[0])
    else:
        [form] = formula(forms)
    misses = []
    for k in np.flatnonzero(np.isfinite(form.error)):
        directions = rng.standard_normal((points, len(factors)))
        directions *= (
            np.append(0, np.full(points - 1, 1 - 1e-15))[:, None] / np.linalg.norm(directions, axis=1)[:, None]
        )
        offsets = precise(directions) @ precise(factors[:, :, k]).T
        truths = [evaluate(function, Precise(), list(precise(sets.centres[:, k]) + d))[0] for d in offsets]
        misses.append(float(np.abs(truths - (form.value[k] + offsets @ form.slopes[:, k])).max() / form.error[k]))
    return np.array(misses)


@pytest.mark.parametrize("is_second_order", [False, True])
@pytest.mark.parametrize("name", ELEMENTWISE)
def test_every_operation(name, is_second_order):
    """Some sets are so small that only rounding is left, and some cross a kink or the edge of the domain."""

    def formula(x):
        a, b = x[0] + 0.2 * x[0] * x[1], x[1] - 0.1 * x[0] * x[0] * x[0]
        return graph.apply(name, *([a < b, a, b] if name == "where" else [a, b][: ELEMENTWISE[name].noperands]))

    rng, radii = np.random.default_rng(0), np.geomspace(2, 1e-3, 60)
    radii[::6] = 1e-10
    misses = worst_misses(
        Function.of(formula, 2), *random_sets(rng, rng.uniform(-2, 2, (2, 60)), radii), is_second_order
    )
    assert len(misses) > 8 and misses.max() <= 1


def test_tanh_from_its_table():
    points = np.append(np.random.default_rng(0).uniform(-22, 22, 500), [0, 1e-30, 1 / 1024, -1 / 1024, 1e300])
    assert np.abs(elementary.near_tanh(points) - np.frompyfunc(mpmath.tanh, 1, 1)(precise(points))).max() < 1e-13


def swing(t, x, u, params):
    return [x[1], 2 * np.sin(x[0]) - 0.1 * x[1] * abs(x[1]) + u[0] * np.cos(x[0])]


PENDULUM = ct.nlsys(lambda t, x, u, params: [x[1], 2 * np.sin(x[0]) + u[0] * np.cos(x[0])], states=2, inputs=1)


def laws():
    rng, series = np.random.default_rng(0), pc.pqr(PENDULUM, 1, 1, degree=5)
    guarded = design_of(pc.guard(series)).core
    weights = Weights(rng.standard_normal((6, 4)), rng.standard_normal((6, 7)), rng.standard_normal((1, 10)))
    refined = RefinedLaw(guarded, series.K, 5, (Gate(np.array([3.0, 2]), np.array([0.4, 0.3]), 2), weights))
    return {"series": design_of(series).core, "guarded": guarded, "refined": refined}


@pytest.mark.parametrize(
    ("law", "is_second_order"),
    [("series", False), ("series", True), ("guarded", False), ("guarded", True), ("refined", True)],
)
def test_laws(law, is_second_order):
    rng = np.random.default_rng(0)
    sets = random_sets(rng, rng.uniform(-1.5, 1.5, (2, 60)), np.geomspace(0.3, 1e-5, 60))
    misses = worst_misses(Function.of(laws()[law].express, 2), *sets, is_second_order)
    assert len(misses) > 45 and 0.3 < misses.max() <= 1


def test_a_network_alone():
    rng = np.random.default_rng(0)
    weights = Weights(rng.standard_normal((3, 3)), rng.standard_normal((2, 4)), rng.standard_normal((1, 5)))
    function = Function.of(lambda x: weights.express(x + 0.3 * abs(x)), 2)
    misses = worst_misses(function, *random_sets(rng, rng.uniform(-1, 1, (2, 150)), np.geomspace(2, 1e-4, 150)), True)
    assert len(misses) == 150 and 0.5 < misses.max() <= 1


def test_an_iteration_whose_number_of_passes_is_in_doubt():
    def one_pass(point):
        grown = point[2] * graph.lookup(np.array([1.5, 1.2, 1.7, 1.1]), point[1]) + point[3]
        return graph.concatenate([grown > 2, point[1] + 1, grown])

    routine, rng = Routine(Function.of(one_pass, 4), 9, stops_early=True), np.random.default_rng(0)
    function = Function.of(lambda x: graph.call(routine, graph.concatenate([0, 0, x]))[2], 2)
    misses = worst_misses(function, *random_sets(rng, rng.uniform(0, 1, (2, 80)), np.geomspace(0.5, 1e-3, 80)), False)
    assert len(misses) == 80 and misses.max() <= 1


def loop_for(ctrl, **options):
    loop = loop_of(ctrl, Scenario(**options)).as_written()
    return loop.with_plant(provable_plant(loop.plant))


def carried(loop, centre, half_width, steps, length, keeps_time):
    """The ellipsoid that holds a cell after so many steps, and the time that has passed."""
    enclosure, sets = (
        LoopEnclosure(loop),
        Ellipsoids.around_boxes(np.array(centre)[:, None], np.array(half_width)[:, None]),
    )
    n, elapsed = len(centre), mpmath.mpf(0)
    prediction = flow.Prediction(np.zeros((n, 1)), np.zeros((n, n, 1)), np.zeros((n, 1)))
    for _ in range(steps):
        step = flow.step(enclosure.rate, sets, prediction, np.array([length]), np.eye(n), keeps_time)
        sets, prediction, elapsed = (
            step.ends,
            step.prediction,
            elapsed + mpmath.mpf(step.lengths[0]) * enclosure.time_unit,
        )
    return sets, elapsed


def gauge(sets, points):
    """The distance of each column from the first ellipsoid's centre, on a scale that is 1 at its surface."""
    offsets = (points - sets.centres[:, :1]).astype(float)
    return np.sqrt((offsets * np.linalg.solve(sets.shapes[:, :, 0], offsets)).sum(axis=0))


CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])


@pytest.mark.parametrize(("half_width", "length"), [(1e-2, 0.05), (1e-5, 0.01), (1e-13, 0.1)])
def test_a_smooth_run(half_width, length):
    """From the smallest cell, the ellipsoid is all truncation and rounding."""
    ctrl = pc.pqr(PENDULUM, 1, 1, degree=1)
    sets, elapsed = carried(loop_for(ctrl), [0.5, 0.3], [half_width] * 2, 30, length, keeps_time=True)

    def rate(t, x):
        return [x[1], 2 * mpmath.sin(x[0]) - (precise(ctrl.K[0]) @ x) * mpmath.cos(x[0])]

    with mpmath.workdps(22):
        ends = [mpmath.odefun(rate, 0, list(precise([0.5, 0.3]) + half_width * each))(elapsed) for each in CORNERS[:2]]
    gauges = gauge(sets, np.array(ends).T)
    assert elapsed > 0.1 and gauges.max() <= 1 and (gauges.max() > 0.3 or half_width < 1e-3)
    assert sets.extents.max() < 3 * half_width + 1e-2


@pytest.mark.parametrize("rate", [1e-6, 1, 1e6])
def test_a_linear_run_shows_the_error_of_the_series_alone(rate):
    A = rate * np.array([[-0.1, 1e4], [-1e-4, -0.1]])
    ctrl = pc.pqr(A, [0, 1e-9 * rate], np.diag([1, 1e8]), 1, degree=1)
    sets, elapsed = carried(loop_for(ctrl), [1.0, 0], [1e-14, 1e-18], 12, 0.5, keeps_time=True)
    closed = mpmath.matrix((precise(A) - precise(np.array([[0], [1e-9 * rate]])) @ precise(ctrl.K)).tolist())
    assert elapsed * rate > 1 and gauge(sets, np.array(mpmath.expm(closed * elapsed).tolist())[:, :1]) <= 1
    assert (sets.extents[:, 0] < [1e-2, 1e-6]).all()


def test_a_run_that_slides_along_a_jump():
    """Dry friction stops the second state at 1, where it sticks."""
    plant = ct.nlsys(lambda t, x, u, params: [u[0], -np.sign(x[1] - 1)], states=2, inputs=1)
    loop = loop_of(pc.pqr(np.diag([0, -1]), [1, 0], 1, 1, degree=1), Scenario(plant)).as_written()
    sets, elapsed = carried(loop.with_plant(provable_plant(loop.plant)), [1, 1.1], [1e-3] * 2, 40, 0.005, True)
    assert elapsed > 0.11 and gauge(sets, np.array([[mpmath.exp(-elapsed)], [1]])) <= 1


def test_runs_that_are_brought_abreast_across_a_limit():
    """Each run passes through the ellipsoid, at a time of its own."""
    plant = ct.nlsys(swing, states=2, inputs=1)
    ctrl = pc.limit(pc.pqr(PENDULUM, 1, 1, degree=1), -1, 1)
    loop, centre = loop_for(ctrl, plant=plant), np.array([-1.2, 2.0])
    sets, elapsed = carried(loop, centre, [2e-3] * 2, 120, 0.02, keeps_time=False)
    in_time, _ = carried(loop, centre, [2e-3] * 2, 120, 0.02, keeps_time=True)
    nearest = []
    for corner in CORNERS:
        options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True, "method": "DOP853"}
        run = solve_ivp(
            lambda t, x: swing(t, x, ctrl(x), {}), [0, 2 * float(elapsed)], centre + 2e-3 * corner, **options
        )
        nearest.append(gauge(sets, run.sol(float(elapsed) * np.linspace(0.7, 1.1, 200001))).min())
    assert 0.2 < max(nearest) <= 1
    assert np.linalg.det(sets.shapes[:, :, 0]) < np.linalg.det(in_time.shapes[:, :, 0])


def held_run(ctrl, x, hold, times):
    u = -(precise(ctrl.K[0]) @ x)
    with mpmath.workdps(22):
        run = mpmath.odefun(lambda t, y: [y[1], 2 * mpmath.sin(y[0]) + u * mpmath.cos(y[0])], 0, list(x))
        return np.array([run(mpmath.mpf(hold) * time) for time in times])


def test_a_sampled_run():
    ctrl = pc.pqr(PENDULUM, 1, 1, degree=1)
    problem = ReachabilityProblem.of(loop_for(ctrl, sample_time=0.3), 1e-9, np.ones(2), None)
    pipes = problem.from_cells(np.zeros(1, int), np.array([[0.5], [0.25]]), np.full((2, 1), 2.0**-9), np.array([1000]))
    states = precise(np.array([0.5, 0.25]) + 2.0**-9 * CORNERS)
    for _ in range(2):
        pipes = problem.advance(pipes, None, 1, np.inf).active
        while pipes.until_sample[0]:
            pipes = problem.advance(pipes, None, 1, np.inf).active
        states = np.array([held_run(ctrl, x, 0.3, [1])[0] for x in states])
        assert 0.3 < gauge(pipes.sets.leading(2), states.T).max() <= 1


@pytest.mark.parametrize("hold", [0.01, 0.4])
def test_one_sample_on_boxes(hold):
    ctrl, rng = pc.pqr(PENDULUM, 1, 1, degree=1), np.random.default_rng(0)
    equations = Equations(loop_for(ctrl, sample_time=hold), np.array([[-np.inf, -np.inf], [np.inf, 5]]))
    centres, half_widths = rng.uniform(-0.7, 0.7, (2, 6)), np.tile(np.geomspace(0.05, 1e-12, 6), (2, 1))
    boxes = Boxes(centres, half_widths, 2, 3)
    steps, [margin] = [model.bounds for model in equations.dynamics(boxes)], equations.margins(boxes)
    for k in range(6):
        x = precise(equations.to_x) @ (precise(centres[:, k]) + precise(half_widths[:, k]) * CORNERS[k % 4])
        run = held_run(ctrl, x, hold, [0, 0.3, 0.7, 1])
        assert all(step.low[k] <= change <= step.high[k] for step, change in zip(steps, run[-1] - x))
        assert (margin.bounds.low[k] <= 5 - run[:, 1]).all()
    assert max(step.radius[-1] for step in steps) < 3 * hold**3  # The slack at a point is of the third order.


@pytest.mark.parametrize("n", [1, 2, 3])
def test_boxes_are_held_only_by_proved_cells(n):
    rng, paving, coverage = np.random.default_rng(0), Paving(n), Coverage(n)
    cells = np.zeros(1, int)
    for depth in range(12 * n):
        is_proved = rng.random(len(cells)) < (0.45 if depth > 2 else 0)
        paving.is_proved[cells[is_proved]] = True
        coverage.add(paving.centres[:, cells[is_proved]], paving.halvings[:, cells[is_proved]])
        left = cells[~is_proved][:2000]
        cells = paving.halve(left, (depth + (rng.random(len(left)) < 0.3)) % n)
    # These cells are the holes, and some are far smaller than a voxel.
    holes, proved = paving.centres[:, cells], coverage.snapshot()
    assert len(cells) and not paving.contains(holes).any()
    assert not proved.hold(holes - 0.05 * rng.random(holes.shape), holes + 0.05 * rng.random(holes.shape)).any()
    low = rng.uniform(-1.1, 1.1, (n, 3000))
    is_held = proved.hold(low, low + 0.02)
    assert is_held.mean() > 0.3 and paving.contains(low[:, is_held] + 0.02 * rng.random((n, is_held.sum()))).all()
    assert paving.contains(rng.uniform(-1, 1, (n, 20000))).mean() == pytest.approx(paving.proved_share, abs=0.01)
