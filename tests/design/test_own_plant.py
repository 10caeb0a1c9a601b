"""A design remembers the plant that it was made for, with its parameters, and every call is about that plant."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from pqr_control import (
    PolynomialSystem,
    basin,
    certify,
    closed_loop_response,
    compare_degrees,
    from_nlsys,
    from_sympy,
    hjb_residual,
    level_set,
    limit,
    load,
    optimal_response,
    output_feedback,
    pqr,
    refine,
    save,
    sdre,
    track,
)

# A vessel that heats itself, in kelvin and watts. Its cooler saturates, so it runs away from beyond
# ±most/gain: 2 K with the default cooler, and 0.5 K with the weak one.
REST, COOLING, CAPACITY, GAIN = 450.0, 3e4, 5e3, 2e3
WEAK = {"most": 1e3}
WEIGHTS = 1, 1e-7


def vessel(blocks_tracing=False, **params):
    def update(t, x, u, params):
        change = min(max(u[0] - COOLING, -params["most"]), params["most"])
        if blocks_tracing:
            change = scipy.optimize.brentq(lambda value: value - float(f"{change:.17g}"), -1e9, 1e9, xtol=1e-12)
        return [(GAIN * (x[0] - REST) - change) / params["capacity"]]

    defaults = {"most": 4e3, "capacity": CAPACITY} | params
    return ct.nlsys(update, states="temperature", inputs="cooler", params=defaults, name="vessel")


def designed(plant, **options):
    return pqr(from_nlsys(plant, REST, COOLING, degree=3, **options), *WEIGHTS)


def saved(thing, folder):
    save(thing, folder / "file.pqr")
    return load(folder / "file.pqr")


def pickled(thing, folder):
    return pickle.loads(pickle.dumps(thing))


KEPT = pytest.mark.parametrize(
    "kept", [lambda thing, folder: thing, lambda thing, folder: copy.deepcopy(thing), saved, pickled]
)
STARTS = np.array([[0.4, 0.6, 1.9, 2.1]])


@KEPT
def test_analyses_run_the_plant_with_the_params_of_the_design(kept, tmp_path):
    ctrl = kept(designed(vessel(), params=WEAK), tmp_path)
    assert basin(ctrl, 60, x0=STARTS).converged.tolist() == [True, False, False, False]
    assert compare_degrees(ctrl, 60, [0.6], degrees=[3]).outcomes[0] == "diverged"
    assert closed_loop_response(ctrl, 60, [0.6]).outcome == "diverged"
    assert ctrl.closed_loop().dynamics(0, [0.6], [0])[0] == pytest.approx((GAIN * 0.6 - 1e3) / CAPACITY)
    assert level_set(ctrl, 3).level == pytest.approx(ctrl.value([0.5]), rel=1e-4)
    assert hjb_residual(ctrl, [0.6]) > 0
    proof = certify(ctrl)
    assert proof.contains([0.49]) and not proof.contains([0.5001])
    assert ctrl.plant.dynamics(0, [REST], [0])[0] == pytest.approx(1e3 / CAPACITY)


@KEPT
def test_the_params_hold_when_the_plant_is_passed_again_and_not_for_another(kept, tmp_path):
    plant = vessel()
    ctrl = kept(designed(plant, params=WEAK), tmp_path)

    def count(**options):
        return basin(ctrl, 80, x0=REST + STARTS, **options).converged.sum()

    assert count(plant=plant) == 1
    assert count(plant=plant, params={"capacity": 4e3}) == 1
    assert count(plant=plant, params={"most": 4e3}) == 3
    assert count(plant=vessel(most=8e3)) == 4


def test_later_changes_to_the_plant_do_not_reach_the_design():
    plant = vessel(**WEAK)
    ctrl = designed(plant)
    plant.params["most"] = 8e3
    assert basin(ctrl, 60, x0=STARTS).converged.sum() == 1
    assert basin(ctrl, 60, x0=REST + STARTS, plant=plant).converged.sum() == 4


def test_a_function_that_has_changed_since_is_not_taken_for_the_plant(tmp_path):
    controllers = []
    for most in 1, 10:
        plant = ct.nlsys(lambda t, x, u, _: x + np.clip(u, -most, most), states=1, inputs=1)  # noqa: B023
        controllers.append(pqr(plant, 1, 1))
    with pytest.raises(ValueError, match="no longer gives what it did"):
        closed_loop_response(controllers[0], 10, [2])
    assert saved(controllers[0], tmp_path).plant is None
    assert closed_loop_response(controllers[1], 10, [2]).outcome == "converged"


@pytest.mark.parametrize("kept", [saved, pickled])
def test_a_plant_that_cannot_be_traced_is_asked_for(kept, tmp_path):
    plant = vessel(blocks_tracing=True)
    model = from_nlsys(plant, REST, COOLING, degree=1, params=WEAK)
    ctrl = kept(pqr(model, *WEIGHTS, degree=1), tmp_path)
    assert ctrl.plant is None
    with pytest.raises(ValueError, match=r"design is for vessel.*truncated.*plant="):
        closed_loop_response(ctrl, 60, [0.6])
    with pytest.raises(ValueError, match="truncated at degree 1"):
        pqr(kept(model, tmp_path), *WEIGHTS, degree=3)
    assert closed_loop_response(ctrl, 60, [REST + 0.6], plant=plant).outcome == "diverged"


def test_a_trace_has_no_parameters_left(tmp_path):
    with pytest.raises(ValueError, match="parameters are fixed"):
        basin(saved(designed(vessel()), tmp_path), 60, x0=STARTS, params=WEAK)


def test_a_plant_that_does_not_pickle_still_runs_in_other_processes():
    ctrl = designed(vessel(), params=WEAK)
    with ProcessPoolExecutor(1) as executor:
        there = basin(ctrl, 60, x0=STARTS, executor=executor)
    assert np.array_equal(there.costs, basin(ctrl, 60, x0=STARTS).costs) and there.converged.sum() == 1


def test_states_are_in_the_coordinates_of_the_controller():
    plant = vessel()
    ctrl = designed(plant)

    def rate(t, z):
        u = ctrl(z[:1] - REST)
        return [*plant.dynamics(t, z[:1], u + COOLING), (z[0] - REST) ** 2 + WEIGHTS[1] * u[0] ** 2]

    cost = solve_ivp(rate, [0, 60], [REST + 1.9, 0], rtol=1e-10, atol=1e-12).y[1, -1]
    relative = closed_loop_response(ctrl, 60, [1.9], bounds=(-1, 2))
    absolute = closed_loop_response(ctrl.absolute(), 60, [REST + 1.9], bounds=(REST - 1, REST + 2))
    given = closed_loop_response(ctrl, 60, [REST + 1.9], plant=plant)
    assert [run.cost for run in (relative, absolute, given)] == pytest.approx(3 * [cost], rel=1e-6)
    assert relative.state_labels == ["delta_temperature"] and absolute.state_labels == ["temperature"]
    assert_allclose(relative.states + REST, absolute.states, rtol=1e-9)
    assert_allclose(relative.inputs + COOLING, absolute.inputs, rtol=1e-7)
    assert certify(ctrl.absolute()).contains([[REST + 1.9, 1.9]]).tolist() == [True, False]
    observed = output_feedback(ctrl, ["temperature"], 1, 1e-3)
    assert basin(observed, 80, x0=REST + STARTS[:, [0, 3]]).converged.tolist() == [True, False]


def test_a_tracker_solves_its_equilibria_on_the_plant():
    tank = ct.nlsys(lambda t, x, u, params: u - 3e-4 * np.sqrt(x), states="level", inputs="flow")
    tracker = track(pqr(from_nlsys(tank, 4, 6e-4, degree=2), 1, 1e7, degree=2), ["level"])
    held = tracker.at(9)
    assert held.ueq[0] == pytest.approx(9e-4, rel=1e-9) and held.plant is tank
    assert closed_loop_response(held, 1e5, [4]).states[0, -1] == pytest.approx(9, rel=1e-6)


def test_a_polynomial_design_keeps_the_plant_that_it_is_told_of():
    plant = ct.nlsys(lambda t, x, u, params: u - np.sin(x), states=1, inputs=1)
    observed = output_feedback(pqr(-1, 1, 1, 1), [0], 1, 1, plant=plant)
    assert observed.plant is plant and track(observed, [0]).at(1).ueq[0] == pytest.approx(np.sin(1))


def test_every_report_names_its_plant():
    plant = vessel()
    model = from_nlsys(plant, REST, COOLING, degree=3, params=WEAK)
    ctrl = pqr(model, *WEIGHTS)
    calls = [
        lambda **options: closed_loop_response(ctrl, 9, [0.1], **options),
        lambda **options: compare_degrees(ctrl, 9, [0.1], **options),
        lambda **options: basin(ctrl, 9, box=0.1, samples=2, **options),
        lambda **options: level_set(ctrl, 0.1, **options),
        lambda **options: certify(ctrl, **options),
    ]
    for call in calls:
        report = call()
        assert str(report).endswith("Plant: vessel with most = 1000.") and "vessel" in report._repr_html_()
        assert "vessel with most = 1000 truncated at degree 3, and not that plant itself" in str(call(plant=model))
    assert closed_loop_response(ctrl, 60, [9], plant=model).outcome == "converged"


def test_a_polynomial_is_its_own_plant():
    system = PolynomialSystem(0, 1, {3: 1})
    assert system.plant is system and pqr(system, 1, 1).plant is system
    linear = ct.ss(-1, 1, 1, 0)
    assert pqr(linear, 1, 1).plant is linear


@KEPT
def test_a_design_above_the_degree_of_its_model_expands_further(kept, tmp_path):
    plant = ct.nlsys(lambda t, x, u, params: params["a"] * np.expm1(x - 3) + u, states=1, inputs=1, params={"a": 5})
    ctrl = pqr(kept(from_nlsys(plant, 3, degree=1, params={"a": 2}, states="y"), tmp_path), 1, 1, degree=7)
    drift = 2 * np.expm1(0.1)
    assert ctrl([0.1])[0] == pytest.approx(-drift - np.hypot(drift, 0.1), rel=1e-8)
    assert ctrl.xeq == 3 and closed_loop_response(ctrl, 1, [0.1]).state_labels == ["delta_y"]


def test_a_polynomial_that_was_cut_is_remembered_whole(tmp_path):
    model = saved(from_nlsys(PolynomialSystem(0, 1, {3: 1}), 0, degree=1), tmp_path)
    assert closed_loop_response(pqr(model, 1, 1, degree=1), 10, [2]).outcome == "diverged"
    assert pqr(model, 1, 1, degree=3)([2])[0] == pytest.approx(-10)


def test_pqr_and_sdre_take_params():
    plant = ct.nlsys(lambda t, x, u, params: params["a"] * np.sin(x) + u, states=1, inputs=1, params={"a": 1})
    gain, frozen = 3 + np.sqrt(10), 3 * np.sin(2) / 2
    for system in plant, from_nlsys(plant, 0, degree=3):
        ctrl = pqr(system, 1, 1, params={"a": 3})
        assert ctrl.K[0, 0] == pytest.approx(gain) and ctrl.plant.params == {"a": 3}
        assert sdre(system, 1, 1, params={"a": 3})([2])[0] == pytest.approx(-2 * (frozen + np.hypot(frozen, 1)))
    assert plant.params == {"a": 1}
    with pytest.raises(TypeError, match="polynomial model has none"):
        pqr(1, 1, 1, 1, params={"a": 3})


def test_a_name_that_the_plant_never_reads_is_refused():
    def update(t, x, u, params):
        return -x + u - (params.get("stop", 0) if x[0] > 5 else 0)

    plant = ct.nlsys(update, states=1, inputs=1)
    ctrl = pqr(plant, 1, 1)
    assert ctrl.closed_loop(params={"stop": 2}).dynamics(0, [6], [0])[0] == pytest.approx(-6 * np.sqrt(2) - 2)
    with pytest.raises(ValueError, match="'stops', which the plant does not declare or read"):
        closed_loop_response(ctrl, 1, [1], params={"stops": 2})
    with pytest.raises(ValueError, match="Did you mean 'most'"):
        designed(vessel(), params={"Most": 2})
    # A dictionary that sets every parameter of this plant may also serve other systems.
    assert designed(vessel(), params=vessel().params | {"for the pump": 1}).degree == 3


def test_sympy_equations_are_the_plant():
    sympy = pytest.importorskip("sympy")
    x, u, g, m = sympy.symbols("x u g m")
    model = from_sympy(
        [g * sympy.sinh(x - 2) + u], [x], [u], xeq=2, degree=1, params={g: 3, m: 2}, mass=sympy.Matrix([m])
    )
    assert model.plant.dynamics(0, [3], [1], {"m": 4})[0] == pytest.approx((3 * np.sinh(1) + 1) / 4)
    drift = 3 * np.sinh(0.1)
    assert pqr(model, 1, 1, degree=7)([0.1])[0] == pytest.approx(-drift - np.hypot(drift, 0.1), rel=1e-8)
    assert basin(pqr(model, 1, 1, degree=1), 10, x0=[[1, 4]]).converged.tolist() == [True, False]


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_car_at_a_steady_speed_whose_distance_is_left_out(dt, is_linear, tmp_path):
    A, B = np.array([[0, 1], [0, -0.02]]), np.array([[0], [1e-3]])
    A, B = (np.eye(2) + dt * A, dt * B) if dt else (A, B)
    names = {"states": ["distance", "speed"], "inputs": "force", "dt": dt}
    car = ct.ss(A, B, np.eye(2), 0, **names) if is_linear else ct.nlsys(lambda t, x, u, _: A @ x + B @ u, **names)
    model = saved(from_nlsys(car, [0, 25], 500, degree=3), tmp_path)
    ctrl = pqr(model, 1, 1e-6, state_indices=["speed"]).absolute()
    assert ctrl.K[0, 1] == pytest.approx((ct.dlqr if dt else ct.lqr)(A[1:, 1:], B[1:], 1, 1e-6)[0][0, 0])
    for options in {}, {"plant": car}:
        run = closed_loop_response(ctrl, 40, [0, 25], **options)
        assert run.states[0, -1] == pytest.approx(1000) and run.outcome == "converged"
        assert basin(ctrl, 40, box=[0, 5], samples=4, **options).converged.all()
    assert certify(ctrl).contains([1e4, 27])
    with pytest.raises(ValueError, match=r"not an equilibrium: distance changes by .* state_indices"):
        pqr(model, 1, 1e-6)


def test_a_state_that_the_equations_depend_on_must_be_at_rest():
    pendulum = ct.nlsys(lambda t, x, u, params: [x[1], u[0] - np.sin(x[0])], states=["angle", "spin"], inputs=1)
    with pytest.raises(ValueError, match="not an equilibrium: angle changes by 2 "):
        from_nlsys(pendulum, [0, 2], degree=3)


@pytest.mark.slow
def test_a_refined_controller_remembers_its_plant_region_and_bounds(tmp_path):
    pytest.importorskip("casadi")
    ctrl = limit(designed(vessel()).absolute(), 0, None)
    bounds = REST - 0.2, REST + 1
    refined = saved(refine(ctrl, 30, box=0.3, bounds=bounds, params=WEAK), tmp_path)
    assert "Plant: vessel with most = 1000." in str(refined.report)
    starts = basin(refined, 30, samples=40)
    assert 0.25 < np.abs(starts.starts - REST).max() <= 0.3
    assert np.array_equal(starts.outcomes == "violated", starts.starts[0] < bounds[0])
    assert basin(refined, 30, samples=40, bounds=(None, None)).converged.all()
    assert level_set(refined).limited_by == "the bounds"
    assert optimal_response(refined, 30, [REST - 0.25]).outcome == "violated"
    assert closed_loop_response(refined, 60, [REST + 0.6], bounds=(None, None)).outcome == "diverged"


def test_files_of_earlier_formats_say_that_they_may_be_truncations(tmp_path):
    for name in "format1", "format2/sampled", "format2/kalman":
        ctrl = saved(load(Path(__file__).parents[1] / "data" / f"{name}.pqr"), tmp_path)
        start = ctrl.xeq if ctrl.limits is not None or ctrl.nstates else 0 * ctrl.xeq
        assert "does not say whether it is a truncation" in str(closed_loop_response(ctrl, 1, start))
