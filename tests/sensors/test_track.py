"""Set-points, against closed forms and against new designs at each."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.integrate
from compiled import Compiled
from helpers import RandomProblem, assert_close
from plants import MICROPLATE, REACTOR, microplate_design, microplate_voltage, pendulum, reactor_at_rest, reactor_design

from pqr_control import (
    basin,
    closed_loop_response,
    from_nlsys,
    guard,
    limit,
    load,
    output_feedback,
    pqr,
    refine,
    save,
    terminal_cost,
    to_c,
    track,
)
from pqr_control._controllers.controller import design_of

TIGHT = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-11}}


def test_the_reactor_steps_to_370_kelvin_as_a_new_design_would():
    tracker, (target, coolant) = track(reactor_design(), ["temperature"], plant=REACTOR), reactor_at_rest(370)
    assert tracker.input_labels == ["concentration", "temperature", "r[0]"]
    assert_close(np.append(tracker.at(370).xeq, tracker.at(370).ueq), np.append(target, coolant), 1e-9)
    ours, anew = (
        closed_loop_response(ctrl, 8, tracker.xeq, plant=REACTOR) for ctrl in (tracker.at(370), reactor_design(370))
    )
    assert ours.outcome == "converged" and abs(ours.states[1, -1] - 370) < 1e-6 and ours.states[1].max() < 370.5
    assert ours.cost == pytest.approx(anew.cost, rel=0.02) and anew.cost == pytest.approx(8.33, abs=0.01)
    assert np.array_equal(tracker.at(370).limits, [[275], [325]])

    loop = ct.interconnect([REACTOR, tracker], inplist=["r[0]"], outlist=REACTOR.output_labels)
    wired = ct.input_output_response(loop, ours.time[::10], 370, tracker.xeq, **TIGHT)
    assert_close(np.array(wired.states), np.array(ours.states)[:, ::10], 1e-6)


OPTIONS = {
    "plain": {},
    "integrators": {"integral_action": [[1, 0, 0]]},
    "held": {"sample_time": 0.2},
    "one control": {"control_indices": [1]},
}


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("option", OPTIONS)
def test_the_joint_series_agrees_with_new_designs_to_its_order(option, dt):
    if dt and option == "held":
        dt = 0
    plant, options = RandomProblem.draw(7, 3, 2, dt).system, OPTIONS[option]
    outputs = [0] if option == "one control" else lambda x: [x[0] + x[1] ** 2, np.sin(x[2])]
    if option == "integrators":  # A new design could not integrate a nonlinear output.
        outputs = lambda x: [x[0], np.sin(x[2])]  # noqa: E731
    tracker, errors = track(pqr(plant, 1, 1, degree=3, **options), outputs), []
    for size in 2e-3, 1e-3:
        ours = tracker.at(size * np.array([1, -0.7])[: tracker.ninputs - 3])
        inputs = np.append(np.zeros(2 - ours.noutputs), ours.ueq)
        anew = pqr(from_nlsys(plant, ours.xeq, inputs, degree=3), 1, 1, degree=3, **options).absolute()
        x = np.append(ours.xeq, np.zeros(ours.nstates)) + size * np.cos(np.arange(3 + ours.nstates))
        errors.append(np.abs(ours(x) - anew(x)).max())
        assert_close(ours.S, anew.S, 1e-6)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_at_is_the_same_feedback(dt):
    ctrl = limit(guard(pqr(pendulum(dt), 1, 1, degree=5, integral_action=[[1, 0]])), -4, 5)
    tracker = track(ctrl, ["angle"], plant=pendulum(dt))
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 40))
    assert_close(tracker.at(0.5)(x), tracker(np.insert(x, 2, 0.5, axis=0)), 1e-9)
    assert_close(tracker.at(0)(x), ctrl(x), 1e-8)
    assert basin(tracker.at(0.5), 30, box=0.3, samples=5, plant=pendulum(dt)).converged.all()


def test_with_inputs_to_spare_the_rest_point_is_the_cheapest():
    tracker = track(pqr([[-1]], [[1, 2]], 1, np.diag([1, 8])), [0])
    assert_close(tracker.at(3).ueq, np.array([2, 0.5]), 1e-5)


def test_another_input_keeps_its_effect_at_a_new_set_point():
    plant = ct.nlsys(lambda t, x, u, params: [u[0] - x[0] + x[0] * u[1]], states=1, inputs=2)
    ctrl = track(pqr(plant, 1, 1, control_indices=[0]), [0], plant=plant).at(2)
    on_model, on_plant = (
        closed_loop_response(ctrl, 5, x0, plant=its, disturbance=[0, 0.1])
        for its, x0 in [(design_of(ctrl).problem.model, [0]), (None, [2])]
    )
    assert on_model.cost == pytest.approx(on_plant.cost, rel=1e-7) and on_plant.cost > 0.01


@pytest.mark.parametrize("cost_factor", [1, 1e-20, 1e20])
def test_micrometres_and_microseconds(cost_factor):
    ctrl = track(microplate_design(cost_factor), ["deflection"], plant=MICROPLATE).at(1.2e-6)
    assert ctrl.ueq[0] == pytest.approx(microplate_voltage(1.2e-6), rel=1e-9)
    assert_close(ctrl.K, track(microplate_design(), [0], plant=MICROPLATE).at(1.2e-6).K, 1e-6)
    assert closed_loop_response(ctrl, 1e-4, [1e-6, 0], plant=MICROPLATE).outcome == "converged"


def error_on_a_sinusoid(tracker, amplitude, dt):
    plant = pendulum(dt)

    def reference(t):
        return amplitude * np.array([np.sin(1.3 * t), np.cos(1.3 * t)])

    def rate(t, x):
        return plant.dynamics(t, x, tracker([*x, *reference(t)]))

    if dt:
        times, angles, x = dt * np.arange(300), [], np.zeros(2)
        for t in times:
            angles.append(x[0])
            x = rate(t, x)
    else:
        times = np.linspace(0, 30, 300)
        angles = scipy.integrate.solve_ivp(rate, (0, 30), [0, 0], "DOP853", times, rtol=1e-11, atol=1e-13).y[0]
    return np.abs(angles - reference(times)[0])[-50:].max()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("degree", [1, 3, 5])
def test_a_sinusoid_is_followed_to_the_order_of_the_series(degree, dt):
    S = np.array([[0, 1.3], [-1.3, 0]])
    ctrl = pqr(from_nlsys(pendulum(dt), 0, degree=5), 1, 1, degree=degree)
    tracker = track(ctrl, ["angle"], exosystem=scipy.linalg.expm(S * dt) if dt else S, plant=pendulum(dt))
    large, small = (error_on_a_sinusoid(tracker, amplitude, dt) for amplitude in (0.5, 0.25))
    assert np.log2(large / small) == pytest.approx(degree + 2, abs=0.25)  # The sine has no even terms.


def test_a_ramp_is_followed():
    plant = ct.nlsys(lambda t, x, u, params: [x[1], u[0] - x[1] - x[1] ** 3], states=2, inputs=1)
    tracker = track(pqr(plant, 1, 1), [0], exosystem=[[0, 1], [0, 0]], plant=plant)
    run = scipy.integrate.solve_ivp(
        lambda t, x: plant.dynamics(t, x, tracker([*x, 0.4 * t, 0.4])), (0, 30), [0, 0], rtol=1e-10, atol=1e-12
    )
    assert_close(run.y[:, -1], np.array([12, 0.4]), 1e-8)
    assert tracker.at([5, 0]).xeq[0] == pytest.approx(5)
    with pytest.raises(ValueError, match="moves under the exosystem"):
        tracker.at([5, 1])


def test_a_sinusoid_about_an_operating_point_needs_a_mean():
    with pytest.raises(ValueError, match="further, constant entry"):
        track(reactor_design(), [1], exosystem=[[0, 1], [-1, 0]], plant=REACTOR)
    tracker = track(reactor_design(), [1], exosystem=[[0, 1, 0], [-1, 0, 1], [0, 0, 0]], plant=REACTOR)

    def rate(t, x):
        return REACTOR.dynamics(t, x, tracker([*x, 351 + 2 * np.sin(t), 2 * np.cos(t), 351]))

    run = scipy.integrate.solve_ivp(rate, (0, 10), tracker.xeq, rtol=1e-9, atol=1e-11)
    assert run.y[1, -1] == pytest.approx(351 + 2 * np.sin(10), abs=1e-4)


@pytest.mark.parametrize("observer_first", [True, False])
def test_with_an_observer_and_integrators_a_wrong_model_leaves_no_offset(observer_first, tmp_path):
    believed = pendulum(outfcn=lambda t, x, u, params: x[0], outputs="angle")
    ctrl = pqr(pendulum(), 1, 1, integral_action=[[1, 0]])
    steps = [lambda c: output_feedback(c, ["angle"], 1, 0.01, plant=believed), lambda c: track(c, [0], plant=believed)]
    for step in steps if observer_first else steps[::-1]:
        ctrl = step(ctrl)
    ctrl = limit(ctrl, -2, 2, antiwindup=True)
    save(ctrl, tmp_path / "c.pqr")
    assert ctrl.input_labels == ["angle", "r[0]"]
    point = np.array([0.1, 0.4, 0.2, 0.1, -0.1, 0.05, 0, 0.1])
    for twin in load(tmp_path / "c.pqr"), pickle.loads(pickle.dumps(ctrl)):
        assert (type(twin), str(twin)) == (type(ctrl), str(ctrl))
        assert np.array_equal(twin.dynamics(0, point[2:], point[:2]), ctrl.dynamics(0, point[2:], point[:2]))
        assert np.array_equal(twin.at(0.3).K, ctrl.at(0.3).K)

    loop = ct.interconnect([believed, ctrl], inplist=["r[0]"], outlist=["angle"])
    wired = ct.input_output_response(
        loop, [0, 40, 80], 0.5, 0, params={"gravity": 2.3}, solve_ivp_kwargs={"rtol": 1e-7, "atol": 1e-9}
    )
    assert wired.outputs[-1] == pytest.approx(0.5, abs=1e-5)
    alone = closed_loop_response(ctrl.at(0.5), 80, [0, 0], plant=believed, params={"gravity": 2.3})
    assert alone.outcome == "converged" and alone.states[0, -1] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize(("dt", "sample_time"), [(0, None), (0, 0.05), (0.05, None)])
def test_the_closed_loop_takes_a_set_point_that_moves(dt, sample_time, tmp_path):
    plant = pendulum(dt)
    ctrl = output_feedback(pqr(plant, 1, 1, integral_action=[[1, 0]]), [0], 1, 0.01, plant=plant)
    tracker, times = track(ctrl, [0], plant=plant), 0.05 * np.arange(30)
    r, loop = 0.4 * np.sin(times), tracker.closed_loop(plant, sample_time=sample_time)
    actual = ct.input_output_response(loop, times, [r, 0 * r], [[0.1, 0], 0], **TIGHT).states[:2]
    assert loop.input_labels == ["r[0]", "d[0]"]
    if sample_time is None:
        wired = ct.interconnect([plant, tracker], inplist=["r[0]"], outlist=plant.output_labels)
        expected = ct.input_output_response(wired, times, r, [[0.1, 0], 0], **TIGHT).states[:2]
    else:
        compiled = Compiled(to_c(tracker, "law", sample_time=0.05), tmp_path)
        state, path = compiled.zero_state(), [[0.1, 0]]
        for wanted in r[:-1]:
            state, _, u = compiled.call("law_step", state, [path[-1][0], wanted], [0])
            path.append(
                scipy.integrate.solve_ivp(plant.dynamics, (0, 0.05), path[-1], args=(u,), rtol=1e-11, atol=1e-13).y[
                    :, -1
                ]
            )
        expected = np.transpose(path)
    assert_close(np.array(actual), np.array(expected), 1e-7)


def test_set_points_that_cannot_be_followed():
    plant = ct.nlsys(lambda t, x, u, params: [np.tanh(u[0]) - x[0]], states=1, inputs=1)
    tracker = track(limit(pqr(plant, 1, 1), -1, 2), [0], plant=plant)
    assert_close(tracker([[0.9, -0.5, 0.9], [0.9, -0.5, 0.9]]), np.arctanh([[0.9, -0.5, 0.9]]), 1e-7)
    for r, message in [(1.2, "no equilibrium"), (-0.9, r"needs u = \[-1.47.*beyond the limits")]:
        for use in (
            tracker.at,
            lambda r: tracker([0, r]),
            lambda r: tracker([[0, 0], [0, r]]),
            lambda r: tracker.output(0, [], [0, r]),
        ):
            with pytest.raises(ValueError, match=message):
                use(r)
    with pytest.raises(ValueError, match="not finite"):
        tracker([0, np.nan])
    with pytest.raises(ValueError, match="unstable at the set-point"):
        track(pqr(0, 1, 1, 1, nonlinear={3: 1}, degree=1), [0]).at(0.6)
    with pytest.warns(UserWarning, match="Is r connected"):
        track(reactor_design(), [1], plant=REACTOR).output(0, [], [0.5, 350, 0])


def test_linearize_has_the_slope_in_the_set_point():
    tracker, point = track(guard(pqr(pendulum(), 1, 1)), [0], plant=pendulum()), np.array([0.2, 0.1, 0.6])
    steps = 1e-5 * np.eye(3)
    differences = (tracker(point[:, None] + steps) - tracker(point[:, None] - steps)) / 2e-5
    assert_close(ct.linearize(tracker, [], point).D, differences, 1e-6)


def swing(**options):
    return pqr(pendulum(), 1, 1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: track(swing(), [0, 1]), "Track fewer"),
        (lambda: track(swing(), ["spin"]), "cannot each be held"),
        (lambda: track(swing(), lambda x: x[0] ** 2), "cannot each be held"),
        (lambda: track(swing(reduce=1), [0]), "reduce="),
        (lambda: track(refine(pqr(0, 1, 1, 1), 10, box=1), [0]), "track cannot be combined with refine"),
        (lambda: track(swing(sample_time=0.1), [0], exosystem=[[0, 1], [0, 0]]), "sample_time"),
        (lambda: track(swing(), [0], exosystem=[[0, 1]]), "exosystem has shape"),
        (lambda: track(swing(), [0], exosystem=[[1]]), "grow exponentially"),
        (lambda: track(swing(), [0]).at([1, 2]), "r has shape"),
        (lambda: basin(track(swing(), [0]), 1, box=1), r"ctrl\.at\(r\)"),
        (lambda: terminal_cost(track(swing(), [0])), r"ctrl\.at\(r\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
