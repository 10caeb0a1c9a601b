"""Every use to which a controller can be put, each checked against the simulation in `features`.

A tracker's set-point is the design's own operating point.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from compiled import Compiled
from features import DAMPINGS, HORIZON, RATE, SETTLED, STEP
from helpers import assert_close
from numpy.testing import assert_allclose
from scipy import stats

import pqr_control as pc

# A law that differs from LQR changes the cost by over five times this.
COST = 2e-5


def is_the_series(case):
    """Whether the loop near the operating point is the one whose cost `value` gives, to its full order."""
    others = "reduce", "sdre", "gamma", "output_feedback"
    return case.with_law is None and not case.needs_hold and not any(feature in case for feature in others)


def value_at(case, scale):
    return case.ctrl.value(case.with_design_states(case.deviation(scale)))


def unlimited_scale(case):
    """The scale of a start from which no limit is met."""
    if case.dt and "rate" in case and "integral_action" in case:  # A discrete integrator makes for a high gain.
        return 0.02
    return 0.1 if case.dt or "rate" in case else 0.2


def respond(case, folder):
    assert pc.closed_loop_response(case.ctrl, HORIZON, case.start(), **case.options).cost == pytest.approx(
        case.cost, rel=COST
    )
    near = unlimited_scale(case) / (4 if "refine" in case else 1)  # A correction sets in well before the limits.
    run = pc.closed_loop_response(case.ctrl, SETTLED, case.start(near), **case.options)
    assert run.outcome == "converged" and "<table>" in run._repr_html_()
    if is_the_series(case):  # The higher terms of the value explain all but a little of what xᵀSx leaves.
        x = case.with_design_states(case.deviation(near))
        assert abs(run.cost - value_at(case, near)) < 0.02 * abs(run.cost - x @ case.ctrl.S @ x)


def find_basin(case, folder):
    result = pc.basin(case.ctrl, HORIZON, x0=np.c_[case.start(), case.start(-1.5)], **case.options)
    assert result.costs[0] == pytest.approx(case.cost, rel=COST)
    assert result.costs != pytest.approx(result.baseline_costs, rel=5 * COST)
    near = pc.basin(case.ctrl, SETTLED, box=0.02, samples=2, **case.options)
    assert near.converged.all() and near.baseline_converged.all() and "<table>" in near._repr_html_()


def compare(case, folder):
    table = pc.compare_degrees(case.ctrl, HORIZON, case.start(), **case.options)
    assert table.costs[-1] == pytest.approx(case.cost, rel=COST) and "<table>" in table._repr_html_()
    assert table.costs[0] == pytest.approx(case.simulated(case.ctrl.truncate(1))[0], rel=COST)


def on_a_given_plant(case, folder):
    start = case.deviation() + case.turn + case.xeq * (case.plant is not case.model)
    assert pc.closed_loop_response(case.ctrl, HORIZON, start, plant=case.plant, **case.options).cost == pytest.approx(
        case.cost, rel=COST
    )


def in_c(case, folder, **options):
    """The cost with the exported step function in the loop."""
    compiled = Compiled(pc.to_c(case.ctrl, "law", sample_time=STEP, **options), folder)

    def step(state, readings):
        readings[0] += case.turn[0]
        state, _, u = compiled.call("law_step", state, readings, np.zeros(len(case.controls)))
        return state, u

    return case.simulated_in_steps(step, compiled.zero_state(), options.get("delay", 0))[0]


def sampled_cost(case, **options):
    return pc.closed_loop_response(case.ctrl, HORIZON, case.start(), **case.hold, **options, **case.r).cost


def hold(case, folder):
    run = pc.closed_loop_response(case.ctrl, HORIZON, case.start(), sample_time=STEP, **case.r)
    assert run.cost == pytest.approx(in_c(case, folder), rel=COST)


def export(case, folder):
    assert in_c(case, folder) == pytest.approx(sampled_cost(case), rel=COST)


def export_in_floats(case, folder):
    assert in_c(case, folder, precision="single") == pytest.approx(sampled_cost(case), rel=2e-4)


def delay(case, folder):
    late = case.dt or 0.03
    assert sampled_cost(case, delay=late) == pytest.approx(in_c(case, folder, delay=late), rel=COST)


def noise(case, folder):
    noisy = pc.closed_loop_response(case.ctrl, HORIZON, case.start(), noise=1e-5, **case.hold, **case.r)
    assert 1e-9 < abs(noisy.cost / sampled_cost(case) - 1) < 1e-3


def disturb(case, folder):
    load = 0.01 * (np.array(case.inputs) == "force")
    run = pc.closed_loop_response(case.ctrl, HORIZON, case.start(), disturbance=load, **case.options)
    cost, end = case.simulated(case.ctrl, load=0.01)
    assert run.cost == pytest.approx(cost, rel=COST)
    assert_allclose(np.array(run.states)[: len(end), -1] - case.origin[0] - case.turn, end, rtol=1e-5, atol=1e-7)


def bound(case, folder):
    """Bounds on an angle are about the turn that is nearest to the start."""
    for width, outcomes in (9, ["unsettled", "converged"]), (0.24, ["violated"]):
        bounds = case.origin[0] - width, case.origin[0] + width
        assert pc.basin(case.ctrl, HORIZON, x0=case.start(), bounds=bounds, **case.options).outcomes[0] in outcomes


def be_a_baseline(case, folder):
    result = pc.basin(case.ctrl.truncate(1), HORIZON, x0=case.start(), baseline=case.ctrl, **case.options)
    assert result.baseline_costs[0] == pytest.approx(case.cost, rel=COST)


def use_an_executor(case, folder):
    with ThreadPoolExecutor(2) as executor:
        result = pc.basin(
            case.ctrl, HORIZON, x0=np.c_[case.start(), case.start(0.5)], executor=executor, **case.options
        )
    assert result.costs[0] == pytest.approx(case.cost, rel=COST)


def draw_a_parameter(case, folder):
    """Each run is the one on a plant with its own value, which a scheduled controller is told."""
    params = {"damping": stats.uniform(DAMPINGS[0], np.ptp(DAMPINGS))}
    start = case.deviation() + case.turn + case.xeq
    result = pc.basin(case.ctrl, HORIZON, x0=start, samples=2, plant=case.plant, params=params, **case.options)
    costs = [replace(case, damping=value).cost for value in result.params["damping"]]
    assert result.costs == pytest.approx(costs, rel=COST)
    assert costs[0] != pytest.approx(costs[1], rel=5 * COST)


def find_best_path(case, folder):
    """Near the operating point no limit is met, and the optimum is the value series."""
    near = unlimited_scale(case)
    best = pc.optimal_response(case.ctrl, 16, case.start(near), **case.r)
    assert best.outcome == "converged" and best.time_at_limit == 0
    assert best.cost == pytest.approx(value_at(case, near), rel=0.05 if "sdre" in case or "reduce" in case else 5e-4)
    if "rate" in case:  # Farther out, it keeps to the rate limit and pays for that.
        best = pc.optimal_response(case.ctrl, STEP * np.arange(81), case.start(), **case.r)
        assert np.abs(np.diff(best.inputs, prepend=case.origin[1][:, None])).max() <= RATE * STEP * (1 + 1e-6)
        # Anti-windup spares the integrators' cost, so with them a limit can be a saving.
        assert best.cost > 1.005 * value_at(case, 1) or "integral_action" in case


def find_level_set(case, folder):
    region = pc.level_set(case.ctrl, 0.01, samples=16, **case.options)
    assert region.limited_by == "the search radius" and "<table>" in region._repr_html_()
    assert region.contains(case.start(0.0005)) and not region.contains(case.start())


def find_residual(case, folder):
    """It falls as the fifth power of the distance for the series, and as the third for LQR."""
    far, near = (pc.hjb_residual(case.ctrl, case.start(scale), **case.r) for scale in (0.08, 0.02))
    is_exact = is_the_series(case) or ("gamma" in case and "reduce" not in case)
    assert abs(near) < abs(far) / 4 ** (4.5 if is_exact else 2.5) + 1e-7 * value_at(case, 0.02) * (
        "sample_time" in case
    )


def first_proof(case, seconds, points, **options):
    """The first of ever longer proofs that has any of these points, so that a slow machine gets the time it needs."""
    # A proof is on the turn of its set-point, and wraps no angle. So here r is the operating point's own.
    options |= case.sampling | {name: case.set_point for name in case.r}
    for timeout in seconds * 3.0 ** np.arange(5):
        proof = pc.certify(case.ctrl, timeout=timeout, **options)
        if np.any(proof.contains(points)) or timeout > 40:
            break
    return proof


def prove(case, folder):
    """From the edge of the proved set, v falls all the way."""
    proof = first_proof(case, 8 if "refine" in case else 0.5, case.start(1e-5) - case.turn)
    scale = next(scale for scale in np.geomspace(10, 1e-5, 75) if proof.contains(case.start(scale) - case.turn))
    run = pc.closed_loop_response(case.ctrl, STEP * np.arange(20), case.start(scale), **case.options)
    origin = case.with_design_states(case.origin[0] + case.turn)
    values = case.ctrl.value(np.array(run.states)[: len(origin)] - origin[:, None])
    if len(origin) < len(run.states):  # The proof's v has the last input in it too, and is not the design's.
        assert proof.contains(np.array(run.states) - np.pad(case.turn, (0, case.ctrl.nstates))[:, None]).all()
        assert values[-1] < values[0] / 10
        return
    assert (np.diff(values) < 0).all() and values[0] <= proof.level and "<table>" in proof._repr_html_()


def prove_box(case, folder):
    """The volume is that of the points that are proved, and the farthest of those converge."""
    # Around a network in six or seven states, a short proof gets only so far.
    width, seconds = (1e-3, 20) if "refine" in case else (0.3, 6)
    points = width * np.random.default_rng(0).uniform(-1, 1, (len(case.states), 4000))
    proof = first_proof(case, seconds, points + case.origin[0][:, None], box=width)
    is_proved = proof.contains(points + case.origin[0][:, None])
    assert is_proved.any() and abs(is_proved.mean() - proof.volume / (2 * width) ** len(points)) < 0.03
    farthest = points[:, is_proved][:, np.argsort(-np.abs(points[:, is_proved]).sum(axis=0))[:10]]
    assert pc.basin(case.ctrl, 3 * SETTLED, x0=farthest + case.origin[0][:, None], **case.options).converged.all()


def cost_at_the_end(case, folder):
    at_the_end = pc.terminal_cost(case.ctrl, **case.r)
    assert at_the_end(case.with_design_states(case.start(0.2)), 0) == pytest.approx(value_at(case, 0.2), rel=1e-4)


def close_the_loop(case, folder):
    """As one system, and as two that python-control joins by name."""
    ctrl, n, times = case.ctrl, len(case.states), STEP * np.arange(6)
    options = {"solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}
    loop, start = ctrl.closed_loop(**case.sampling), np.append(case.start(), np.zeros(ctrl.nstates))
    inputs = np.outer(np.append(case.references, np.zeros(len(case.inputs))), np.ones(len(times)))
    states = np.array(ct.input_output_response(loop, times, inputs, start, **options).states)[:n]
    assert_allclose(
        states, np.array(pc.closed_loop_response(ctrl, times, case.start(), **case.options).states)[:n], atol=1e-7
    )
    if "sample_time" in case or case.needs_hold:  # python-control cannot join two timebases.
        return
    others = case.inputs[: -len(case.controls)] + ctrl.input_labels[case.nmeasured :]
    joined = ct.interconnect([case.plant, ctrl.absolute()], inplist=["force", *others], outlist=case.states)
    inputs = np.outer([0, *case.ueq[: -len(case.controls)], *case.references], np.ones(len(times)))
    start[:n] = case.xeq + case.deviation() + case.turn
    by_name = np.array(ct.input_output_response(joined, times, inputs, start, **options).states)[:n]
    assert_allclose(by_name - case.xeq[:, None], states - case.origin[0][:, None], atol=1e-7)


def linearise(case, folder):
    ctrl, point = case.ctrl, case.points(0.05)[:, 0]
    steps = 1e-6 * np.eye(len(point))
    differences = (ctrl(point[:, None] + steps) - ctrl(point[:, None] - steps)) / 2e-6
    linear = ct.linearize(ctrl, point[ctrl.ninputs :], point[: ctrl.ninputs])
    assert_allclose(np.hstack([linear.D, linear.C]), differences, rtol=1e-5, atol=1e-6)


def truncate(case, folder):
    """The law of degree 1 differs from the whole by the square of the distance."""
    errors = [np.abs(case.ctrl.truncate(1)(x) - case.ctrl(x)).max() for x in (case.points(1e-2), case.points(1e-3))]
    assert errors[1] <= errors[0] / 70 and (errors[0] > 1e-7 or "sdre" in case or case.with_law)


def save_and_pickle(case, folder):
    ctrl, x = case.ctrl, case.points()
    pc.save(ctrl, folder / "ctrl.pqr")
    for twin in pc.load(folder / "ctrl.pqr"), pickle.loads(pickle.dumps(ctrl)):
        assert type(twin) is type(ctrl) and str(twin) == str(ctrl)
        assert case.needs_hold or np.array_equal(twin(x), ctrl(x))
        assert pc.closed_loop_response(twin, HORIZON, case.start(), **case.options).cost == pytest.approx(
            case.cost, rel=COST
        )


def export_to_casadi(case, folder):
    ctrl, x, step = case.ctrl, case.points(), case.step_of(case.ctrl)
    results = pc.to_casadi(ctrl, **case.sampling)(x=x + case.turn[0] * np.eye(len(x), 1))
    updates, commands = zip(*(step(point[ctrl.ninputs :], point[: ctrl.ninputs]) for point in x.T))
    assert_close(np.array(results["u"]), np.transpose(commands))
    if ctrl.nstates:
        assert_close(np.array(results["z_update"]), np.transpose(updates))


USES = {
    "closed_loop_response": respond,
    "basin": find_basin,
    "compare_degrees": compare,
    "plant=": on_a_given_plant,
    "sample_time=": hold,
    "delay=": delay,
    "noise=": noise,
    "disturbance=": disturb,
    "bounds=": bound,
    "baseline=": be_a_baseline,
    "executor=": use_an_executor,
    "params=": draw_a_parameter,
    "optimal_response": find_best_path,
    "level_set": find_level_set,
    "hjb_residual": find_residual,
    "certify": prove,
    "certify over a box": prove_box,
    "terminal_cost": cost_at_the_end,
    "closed_loop": close_the_loop,
    "linearize": linearise,
    "truncate": truncate,
    "save": save_and_pickle,
    "to_c": export,
    "precision=": export_in_floats,
    "to_casadi": export_to_casadi,
}
# The uses that are tried with no `sample_time`, and so need a loop that runs as it is.
WITHOUT_HOLD = "hjb_residual", "linearize", "truncate"
