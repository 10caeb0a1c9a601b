"""The controller inside python-control."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from helpers import RandomProblem, assert_close, lorenz, run_in_c, tanks

from pqr_control import PolynomialSystem, closed_loop_response, from_nlsys, guard, limit, models, pqr

TIGHT = {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}


def simulate(loop, times, x0, inputs=0):
    return np.array(ct.input_output_response(loop, times, inputs, x0, **TIGHT).states)


def by_name(plant, ctrl):
    return ct.interconnect([plant, ctrl], inplist=plant.input_labels, outlist=plant.output_labels)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("integrators", [None, [1, 0]])
@pytest.mark.parametrize("wrap", [lambda ctrl: ctrl, lambda ctrl: limit(guard(ctrl), -0.05, 1)])
def test_every_way_of_closing_the_loop_agrees(dt, integrators, wrap):
    plant = RandomProblem.draw(0, 2, 2, dt).system
    ctrl = wrap(pqr(plant, 1, 1, integral_action=integrators))
    times, x0 = np.linspace(0, 1, 11), [0.1, -0.1] + [0] * ctrl.nstates
    expected = np.array(closed_loop_response(ctrl, times, x0).states)
    loops = ct.feedback(plant, ctrl, sign=1), by_name(plant, ctrl), ct.create_statefbk_iosystem(plant, ctrl)[1]
    for loop in (*loops, ctrl.closed_loop()):
        assert_close(simulate(loop, times, x0), expected, 1e-7)


def test_the_sign_of_lqr_warns():
    with pytest.warns(UserWarning, match="sign=1"):
        ct.feedback(models.lorenz().system, lorenz(2))
    assert ct.feedback(models.lorenz().system, np.ones((1, 3)), name="loop").name == "loop"


def test_labels_follow_the_signals_that_carry_the_state():
    names = {"states": ["a", "b"], "inputs": "f"}

    def update(t, x, u, params):
        return [x[1], u[0]]

    plants = [
        (PolynomialSystem(np.eye(2, k=1), [0, 1], **names), "ab"),
        (PolynomialSystem(np.eye(2, k=1), [0, 1], outputs=["p", "q"], **names), "pq"),
        (ct.ss(np.eye(2, k=1), [[0], [1]], np.eye(2), 0, outputs=["p", "q"], **names), "pq"),
        (ct.ss(np.eye(2, k=1), [[0], [1]], 2 * np.eye(2), 0, outputs=["p", "q"], **names), "ab"),
        (ct.nlsys(update, outputs=["p", "q"], **names), "pq"),
        (ct.nlsys(update, lambda t, x, u, params: x, outputs=["p", "q"], **names), "pq"),
        (ct.nlsys(update, lambda t, x, u, params: x[::-1], outputs=["p", "q"], **names), "ab"),
    ]
    for plant, labels in plants:
        ctrl = pqr(plant, 1, 1)
        assert (ctrl.input_labels, ctrl.output_labels) == (list(labels), ["f"])


@pytest.mark.parametrize(("dt", "C", "expected"), [(0, None, None), (0, 1, 0), (0.5, None, 0.5), (True, 1, True)])
def test_timebase(dt, C, expected):
    ctrl = pqr(PolynomialSystem(1, 1, dt=dt), 1, 1, integral_action=C)
    assert ctrl.dt == expected and type(ctrl.dt) is type(expected)


def test_unpacks_but_is_no_sequence():
    ctrl, value, poles = result = lorenz(2)
    assert ctrl is result and value is ctrl.value and np.array_equal(poles, ctrl.E)
    assert np.array([ctrl, ctrl]).shape == (2,)


def test_truncation_is_the_lower_design():
    x = np.array([3.0, -2, 5])
    assert_close(lorenz(6).truncate(3)(x), lorenz(3)(x), 1e-13)
    assert_close(lorenz(6).truncate(3).value(x), lorenz(3).value(x), 1e-13)
    with pytest.raises(ValueError, match="above this design's 2"):
        lorenz(2).truncate(3)
    with pytest.raises(ct.ControlDimension, match="expected a point"):
        lorenz(2)([1, 2])


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda s: s.copy(), lambda s: pickle.loads(pickle.dumps(s))]
)
def test_copies(duplicate):
    ctrl, x = RandomProblem.draw(0, 2, 1).design(3), [0.3, 0.1]
    expected, twin = ctrl(x), duplicate(ctrl)
    assert np.array_equal(twin.output(0, [], x), expected) and not twin.K.flags.writeable
    assert np.array_equal(duplicate(ctrl.closed_loop()).dynamics(0, x, [0]), ctrl.closed_loop().dynamics(0, x, [0]))


def test_exact_linearisations():
    ctrl, x = lorenz(4), np.array([3.0, -2, 5])
    assert np.array_equal(ct.linearize(ctrl, [], 0).D, -ctrl.K)
    assert_close(ct.linearize(ctrl, 0, x).D, ctrl.law.jacobian(x))
    integrating = pqr(RandomProblem.draw(0, 2, 2).system, 1, 1, integral_action=[1, 2])
    loop, step = integrating.closed_loop(), 1e-6 * np.eye(3)
    assert_close(np.sort_complex(ct.linearize(loop, 0, 0).poles()), integrating.E)
    differences = [loop.dynamics(0, x / 20 + h, [0, 0]) - loop.dynamics(0, x / 20 - h, [0, 0]) for h in step]
    assert_close(loop.jacobian(0, x / 20), np.transpose(differences) / 2e-6, 1e-7)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_integral_action_removes_an_offset(dt):
    A = np.array([[0, 1], [-1, -1]])
    plant = PolynomialSystem(
        np.eye(2) + dt * A if dt else A, [0, dt or 1], {3: -(dt or 1) * np.eye(8)[[1, 0]] * [[0], [1]]}, dt=dt
    )
    times = np.linspace(0, 60, 601)
    static, integrating = pqr(plant, 1, 1), pqr(plant, np.diag([1, 1, 0.01 if dt else 1]), 1, integral_action=[[1, 0]])
    assert simulate(ct.feedback(plant, static, sign=1), times, 0, 0.2)[0, -1] > 0.1
    assert abs(simulate(by_name(plant, integrating), times, 0, 0.2)[0, -1]) < 1e-8
    tracking = ct.create_statefbk_iosystem(plant, integrating)[1]
    assert simulate(tracking, times, 0, [0.2, 0, 0])[0, -1] == pytest.approx(0.2, abs=1e-8)
    # python-control ignores its own integral_action for a controller that is a system.
    assert ct.create_statefbk_iosystem(plant, static, integral_action=np.array([[1, 0]]))[0].nstates == 0


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("integrators", [None, [0, 1]])
def test_a_plant_away_from_the_origin(dt, integrators, tmp_path):
    plant, xeq, ueq = tanks(dt), np.array([4.0, 9]), np.array([0.6])
    model = from_nlsys(plant, xeq, ueq, degree=3)
    ctrl = pqr(model, 1, 10, integral_action=None if integrators is None else 0.03 * np.array(integrators))
    assert (ctrl.input_labels, ctrl.output_labels) == (["delta_upper", "delta_lower"], ["delta_flow"])
    assert np.array_equal(ctrl.xeq, xeq) and np.array_equal(model.ueq, ueq)

    times, x0, rest = np.linspace(0, 300, 601), [5, 8] + [0] * ctrl.nstates, [*xeq] + [0] * ctrl.nstates
    response = closed_loop_response(ctrl, times, x0, plant=plant)
    assert response.outcome == "converged" and response.state_labels[:2] == ["upper", "lower"]
    assert_close(response.states[:2, -1], xeq, 1e-3)
    assert_close(response.inputs[:, -1], ueq, 1e-3)
    expected = np.array(response.states)
    assert_close(simulate(ctrl.closed_loop(plant), times, x0), expected, 1e-7)
    assert_close(simulate(by_name(plant, ctrl.absolute()), times, x0), expected, 1e-7)
    assert_close(simulate(ct.create_statefbk_iosystem(plant, ctrl)[1], times, x0, [*xeq, *ueq]), expected, 1e-7)
    assert_close(run_in_c(ctrl.absolute(), expected, tmp_path)[0], np.array(response.inputs), 1e-12)

    assert_close(np.array(closed_loop_response(ctrl.absolute(), times, x0).states), expected, 1e-9)
    on_model = closed_loop_response(ctrl, times, np.subtract(x0, rest), plant=model)
    assert_close(np.array(on_model.states) + np.c_[rest], expected, 1e-3)


def test_a_chosen_name_is_kept():
    ctrl = pqr(from_nlsys(tanks(), [4, 9], 0.6, degree=3), 1, 1, name="k")
    assert limit(guard(ctrl.truncate(2)).absolute(), 0, 1).name == "k"
    assert pqr(PolynomialSystem(1, 1, states="z[0]", outputs="y"), 1, 1, integral_action=1).state_labels == ["zi[0]"]
