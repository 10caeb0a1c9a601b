"""Scheduled controllers, against a separate design for each value, and against their own C."""

import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
import sympy
from compiled import Compiled
from helpers import assert_close
from scipy import stats
from untraceable import opaque

import pqr_control as pc
from pqr_control._controllers.controller import design_of
from pqr_control._problem.plant_choice import own_plant
from pqr_control._synthesis.embedded import plant_formula

RANGES = {"mass": (0.2, 10.0), "length": (300.0, 700.0)}
Q, R, ANGLE = np.diag([20, 2e-4]), 0.02, 2.2


def arm(t, x, u, params):
    """The length is in mm, and the speed in degrees a second."""
    mass, length = params["mass"], params["length"] / 1000
    torque = u[0] - mass * 9.81 * length * np.sin(x[0]) - 0.003 * x[1]
    return [np.radians(x[1]), np.degrees(torque / (0.02 + mass * length**2))]


PLANT = ct.nlsys(arm, states=["angle", "speed"], inputs="torque", params={"mass": 1.0, "length": 500.0})


def holding(params, angle=ANGLE):
    values = PLANT.params | params
    return values["mass"] * 9.81 * values["length"] / 1000 * np.sin(angle)


def design(params=None, angle=ANGLE, weights=Q, **options):
    model = pc.from_nlsys(PLANT, [angle, 0], holding(params or {}, angle), degree=3, params=params)
    return pc.pqr(model, weights, R, degree=3, **options)


@cache
def scheduled(*names):
    return pc.schedule(design(), {name: RANGES[name] for name in names})


def random_values(names, count):
    low, high = np.log([RANGES[name] for name in names]).T
    return [dict(zip(names, row)) for row in np.exp(np.random.default_rng(3).uniform(low, high, (count, len(names))))]


STATES = np.array([[ANGLE], [0]]) + np.random.default_rng(0).uniform(-1, 1, (2, 10)) * [[0.8], [100]]


def given(values, *others):
    return np.vstack([STATES, np.outer([*others, *values.values()], np.ones(10))])


@pytest.mark.parametrize("names", [("mass",), ("mass", "length")])
def test_it_is_the_design_for_each_value(names):
    ctrl = scheduled(*names)
    assert ctrl.input_labels == ["angle", "speed", *names]
    for values in [*random_values(names, 5), {name: RANGES[name][1] for name in names}]:
        own, frozen = design(values), ctrl.at(values)
        feedback = own(STATES - own.xeq[:, None])
        assert np.abs(ctrl(given(values)) - own.ueq - feedback).max() < 1e-4 * np.abs(feedback).max()
        assert_close(frozen(STATES), ctrl(given(values)), 1e-12)
        np.testing.assert_allclose(frozen.K, own.K, rtol=2e-4)
        assert frozen.value([0.3, 20]) == pytest.approx(own.value([0.3, 20]), rel=1e-3)
        assert ctrl([ANGLE, 0, *values.values()]) == pytest.approx(holding(values), rel=1e-14)
        assert frozen.plant.params == pytest.approx(PLANT.params | values, rel=1e-14)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-11), ("single", 2e-5)])
def test_the_c_is_the_same_and_never_leaves_the_range(tmp_path, precision, tolerance):
    ctrl = scheduled("mass", "length")
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=0.002, precision=precision), tmp_path)
    for values in [*random_values(list(RANGES), 3), {"mass": 10, "length": 300}]:
        assert_close(compiled.run("law", given(values), 1), ctrl(given(values)), tolerance)
    state, commands = compiled.zero_state(), []
    for mass in 4, 11, np.nan, -1, 0.2:
        state, _, [u] = compiled.call("law_step", state, [2, 10, mass, 400], [0])
        commands.append(u)
    assert_close(commands, [*4 * [ctrl([2, 10, 4, 400])[0]], ctrl([2, 10, 0.2, 400])[0]], tolerance)
    assert_close(compiled.call("law", [2, 10, 50, 400], [0])[1], ctrl([2, 10, 10, 400]), tolerance)
    outside = np.array([11, 400], compiled.dtype)
    assert compiled.library.law_status(outside.ctypes.data_as(np.ctypeslib.ctypes.c_void_p)) == 4
    with pytest.raises(ValueError, match=r"mass = 11, length = 400 is outside .* mass from 0\.2 to 10"):
        ctrl([2, 10, 11, 400])


def scheduling(ctrl):
    return pc.schedule(ctrl, {"mass": RANGES["mass"]})


WRAPPERS = {
    "limit": lambda ctrl: pc.limit(ctrl.absolute(), -60, 60),
    "guard": pc.guard,
    "observer": lambda ctrl: pc.output_feedback(ctrl, ["angle"], np.diag([1e-4, 1e3]), 1e-6),
    "track": lambda ctrl: pc.track(ctrl, ["angle"]),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_wrappers_go_on_in_either_order_and_are_saved_and_exported(name, tmp_path):
    first, second = WRAPPERS[name](scheduled("mass")), scheduling(WRAPPERS[name](design()))
    options = {"params": {"mass": 6.0}, "sample_time": 0.004} | ({"r": 2.5} if name == "track" else {})
    pc.save(first, tmp_path / "arm.pqr")
    twins = first, second, pc.load(tmp_path / "arm.pqr"), pickle.loads(pickle.dumps(first))
    runs = [pc.closed_loop_response(each, 1.6, [1.9, 0], **options) for each in twins]
    assert [run.outcome for run in runs] == 4 * ["converged"]
    assert [run.cost for run in runs[1:]] == pytest.approx(3 * [runs[0].cost], rel=1e-8)
    own = pc.closed_loop_response(WRAPPERS[name](design({"mass": 6.0}).absolute()), 1.6, [1.9, 0], **options)
    assert runs[0].cost == pytest.approx(own.cost, rel=0.02 if name in ("guard", "observer") else 1e-4)

    # The C, in a loop of our own.
    compiled = Compiled(pc.to_c(first, "law", sample_time=0.004), tmp_path)
    state, x, others = compiled.zero_state(), np.array([1.9, 0]), [2.5, 6] if name == "track" else [6]
    for _ in range(50):
        state, _, u = compiled.call("law_step", state, [*x[: 1 if name == "observer" else 2], *others], [0])
        x = ct.input_output_response(
            PLANT, [0, 0.004], u[0], x, params={"mass": 6}, solve_ivp_kwargs={"rtol": 1e-10}
        ).states[:, -1]
    assert_close(x, pc.closed_loop_response(first, 0.2, [1.9, 0], **options).states[:2, -1], 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"sample_time": 0.02},
        {"rate_weight": 1e-4},
        {"angles": ["angle"]},
        {"integral_action": [[1, 0]], "weights": np.diag([20, 2e-4, 50])},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_options_of_the_design_are_kept(options):
    ours, own = scheduling(design(**options)).at({"mass": 3.3}), design({"mass": 3.3}, **options).absolute()
    points = np.vstack([STATES, np.full((own.nstates, 10), 0.01)])
    assert_close(ours(points), own(points), 1e-4)
    assert_close(ours.E, own.E, 1e-3)


def test_the_analyses_tell_it_the_plants_values():
    ctrl, values = scheduled("mass"), {"mass": 7.0}
    frozen, start = ctrl.at(values), [1.8, 30]
    assert pc.closed_loop_response(ctrl, 3, start, params=values).cost == pc.closed_loop_response(frozen, 3, start).cost
    assert pc.hjb_residual(ctrl, [2.21, 1], params=values) == pc.hjb_residual(frozen, [2.21, 1])
    assert pc.closed_loop_response(ctrl, 3, start).cost == pytest.approx(
        pc.closed_loop_response(design().absolute(), 3, start).cost, rel=1e-6
    )
    with pytest.raises(ValueError, match="outside the range"):
        pc.basin(ctrl, 3, box=0.1, params={"mass": stats.norm(9, 1)})


@pytest.mark.parametrize("name", ["limit", "observer"])
def test_it_is_told_each_value_that_is_drawn(name):
    ctrl, options = WRAPPERS[name](scheduled("mass")), {"sample_time": 0.005, "delay": 0.005}
    drawn = {"mass": stats.loguniform(0.2, 10), "length": stats.bernoulli(0.3, loc=500)}
    result = pc.basin(ctrl, 1.5, box=[0.3, 20], samples=5, params=drawn, **options)
    assert result.converged.any()
    for run, start in enumerate(result.starts.T):
        values = {name: row[run] for name, row in result.params.items()}
        alone = pc.closed_loop_response(ctrl, 1.5, start, params=values, **options)
        assert (alone.outcome, alone.cost) == (result.outcomes[run], pytest.approx(result.costs[run], rel=1e-5))


def test_closed_loop_moves_the_parameter_in_time():
    ctrl, times = scheduled("mass"), np.linspace(0, 1, 11)
    mass, loop = 1 + 8 * times, ctrl.closed_loop()
    assert loop.input_labels == ["mass", "d[0]"]
    moved = ct.nlsys(lambda t, x, u, p: arm(t, x, ctrl([*x, u[0]]), PLANT.params | {"mass": u[0]}), states=2, inputs=1)
    tight = {"solve_ivp_kwargs": {"rtol": 1e-8}}
    ours = ct.input_output_response(loop, times, [mass, 0 * times], [2, 0], **tight)
    assert_close(ours.states, ct.input_output_response(moved, times, mass, [2, 0], **tight).states, 1e-6)


def tank(t, x, u, params):
    return [u[0] - params["valve"] * np.sqrt(x[0]), params["valve"] * np.sqrt(x[0]) - 0.4 * np.sqrt(x[1])]


def tanks():
    plant = ct.nlsys(tank, states=["upper", "lower"], inputs="pump", params={"valve": 0.4})
    return pc.pqr(pc.from_nlsys(plant, [1, 1], 0.4, degree=2), 1, 1, degree=2)


def test_the_operating_point_moves_so_that_the_outputs_stay_put():
    ctrl = pc.schedule(tanks(), {"valve": (0.1, 0.9)}, outputs=["lower"])
    assert_close(ctrl.at({"valve": 0.2}).xeq, [4, 1], 1e-13)
    result = pc.basin(ctrl, 400, box=0.1, samples=20, params={"valve": stats.uniform(0.1, 0.8)})
    assert result.converged.all() and np.abs(result.starts[0] - (0.4 / result.params["valve"]) ** 2).max() <= 0.1
    with pytest.raises(ValueError, match=r"no input holds all of the states .* outputs="):
        pc.schedule(tanks(), {"valve": (0.1, 0.9)})


def test_a_range_that_leaves_out_the_designs_own_value():
    ctrl = pc.schedule(pc.limit(pc.guard(design()).absolute(), -70, 70), {"mass": (2, 12)})
    assert ctrl.ueq == pytest.approx(holding({"mass": 2})) and ctrl.limits.ravel().tolist() == [-70, 70]
    np.testing.assert_allclose(ctrl.at({"mass": 5}).K, design({"mass": 5}).K, rtol=2e-4)


def scalar(update, value, x=0, u=0):
    plant = ct.nlsys(
        lambda t, x, u, params: update(x, u, params["p"]), states=len(np.ravel(x)), inputs=1, params={"p": value}
    )
    return pc.pqr(pc.from_nlsys(plant, x, u, degree=2), 1, 1, degree=2)


def test_a_polynomial_from_sympy_keeps_its_parameters():
    x, u, a = sympy.symbols("x u a")
    ctrl = pc.pqr(pc.from_sympy([a * x + u], [x], [u], params={a: 1}), 1, 1, degree=1)
    gain = 3 + np.sqrt(10)
    assert pc.schedule(ctrl, {"a": (0, 4)})([1, 3])[0] == pytest.approx(-gain, rel=2e-5)
    result = pc.basin(ctrl, 40, x0=[1], samples=4, params={"a": stats.uniform(0, 2)})
    assert result.costs == pytest.approx((1 + ctrl.K[0, 0] ** 2) / (2 * (ctrl.K[0, 0] - result.params["a"])), rel=1e-4)


def test_a_parameter_in_a_mass_matrix_from_sympy_goes_into_c(tmp_path):
    x, u, m = sympy.symbols("x u m")
    model = pc.from_sympy([sympy.sin(x) + u], [x], [u], degree=1, mass=sympy.Matrix([[m]]), params={m: 1})
    ctrl = pc.schedule(pc.pqr(model, 1, 1, degree=1, integral_action=[[1]]), {"m": (0.5, 4)})
    gain = ct.lqr([[1 / 3, 0], [1, 0]], [[1 / 3], [0]], np.eye(2), 1)[0]
    compiled = Compiled(pc.to_c(ctrl, "law"), tmp_path)
    assert compiled.call("law", [1, 3, 2], [0])[1] == pytest.approx(-gain @ [1, 2], rel=1e-4)


def test_an_output_that_depends_on_the_parameter_cannot_be_held():
    plant = ct.nlsys(
        lambda t, x, u, params: u - params["load"] * x,
        lambda t, x, u, params: [params["load"] * x[0], 2 * x[0]],
        states=1,
        inputs=1,
        outputs=["current", "doubled"],
        params={"load": 3.0},
    )
    ctrl, ranges = pc.pqr(pc.from_nlsys(plant, 1, 3, degree=1), 1, 1, degree=1), {"load": (1, 5)}
    for call in (
        lambda output: pc.schedule(ctrl, ranges, outputs=[output]),
        lambda output: pc.track(pc.schedule(ctrl, ranges), [output]),
        lambda output: pc.schedule(pc.track(ctrl, [output]), ranges),
    ):
        with pytest.raises(ValueError, match=r"output 'current'.* depends on a parameter of the schedule"):
            call("current")
        assert call("doubled").at({"load": 5}).ueq == pytest.approx(5)


def test_a_fold_is_found():
    """x² = p, with the other state held."""
    ctrl = scalar(lambda x, u, p: [p - x[0] ** 2 + x[1], u[0]], 1.0, [1, 0])
    with pytest.raises(ValueError, match="equilibrium ends at p = ") as caught:
        pc.schedule(ctrl, {"p": (-0.7, 2)}, outputs=[1])
    assert abs(float(str(caught.value).split()[6].rstrip(","))) < 1e-3


@pytest.mark.parametrize("ends", [(-1, 1), (-0.37, 1)])
def test_the_place_where_it_cannot_be_stabilized_is_found(ends):
    """It may be a node of the grid, or lie between all of them."""
    with pytest.raises(ValueError, match="stabilizable") as caught:
        pc.schedule(scalar(lambda x, u, p: x + p * u, 1.0), {"p": ends})
    assert abs(float(str(caught.value).split("p = ")[1].split(",")[0])) < 1e-3


def test_a_narrow_dip_between_the_nodes_is_followed():
    effect = lambda p: 1 - 0.2 * np.exp(-(((p - 137) / 3) ** 2))  # noqa: E731
    ctrl = pc.schedule(scalar(lambda x, u, p: x + effect(p) * u, 200.0), {"p": (100, 300)})
    values = np.linspace(100, 300, 201)
    gains = (1 + np.hypot(1, effect(values))) / effect(values)
    assert -ctrl(np.vstack([np.ones(201), values]))[0] == pytest.approx(gains, rel=1e-4)


def test_a_table_in_the_parameter():
    update = lambda x, u, p: np.interp(p, [0, 0.37, 1], [-1, 0.2, 0.4]) * x + u  # noqa: E731
    with pytest.warns(UserWarning, match=r"near p = 0\.3[67].* off by 0\.2"):
        ctrl = pc.schedule(scalar(update, 0.5), {"p": (0, 1)})
    for p in 0.1, 0.39, 0.9:
        a = np.interp(p, [0, 0.37, 1], [-1, 0.2, 0.4])
        assert ctrl.at({"p": p}).K.item() == pytest.approx(a + np.hypot(a, 1), rel=1e-3)


def test_an_error_of_interpolation_leaves_no_offset_and_costs_only_its_square():
    """The kink is as sharp as a schedule takes. For ẋ = ax + u + p, a gain k costs (1 + k²)/(2(k − a))."""

    def slope(p):
        return np.interp(p, [0, 0.37, 1], [-7, 0.2, 0.4])

    with pytest.warns(UserWarning, match=r"off by 1\.\d+%"):
        ctrl = pc.schedule(scalar(lambda x, u, p: slope(p) * x + u + p - 0.5, 0.5), {"p": (0, 1)})
    values = np.append(np.linspace(0, 1, 501), 0.37)
    at_rest, displaced = (ctrl(np.vstack([np.full(502, x), values]))[0] for x in (0.0, 1.0))
    assert at_rest == pytest.approx(0.5 - values, abs=1e-9)
    a, gain = slope(values), at_rest - displaced
    assert (1 + gain**2) / (2 * (gain - a)) == pytest.approx(a + np.hypot(a, 1), rel=4e-4)


def test_a_parameter_with_no_trace_still_works():
    ctrl = scalar(lambda x, u, p: float(str(p)) * x + u - p, 0.0)
    with pytest.warns(UserWarning, match="'p' cannot be traced as a variable"):
        ctrl = pc.schedule(ctrl, {"p": (-1, 1)})
    assert ctrl([0.1, 0.7]).item() == pytest.approx(0.7 - 0.1 * (0.7 + np.hypot(0.7, 1)), rel=1e-4)
    with pytest.raises(ValueError, match="could not be traced"):
        pc.to_c(ctrl, "law")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.schedule(design(), {"mas": (1, 2)}), "Did you mean 'mass'"),
        (lambda: pc.schedule(design(), {"mass": (2, 1)}), "low below high"),
        (lambda: pc.schedule(design(), {"mass": 2}), "must be a pair"),
        (lambda: pc.schedule(design(), ["mass"]), "must be a dict"),
        (lambda: pc.schedule(design(), dict.fromkeys("abcd", (1, 2))), "at most 3"),
        (lambda: pc.schedule(pc.pqr(0, 1, 1, 1), {"mass": (1, 2)}), "has none"),
        (lambda: pc.schedule(scalar(lambda x, u, p: u, 1.0), {"p": (1, 2)}), "never reads"),
        (lambda: scheduling(pc.limit(design().absolute(), -20, 20)), r"cannot cover .* mass = 5\.\d+ needs u"),
        (lambda: scheduling(scheduled("mass")), "in one call"),
        (lambda: scheduled("mass").at(2), "needs a dict"),
        (lambda: pc.to_c(scheduled("mass"), "law", sample_time=0.03), r"unstable at mass = 0\.2"),
        (lambda: pc.basin(scheduled("mass"), 1, box=1, r=2), "ctrl has none"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_it_is_refined_over_its_range(tmp_path):
    def limited(ctrl):
        return pc.limit(ctrl.absolute(), -25, 25)

    ctrl = limited(pc.schedule(design(), {"mass": (0.4, 4)}))
    refined = pc.refine(ctrl, 4, box=[1.5, 150], bounds=([None, -170], [None, 170]))
    assert refined.report.converged.all() and "mass" in str(refined.report)
    pc.save(refined, tmp_path / "arm.pqr")
    for mass in 0.4, 2.7:
        own = limited(design({"mass": mass}))
        best = pc.basin(own, 6, box=[1.5, 100], samples=10, baseline="optimal", bounds=([None, -170], [None, 170]))
        runs = pc.basin(pc.load(tmp_path / "arm.pqr"), 6, x0=best.starts, params={"mass": mass})
        assert runs.converged.all() and np.mean(runs.costs / best.baseline_costs) < 1.02
        assert_close(refined.at({"mass": mass})(STATES), refined(given({"mass": mass})), 1e-9)
    assert_close(
        Compiled(pc.to_c(refined, "law"), tmp_path).run("law", given({"mass": 3}), 1), refined(given({"mass": 3})), 1e-9
    )


def test_a_parameter_of_zero_is_differenced_in_small_steps():
    plant = ct.nlsys(
        lambda t, x, u, params: x + u + opaque(np.tanh(1e5 * params["bias"])), states=1, inputs=1, params={"bias": 0}
    )
    design = design_of(pc.pqr(plant, 1, 1, degree=1))
    with pytest.warns(UserWarning, match="could not be traced"):
        formula = plant_formula(design, own_plant(design.problem.model).with_variables(["bias"]))
    assert formula.jacobian(np.zeros(3))[0] == pytest.approx([1, 1, 1e5], rel=1e-7)
