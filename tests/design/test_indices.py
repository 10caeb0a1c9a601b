"""Designs with some of the inputs and states."""

import pickle

import control as ct
import numpy as np
import pytest
from helpers import assert_close, run_in_c

import pqr_control as pc
from pqr_control import PolynomialSystem, from_nlsys, guard, limit, pqr

XEQ, UEQ = np.array([0.0, 2, 0]), np.array([0.5, 1, 0])
Q, R, N = np.array([[2, 0.3], [0.3, 1]]), np.diag([0.5, 3]), np.array([[0.1, 0], [0.2, -0.1]])
START = np.array([0.2, 40, -0.1])


def rates(tilt, spin, load, torque, trim):
    return [spin + 0.3 * trim, np.sin(tilt) - spin**3 + 0.4 * spin * tilt + torque - 2 * load + (load - 0.5) * tilt]


def wheel(dt=0):
    """Nothing depends on the angle, and the load is not ours to set."""

    def update(t, x, u, params):
        of_tilt, of_spin = rates(x[0], x[2], *u)
        rate = np.array([of_tilt, x[2] + x[0] ** 2 + x[0], of_spin])
        return x + dt * rate if dt else rate

    return ct.nlsys(update, states=["tilt", "angle", "spin"], inputs=["load", "torque", "trim"], dt=dt, name="wheel")


def by_hand(dt=0):
    """Its states are spin and tilt, and its inputs trim and torque."""

    def update(t, x, u, params):
        rate = np.array(rates(x[1], x[0], 0.5, 1 + u[1], u[0])[::-1])
        return x + dt * rate if dt else rate

    return ct.nlsys(update, states=2, inputs=2, dt=dt)


def chosen(*weights, dt=0, **options):
    model = from_nlsys(wheel(dt), XEQ, UEQ, degree=3)
    return pqr(model, *weights, state_indices=["spin", "delta_tilt"], control_indices=["delta_trim", 1], **options)


@pytest.mark.parametrize("timing", [{"dt": 0}, {"dt": 0.1}, {"dt": 0, "sample_time": 0.2}], ids=str)
@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ((Q, R), {}),
        ((Q, R, N), {"extra_cost": [(2, [0, 0, 0, 1], []), (1, [1, 1], [0, 0])]}),
        ((np.diag([1, 2, 3]), R), {"integral_action": [[0, 1]], "extra_cost": [(1, [2] * 4, [])]}),
        ((Q, R), {"reduce": [[1], [0.3]]}),
    ],
)
def test_it_equals_the_design_on_a_plant_reduced_by_hand(timing, weights, options):
    ctrl = chosen(*weights, **timing, **options)
    small = pqr(by_hand(timing["dt"]), *weights, sample_time=timing.get("sample_time"), **options)
    seen = [2, 0, 3][: len(small.S)]
    x = 2 * np.random.default_rng(0).standard_normal((len(ctrl.S), 20))
    x[1] *= 1e9
    assert_close(ctrl(x), small(x[seen]))
    assert_close(ctrl.K @ x, small.K @ x[seen])
    assert_close(ctrl.value(x), small.value(x[seen]))
    assert_close(ctrl.E, small.E)
    assert_close(guard(ctrl)(x), guard(small)(x[seen]))
    assert_close(ctrl.truncate(2)(x), small.truncate(2)(x[seen]))

    ours = pc.closed_loop_response(ctrl, 20, XEQ + START, plant=wheel(timing["dt"]))
    theirs = pc.closed_loop_response(small, 20, START[[2, 0]], plant=by_hand(timing["dt"]))
    assert ours.outcome == theirs.outcome == "converged"
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)


def test_signals_are_those_of_the_controls():
    ctrl = chosen(Q, R)
    assert ctrl.output_labels == ["delta_trim", "delta_torque"] and ctrl.ueq.tolist() == [0, 1]
    assert ctrl.absolute().output_labels == ["trim", "torque"]
    assert str(ctrl.law).startswith("delta_trim = ") and "angle" not in str(ctrl.law)
    loop = ct.interconnect([wheel(), ctrl.absolute()], inputs="load", outputs=["tilt", "angle", "spin"])
    assert_close(loop.dynamics(0, XEQ + START, [0.5]), ctrl.closed_loop(wheel()).dynamics(0, XEQ + START, [0, 0, 0]))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (2, [0, 1]),
        (-1, [2]),
        (np.int64(1), [0]),
        (slice(None, None, -2), [2, 0]),
        ("u[1]", [1]),
        (np.array([-1, 0]), [2, 0]),
    ],
)
def test_ways_to_name_signals(given, expected):
    ctrl = pqr(1, [[1, 2, 3]], 1, 1, control_indices=given)
    assert ctrl.output_labels == [f"u[{j}]" for j in expected]
    assert_close(ctrl.K, ct.lqr(1, [np.add(expected, 1)], 1, np.eye(len(expected)))[0])


@pytest.mark.parametrize("name", ["control_indices", "state_indices"])
@pytest.mark.parametrize("bad", [0, 3, -3, [], [0, 0], [2], ["nothing"], 1.5, [0.5], True, [True, False], slice(0)])
def test_bad_indices(name, bad):
    with pytest.raises((ValueError, TypeError), match=name):
        pqr(-np.eye(2), np.eye(2), 1, 1, **{name: bad})


def test_arguments_for_the_whole_state():
    whole, kept = chosen(1, R, integral_action=[[1, 0, 0]]), chosen(1, R, integral_action=[[0, 1]])
    assert np.array_equal(whole.K, kept.K)
    with pytest.raises(ValueError, match="integral_action integrates delta_angle"):
        chosen(1, R, integral_action=[[0, 1, 0]])
    with pytest.raises(ValueError, match=r"Q has shape.*state_indices"):
        chosen(np.eye(3), R)


def cart(*more, **options):
    terms = [(0, 1, [1], []), (1, -1, [1], []), (1, 1, [], [0]), *more]
    return PolynomialSystem.from_monomials(terms, 2, 2, states=["place", "speed"], **options)


def speed_alone(plant, weight=1):
    return pqr(plant, weight, weight, state_indices=["speed"], control_indices=[0])


@pytest.mark.parametrize("weight", [1, 1e20])
@pytest.mark.parametrize(
    "plant",
    [
        cart((1, 1e-9, [0], [])),
        cart((1, 1, [0, 0], [0])),
        cart((0, 1e16, [1], []), (1, 1e-16, [0], [])),  # It only looks like rounding, by the units of the place.
        cart((0, 1, [0], []), mass=[[1, 0], [0.5, 1]]),
    ],
)
def test_dependence_is_refused(plant, weight):
    with pytest.raises(ValueError, match="keeps speed, which depends on place"):
        speed_alone(plant, weight)


def test_rounding_and_inputs_at_rest_are_no_dependence():
    assert_close(speed_alone(cart((1, 2e-16, [0], []), (1, 1, [0], [1]))).K, speed_alone(cart()).K)


@pytest.mark.parametrize("mass", [[[3, 0.7], [0, 1.3]], [[3, 0.7], [0.9, 1.3]]])
def test_mass_matrix_is_divided_out_before_states_are_dropped(mass):
    A, B, N2 = np.array([[0.3, 1], [0, -1]]), np.array([0.2, 1]), np.array([[0.7, 0.1, 0, 0], [0, 0, 0, 2]])
    plant = PolynomialSystem(mass @ A, mass @ B, {2: mass @ N2}, mass=mass)
    ctrl, small = pqr(plant, 1, 1, state_indices=[1]), pqr(-1, 1, 1, 1, nonlinear={2: 2})
    assert_close(guard(ctrl)([5, 2]), guard(small)([2]))


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_a_dropped_state_may_run_away(sample_time):
    ctrl = pqr([[2, 1], [0, -1]], [0, 1], 1, 1, state_indices=[1], sample_time=sample_time)
    assert pc.closed_loop_response(ctrl, 20, [1, 1]).outcome == "converged"
    assert pc.basin(ctrl, 20, radius=1, samples=4).converged.all()


@pytest.fixture(params=[None, 0.2], ids=["continuous", "sampled"])
def everything(request):
    ctrl = chosen(1, R, integral_action=[[0, 1]], reduce=2, sample_time=request.param)
    return limit(guard(ctrl).absolute(), [-1, -2], [1, 4])


def test_copies_are_the_same(everything, tmp_path):
    x = np.random.default_rng(0).standard_normal((4, 9))
    pc.save(everything, tmp_path / "ctrl.pqr")
    for twin in pc.load(tmp_path / "ctrl.pqr"), pickle.loads(pickle.dumps(everything)):
        assert (str(twin), twin.dt) == (str(everything), everything.dt)
        assert np.array_equal(twin(x), everything(x))
        assert pc.hjb_residual(twin, x[:, 0] / 9) == pc.hjb_residual(everything, x[:, 0] / 9)
    inputs, updates = run_in_c(everything, x, tmp_path)
    assert_close(inputs, everything(x), 1e-12)
    assert_close(updates[0], [everything.dynamics(0, point[3:], point[:3])[0] for point in x.T])
    (folder := tmp_path / "plain").mkdir()
    _, updates = run_in_c(limit(everything, [-1, -2], [1, 4], antiwindup=False), x, folder)
    assert_close(updates[0], x[3] + 0.2 * x[0] if everything.dt else x[0])


@pytest.mark.parametrize("sample_time", [None, 0.2])
def test_analyses_agree_with_those_of_the_plant_reduced_by_hand(sample_time):
    options = {"integral_action": [[0, 1]], "sample_time": sample_time}
    ctrl, small = chosen(1, R, **options), pqr(by_hand(), 1, R, **options)
    assert pc.hjb_residual(ctrl, START) == pytest.approx(pc.hjb_residual(small, START[[2, 0]]), rel=1e-3)
    assert_close(pc.compare_degrees(ctrl, 30, START).costs, pc.compare_degrees(small, 30, START[[2, 0]]).costs, 1e-5)
    assert pc.basin(ctrl, 30, box=[0.2, 100, 0.2], samples=6, plant=wheel()).converged.all()
    rate = ctrl.closed_loop().dynamics(0, [*START, 0.1], [0, 0, 0])
    assert_close(rate[[2, 0, 3]], small.closed_loop().dynamics(0, [*START[[2, 0]], 0.1], [0, 0]), 1e-6)


@pytest.mark.parametrize("sample_time", [None, 0.2])
def test_level_set_ignores_a_dropped_state(sample_time):
    terms = [(0, 1, [1], []), (1, 1, [1, 1, 1], []), (1, 1, [], [0])]
    ctrl = pqr(PolynomialSystem.from_monomials(terms, 2, 1), 1, 1, degree=1, state_indices=[1], sample_time=sample_time)
    # Under u = −Kx, with or without a hold, the region ends at the equilibrium x² = K.
    assert pc.level_set(ctrl, 1.5, samples=20).level == pytest.approx(ctrl.S[1, 1] * ctrl.K[0, 1], rel=1e-3)


@pytest.mark.parametrize("name", ["control_indices", "state_indices"])
def test_a_set_is_refused_since_its_order_changes_from_run_to_run(name):
    plant = PolynomialSystem(-np.eye(2), np.eye(2), states=["a", "b"], inputs=["a_in", "b_in"])
    labels = plant.input_labels if name == "control_indices" else plant.state_labels
    with pytest.raises(ct.ControlArgument, match=f"{name} gives the order"):
        pqr(plant, np.diag([1, 100]), np.diag([1, 100]), **{name: set(labels)})


def test_feedback_warns_that_it_would_cross_reordered_inputs():
    plant = PolynomialSystem(np.eye(2), np.eye(2))
    with pytest.warns(UserWarning, match="joins signals by position") as caught:
        crossed = ct.feedback(plant, pqr(plant, 1, 1, control_indices=[1, 0]), sign=1)
    assert caught[0].filename == __file__
    assert crossed.linearize(0, 0).poles().real.max() > 0
