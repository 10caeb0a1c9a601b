"""CasADi functions as plants, against CasADi's own evaluation and against twins that are written in NumPy."""

import pickle

import control as ct
import numpy as np
import pytest
from compiled import Compiled

from pqr_control import basin, certify, closed_loop_response, from_casadi, load, output_feedback, pqr, save, to_c
from pqr_control._problem.casadi_system import casadi_system
from pqr_control._problem.system_update import SystemUpdate
from pqr_control._tracing.user_code import VectorFunction

ca = pytest.importorskip("casadi")

POINTS = np.random.default_rng(0).uniform(-3, 3, (4, 60))
GRID, OTHER_GRID = np.array([-2, -1.3, -0.2, 0.7, 1.1, 2.5]), np.array([-2.5, -1, 0.3, 0.9, 2])
VALUES = np.random.default_rng(1).standard_normal(60)


def traced_values(system):
    """The formula's values at `POINTS`. No plain call can stand in for it here."""
    trace = SystemUpdate(system, None).trace((np.zeros(1), np.full(3, 0.1), np.full(1, 0.2)))
    assert trace.is_complete
    return trace(np.zeros((1, POINTS.shape[1])), POINTS[:3], POINTS[3:])


def inner(kind, formula):
    z = kind.sym("z", 3)
    return ca.Function("inner", [z], [formula(z)])


def mass(x):
    return ca.blockcat([[4 + ca.cos(x[0]), x[1] / 3, 0], [0.5, 5, ca.sin(x[2])], [x[0] / 4, 0, 6]])


def with_gaps(x, u):
    result = type(x)(3, 1)
    result[2] = x[0] * u
    return result


def second_output(x, u):
    z, w = ca.MX.sym("z", 3), ca.MX.sym("w", 2)
    return ca.Function("two", [z, w], [ca.sumsqr(z), z * w[0] + w[1]])(x, ca.vertcat(u, 2))[1]


EITHER = {
    "trigonometry": lambda x, u: (
        ca.sin(x) * ca.cos(u) + ca.tan(x / 3) + ca.atan2(x, u) + ca.asin(x / 4) * ca.acos(u / 4)
    ),
    "hyperbolic": lambda x, u: ca.sinh(x) + ca.cosh(u) * ca.tanh(x) + ca.asinh(x) + ca.acosh(4 + x) + ca.atanh(x / 4),
    "powers": lambda x, u: x**2 + x**5 + (4 + x) ** u + 2**x + 1 / (4 + x) + ca.sqrt(3 + x) + (3 + x) ** 1.5 + 2 * x,
    "logarithms": lambda x, u: ca.log(4 + x) + ca.log10(4 + u) + ca.log1p(x / 4) + ca.expm1(x) + ca.erf(x) * ca.exp(u),
    "steps": lambda x, u: ca.floor(x) + ca.ceil(x * u) + ca.sign(x) + ca.fmod(x, 0.7) + ca.remainder(x, 0.9),
    "sizes": lambda x, u: ca.fabs(x) + ca.copysign(x, u) + ca.hypot(x, u) + ca.norm_2(x) + ca.norm_1(x) + ca.mmax(x),
    "logic": lambda x, u: ca.logic_and(x > 0, u <= 1) + 2 * ca.logic_or(x >= 1, u < 0) + 4 * ca.logic_not(x > u),
    "if_else": lambda x, u: ca.if_else(x > u, ca.sqrt(x - u), ca.if_else(ca.logic_and(x < 0, u > 0), -x, x * u)),
    "saturation": lambda x, u: ca.fmin(ca.fmax(x, -1), u),
    "fmax drops a NaN": lambda x, u: ca.fmax(ca.sqrt(x), u) + ca.fmin(u, ca.log(x)),
    "products": lambda x, u: mass(x).T @ mass(x) @ x + ca.cross(x, x * x) + ca.dot(x, x) + ca.bilin(mass(x), x, x),
    "solve": lambda x, u: ca.solve(mass(x), x * u),
    "solve for a matrix": lambda x, u: ca.solve(mass(x), ca.horzcat(x, x * u)) @ ca.DM([1, 3]),
    "triangular solve": lambda x, u: ca.solve(ca.tril(mass(x)), x),
    "constant solve": lambda x, u: ca.solve(ca.DM([[2, 1, 0], [0, 3, 1], [1, 0, 4]]), ca.horzcat(x, x * u))[:, 1],
    "inverse": lambda x, u: ca.inv(mass(x)) @ x,
    "Jacobian of a solve": lambda x, u: ca.gradient(ca.sum1(ca.solve(mass(x), x)), x),
    "sparse output": with_gaps,
    "sparse operands": lambda x, u: ca.cos(with_gaps(x, u)) + with_gaps(x, u) * x + ca.diag(x) @ with_gaps(x, u),
    "row": lambda x, u: (x * u).T,
    "constant rows": lambda x, u: ca.vertcat(1.5, 0, u),
    "nested": lambda x, u: inner(type(x), lambda z: inner(ca.SX, ca.sin)(z) * z[0])(x * u),
    "map": lambda x, u: inner(ca.SX, ca.cos).map(2)(ca.horzcat(x, x * u)) @ ca.DM([1, -2]),
    "mapaccum": lambda x, u: inner(ca.SX, ca.cos).mapaccum(3)(x)[:, 2],
    "table": lambda x, u: x * ca.interpolant("t", "linear", [GRID], VALUES[:6])(u),
    "table of vectors": lambda x, u: ca.interpolant("t", "linear", [GRID], VALUES[:18])(u),
    "table on a plane": lambda x, u: ca.vertcat(ca.interpolant("t", "linear", [GRID, OTHER_GRID], VALUES)(x[:2]), u),
    "table with given values": lambda x, u: x * ca.interpolant("t", "linear", [GRID], 1)(u, VALUES[:6]),
    "spline": lambda x, u: ca.interpolant("t", "bspline", [GRID], VALUES[:18])(u),
    "spline on a plane": lambda x, u: ca.vertcat(ca.interpolant("t", "bspline", [GRID, OTHER_GRID], VALUES)(x[:2]), u),
}
ONLY_MX = {
    "short-circuit if_else": lambda x, u: ca.if_else(u > 0, ca.solve(mass(x), x), with_gaps(x, u), True),
    "conditional": lambda x, u: ca.conditional(u, [x, 2 * x], ca.sin(x), True),
    "solve by LU": lambda x, u: ca.solve(mass(x), x, "lapacklu"),
    "unused output": second_output,
    "split": lambda x, u: ca.vertcat(*ca.vertsplit(x * u)[::-2], u),
    "mapsum": lambda x, u: inner(ca.SX, ca.cos).mapsum([ca.horzcat(x, x * u)])[0],
    "logsumexp": lambda x, u: x * ca.logsumexp(20 * x),
    "slope of a spline": lambda x, u: ca.jacobian(ca.interpolant("t", "bspline", [GRID], VALUES[:18])(u), u),
    "table at several points": lambda x, u: ca.interpolant("t", "linear", [GRID], VALUES[:6])(x.T),
}


@pytest.mark.parametrize(("kind", "name"), [*(("SX", n) for n in EITHER), *(("MX", n) for n in EITHER | ONLY_MX)])
def test_the_formula_agrees_with_casadi(kind, name):
    x, u = getattr(ca, kind).sym("x", 3), getattr(ca, kind).sym("u")
    f = ca.Function("f", [x, u], [(EITHER | ONLY_MX)[name](x, u)])
    expected = np.column_stack([f(point[:3], point[3]).full().ravel() for point in POINTS.T])
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(traced_values(casadi_system(f, None)), expected, rtol=1e-11, atol=1e-12)


def test_a_failed_assertion_is_outside_the_domain():
    x, u = ca.MX.sym("x", 3), ca.MX.sym("u")
    values = traced_values(casadi_system(ca.Function("f", [x, u], [x.attachAssert(u > 0, "no")]), None))
    np.testing.assert_array_equal(values, np.where(POINTS[3] > 0, POINTS[:3], np.nan))


def two_outputs():
    x, u, p = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("p")
    return ca.Function("f", [x, u, p], [ca.sin(x) * u + p, ca.sumsqr(x)], ["x", "u", "p"], ["ode", "cost"])


@pytest.mark.parametrize(
    "use",
    [
        lambda f, x, u: f(x, u, 2)[0],
        lambda f, x, u: f(x, u, ca.DM(2))[0].full().flatten(),
        lambda f, x, u: np.array(f(x.tolist(), u[0], 2)[0]).squeeze(),
        lambda f, x, u: np.asarray(f(x=x, u=u)["ode"], float).reshape(-1),
        lambda f, x, u: f.call([x.reshape(1, 3), u, 2])[0].toarray()[:, 0],
        lambda f, x, u: x * float(f(x, u, 0)[1]),
        lambda f, x, u: (x - 2 * f(x, u, x[0])[0] / 3).elements(),
        lambda f, x, u: [float(f(x, u, 1)[0][i]) for i in (2, 0, 1)],
        lambda f, x, u: f(ca.DM(x), ca.DM(u), ca.DM.ones(1))[0],
        lambda f, x, u: f(ca.vertcat(x[2], x[:1], 3), u, 1)[0].T + ca.horzcat(u, 1, x[0]),
        lambda f, x, u: x * isinstance(f(x, u, 1)[0], ca.DM),
        lambda f, x, u: x * float(f([1, 2, 3], 1, 1)[1]),
    ],
)
def test_a_call_inside_an_update_function_is_traced(use):
    f = two_outputs()
    system = ct.nlsys(lambda t, x, u, params: use(f, x, u), states=3, inputs=1)
    expected = np.column_stack([system.dynamics(0, point[:3], point[3:]) for point in POINTS.T])
    np.testing.assert_allclose(traced_values(system), expected, rtol=1e-13)


def test_a_long_graph_with_shared_parts_is_traced():
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    y = x
    for _ in range(600):
        y = y + 0.001 * ca.sin(y) * u
    f = ca.Function("f", [x, u], [y])
    np.testing.assert_allclose(traced_values(casadi_system(f, None)), f(POINTS[:3], POINTS[3:]), rtol=1e-11)


def test_parameters_may_be_traced_numbers():
    x, u, a, b = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("a"), ca.MX.sym("b", 2)
    f = ca.Function("f", [x, u, a, b], [a * ca.sin(x) + b[0] * u / b[1]], ["x", "u", "a", "b"], ["xdot"])
    update = casadi_system(f, {"a": 1, "b": [1, 1]}).updfcn
    code = VectorFunction(lambda p: update(0, np.array([0.3]), np.array([2.0]), {"a": p[0], "b": p[1:]}), 1)
    np.testing.assert_allclose(code.trace((np.ones(3),))(np.array([5.0, 3, 4])), 5 * np.sin(0.3) + 1.5)


# A cart with a pole, in millimetres and millinewtons, with a table for the motor and a branch for a buffer.
pytestmark = pytest.mark.filterwarnings("ignore:the equation of .* is made of pieces")  # The twin is told so too.
MOTOR = [-3e4, -1e4, 1e4, 3e4], [-2e4, -1e4, 1e4, 2e4]
PARAMS = {"m": 0.3, "length": 500.0}


def cart_function(kind):
    x = ca.vertcat(*(kind.sym(name) for name in ("place", "tilt", "speed", "spin")))
    command, m, length = kind.sym("command"), kind.sym("m"), kind.sym("length")
    force = ca.interpolant("motor", "linear", MOTOR[:1], MOTOR[1])(ca.fmin(ca.fmax(command, -3e4), 3e4))
    force -= ca.if_else(x[0] > 900, 50 * (x[0] - 900), 0)
    inertia = ca.blockcat([[1 + m, m * length * ca.cos(x[1])], [ca.cos(x[1]), length]])
    forces = ca.vertcat(force + m * length * x[3] ** 2 * ca.sin(x[1]), 9810 * ca.sin(x[1]))
    rate = ca.vertcat(x[2:], ca.solve(inertia, forces))
    return ca.Function("cart", [x, command, m, length], [rate], ["z", "v", "m", "length"], ["dz"])


def cart_update(t, x, u, params):
    m, length = params["m"], params["length"]
    force = np.interp(u[0], *MOTOR) - (50 * (x[0] - 900) if x[0] > 900 else 0)
    inertia = [[1 + m, m * length * np.cos(x[1])], [np.cos(x[1]), length]]
    forces = [force + m * length * x[3] ** 2 * np.sin(x[1]), 9810 * np.sin(x[1])]
    return [x[2], x[3], *np.linalg.solve(inertia, forces)]


CART = ct.nlsys(cart_update, states=4, inputs=1, params=PARAMS)
Q, R = np.diag([1e-6, 1, 1e-6, 1]), 1e-6


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_the_series_is_that_of_a_numpy_twin(kind):
    model = from_casadi(cart_function(getattr(ca, kind)), 0, degree=3, params=PARAMS)
    assert (model.state_labels, model.input_labels) == (["place", "tilt", "speed", "spin"], ["command"])
    states = POINTS * np.array([[100], [0.2], [100], [0.2]])
    for params in None, {"m": 0.6}:
        ours, twin = (pqr(each, Q, R, degree=5, params=params) for each in (model, CART))
        np.testing.assert_allclose(ours(states), twin(states), rtol=1e-10)
        np.testing.assert_allclose(ours.value(states), twin.value(states), rtol=1e-10)


@pytest.mark.slow
def test_an_observer_in_c_and_in_a_file_is_that_of_a_numpy_twin(tmp_path):
    plants, commands = (from_casadi(cart_function(ca.MX), 0, degree=3, params=PARAMS), CART), []
    readings = POINTS[:2, :20] * np.array([[10], [0.02]])
    for name, plant in zip(("ours", "twin"), plants):
        ctrl = output_feedback(pqr(plant, Q, R), [0, 1], np.diag([1e4, 0.01, 1e4, 0.01]), np.diag([100, 1e-4]))
        save(ctrl, tmp_path / "law.pqr")
        compiled = Compiled(to_c(load(tmp_path / "law.pqr"), name, sample_time=0.01), tmp_path, name)
        state = compiled.zero_state(name)
        for y in readings.T:
            state, _, u = compiled.call(f"{name}_step", state, y, [0])
            commands.append(u[0])
    assert np.ptp(commands) > 100
    np.testing.assert_allclose(commands[:20], commands[20:], rtol=1e-10)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_the_proved_level_is_that_of_a_numpy_twin(kind):
    x, u = getattr(ca, kind).sym("x", 2), getattr(ca, kind).sym("u")
    torque = ca.fmin(ca.fmax(u, -4), 4) - ca.if_else(x[1] > 1, x[1] - 1, 0)
    f = ca.Function("f", [x, u], [ca.vertcat(x[1], 9.81 * ca.sin(x[0]) + torque)])

    def update(t, x, u, params):
        return [x[1], 9.81 * np.sin(x[0]) + (np.clip(u[0], -4, 4) - (x[1] - 1 if x[1] > 1 else 0))]

    ours, twin = (certify(pqr(plant, 1, 1)).level for plant in (f, ct.nlsys(update, states=2, inputs=1)))
    assert twin > 0
    assert ours == pytest.approx(twin, rel=1e-10)


def test_a_plant_with_a_spline_passes_the_check_at_a_knot():
    x, u, grid = ca.MX.sym("x", 2), ca.MX.sym("u"), np.linspace(-4, 4, 21)
    curve = ca.interpolant("curve", "bspline", [grid], np.sin(grid))
    f = ca.Function("f", [x, u], [ca.vertcat(x[1], curve(x[0]) - curve(0) + u)])
    plant, origin = from_casadi(f, 0, degree=3).plant, (np.zeros(1), np.zeros(2), np.zeros(1))
    assert SystemUpdate(plant, None).trace(origin)(*origin)[1] == float(f([0, 0], 0)[1]) == 0


def test_a_runge_kutta_integrator_is_a_formula_once_simplified():
    x, u = ca.MX.sym("x", 3), ca.MX.sym("u")
    step = ca.integrator("step", "rk", {"x": x, "p": u, "ode": ca.sin(x) * u}, 0, 0.1, {"simplify": True})
    f = ca.Function("f", [x, u], [step(x0=x, p=u)["xf"]])
    np.testing.assert_allclose(traced_values(casadi_system(f, None, 0.1)), f(POINTS[:3], POINTS[3:]), rtol=1e-12)


def test_signals_are_found_by_name_in_discrete_time():
    x, u, p = ca.MX.sym("x", 1, 2), ca.MX.sym("u"), ca.MX.sym("p", 2, 2)
    outputs = [2 * x, x @ p + ca.horzcat(0, u)]
    f = ca.Function("f", [p, u, x], outputs, ["p", "u", "x"], ["y", "xnext"])
    model = from_casadi(f, 0, degree=1, dt=0.1, params={"p": ca.DM([[1, 2], [3, 4]])}, states=["a", "b"])
    np.testing.assert_array_equal(model.A, [[1, 3], [2, 4]])
    assert model.dt == 0.1 and model.plant.state_labels == ["a", "b"]


def test_a_design_keeps_its_plant_in_a_pickle():
    ctrl = pqr(cart_function(ca.MX), Q, R, params=PARAMS)
    costs = [closed_loop_response(each, 2, [0, 0.3, 0, 0]).cost for each in (pickle.loads(pickle.dumps(ctrl)), ctrl)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_a_rootfinder_is_called_and_named():
    x, u, z = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("z")
    root = ca.rootfinder("current", "newton", ca.Function("g", [z, x], [z + z**3 - x]), {"abstol": 1e-14})
    f = ca.Function("f", [x, u], [root(0, x) + u])
    with pytest.warns(UserWarning, match="called one point at a time.*rootfinder 'current' has no formula"):
        model = from_casadi(f, 0, degree=3)
    np.testing.assert_allclose([model.A.item(), model.kron(3).item()], [1, -1], rtol=1e-6)  # z = x − x³ + …
    with pytest.warns(UserWarning, match="rootfinder"):
        assert basin(pqr(model, 1, 1), 10, x0=[[-0.3, 0.3]]).converged.all()


def test_bad_functions_are_refused_with_the_cause():
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 2)
    with_p = ca.Function("f", [x, u, p], [x * p + u], ["x", "u", "p"], ["xdot"])
    for f, params, message in [
        (x + u, None, "must be a casadi.Function, not a SX"),
        (ca.Function("f", [x], [x]), None, "must take the state and the input"),
        (ca.Function("f", [x, u], [x[0]]), None, r"shape \(1, 1\).*each of the 2 states"),
        (ca.Function("f", [u, x], [x]), None, "first two inputs, or be named x and u"),
        (ca.Function("f", [ca.SX.sym("X", 2, 2), u], [u]), None, r"must be a vector, not of shape \(2, 2\)"),
        (ca.Function("f", [x, u], [x * p], {"allow_free": True}), None, "free symbols.*p_0"),
        (with_p, None, r"further inputs \['p'\]"),
        (with_p, {"p": [1, 2], "q": 1}, "'q', which is not the name of an input"),
        (with_p, {"p": [1, 2, 3, 4]}, r"params\['p'\] has the shape \(4,\)"),
        (with_p, {"p": "heavy"}, r"params\['p'\]"),
        (ca.Function("f", [x, u], [x + u + 1]), None, "not an equilibrium"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            from_casadi(f, 0, degree=2, params=params)
    with pytest.raises(ValueError, match="number of states"):
        from_casadi(with_p, 0, degree=2, params={"p": 1}, states=["a"])
