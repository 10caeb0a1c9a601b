"""One small plant that can be given any feature, and every use to which a controller can be put."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, cached_property

import control as ct
import numpy as np
import pytest
import sympy
from compiled import Compiled
from helpers import assert_close
from scipy.linalg import expm

import pqr_control as pc

STEP, HORIZON, LIMIT = 0.2, 30, 3.0
EXOSYSTEM = np.array([[0, 1, 0], [-0.25, 0, 0.25], [0, 0, 0]])  # a sinusoid about a mean

# These are fixed when the controller is designed, so their order does not matter.
OPTIONS = [
    *("dt", "mass", "singular mass", "invariants", "xeq", "N", "extra_cost", "integral_action", "control_indices"),
    *("state_indices", "sample_time", "gamma", "discount", "reduce", "sparse", "sdre"),
]
# These take a controller, and give another.
WRAPPERS = ["guard", "limit", "antiwindup", "absolute", "refine", "output_feedback", "track", "exosystem", "at"]
# What a feature cannot do without.
NEEDS = {"gamma": ["control_indices"], "sparse": ["reduce"], "antiwindup": ["integral_action"], "absolute": ["xeq"]}


@dataclass(frozen=True)
class Case:
    """A mass on a spring that pushes it away, and a lag that follows it. Some features bring a state or an input."""

    features: tuple

    def __contains__(self, feature):
        return any(feature == each or feature in NEEDS.get(each, []) for each in self.features)

    @property
    def states(self):
        added = {"tension": "singular mass", "square": "invariants", "angle": "state_indices"}
        return ["position", "speed", "lag", *(state for state, feature in added.items() if feature in self)]

    @property
    def inputs(self):
        return ["gust", "force"] if "control_indices" in self else ["force"]

    @property
    def dt(self):
        return STEP if "dt" in self else 0

    @property
    def xeq(self):
        return np.array([2, -30, 0.5, 7, 1, -4][: len(self.states)]) * ("xeq" in self)

    @property
    def ueq(self):
        return np.array([-4, 0.7][-len(self.inputs) :]) * ("xeq" in self)

    def update(self, t, x, u, params=None):
        deviations = dict(zip(self.states, x - self.xeq))
        position, speed, lag = (deviations[state] for state in self.states[:3])
        tension = deviations.get("tension", position**2)
        acceleration = 0.5 * position - 0.5 * speed + 0.4 * tension - position**3 + sum(u - self.ueq)
        rates = {"position": speed, "speed": acceleration, "lag": position - lag, "angle": position}
        rates["tension"] = position**2 - tension
        rates["square"] = 2 * position * speed + self.dt * speed**2
        result = np.array([rates[state] for state in self.states])
        return x + self.dt * result if self.dt else result

    @cached_property
    def model(self):
        x, u = np.array(sympy.symbols(self.states)), np.array(sympy.symbols(self.inputs))
        mixing = np.eye(len(x))
        if "mass" in self:
            mixing[1, :2] = 0.25, 2
        mass = mixing * (np.array(self.states) != "tension") if "mass" in self or "singular mass" in self else None
        rhs = mixing @ self.update(0, x, u)
        if "invariants" not in self:
            return pc.from_sympy(rhs, x, u, xeq=self.xeq, ueq=self.ueq, mass=mass, dt=self.dt)

        def invariant(state):
            return state[self.states.index("square")] - (state[0] - self.xeq[0]) ** 2

        system = self.plant if mass is None or "xeq" in self else pc.from_sympy(rhs, x, u, mass=mass, dt=self.dt)
        return pc.from_nlsys(system, self.xeq, self.ueq, degree=3, invariants=invariant)

    @cached_property
    def plant(self):
        """The true plant. An `nlsys` cannot have an algebraic equation, so there the model serves."""
        if "singular mass" in self and "invariants" not in self:
            return self.model
        return ct.nlsys(self.update, states=self.states, inputs=self.inputs, outputs=self.states, dt=self.dt)

    @property
    def ctrl(self):
        return _controller(self)

    def design(self):
        size = len(self.states) - ("state_indices" in self) + ("integral_action" in self)
        keywords = {
            "N": np.eye(size, 1) * 0.2,
            "extra_cost": [(0.5, [0, 0, 1, 1], []), (0.2, [2], [0, 0])],
            "integral_action": np.eye(1, size - 1),
            "control_indices": ["force"],
            "state_indices": self.states[:-1],
            "sample_time": STEP,
            "gamma": 5,
            "discount": 0.1,
            "reduce": 2,
        }
        keywords = {name: value for name, value in keywords.items() if name in self}
        if "sparse" in self:
            keywords["method"] = "sparse"
        return (pc.sdre if "sdre" in self else pc.pqr)(self.model, 1, 1, **keywords)

    def wrapped(self, ctrl, wrapper):
        match wrapper:
            case "guard":
                return pc.guard(ctrl)
            case "limit" | "antiwindup":
                at_rest = ctrl(self.rest_of(ctrl))
                return pc.limit(ctrl, at_rest - LIMIT, at_rest + LIMIT, antiwindup=wrapper == "antiwindup")
            case "absolute":
                return ctrl.absolute()
            case "refine":
                return pc.refine(ctrl, 12, box=0.02)
            case "output_feedback":
                return pc.output_feedback(ctrl, [0], 1, 0.1)
            case "track":
                return pc.track(ctrl, [0])
            case "exosystem":
                return pc.track(ctrl, [0], exosystem=expm(self.dt * EXOSYSTEM) if self.dt else EXOSYSTEM)
        return pc.track(ctrl, [0]).at(self.xeq[0])

    def rest_of(self, ctrl):
        """Its inputs and states at the operating point."""
        at_rest = dict(zip(self.states, self.xeq)) | {"r[0]": self.xeq[0], "r[2]": self.xeq[0]}
        return np.array([at_rest.get(label, 0) for label in ctrl.input_labels] + [0] * ctrl.nstates, float)

    @property
    def set_point(self):
        """A tracker's r for the operating point. Any other controller's is empty."""
        return self.rest_of(self.ctrl)[np.flatnonzero([label.startswith("r[") for label in self.ctrl.input_labels])]

    def points(self, size=0.3):
        rest = self.rest_of(self.ctrl)
        spread = np.full(len(rest), size)
        spread[[label.startswith("P") for label in self.ctrl.input_labels + self.ctrl.state_labels]] /= 100
        return rest[:, None] + spread[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(rest), 6))

    @property
    def start(self):
        """A small deviation that meets any constraint."""
        values = {"position": 0.01, "speed": -0.005, "lag": 0.005, "tension": 1e-4, "square": 1e-4, "angle": 0}
        return np.array([values[state] for state in self.states])

    @property
    def value(self):
        """What the series says that the start costs."""
        return self.ctrl.value(np.append(self.start, [0] * ("integral_action" in self)))

    @property
    def hold(self):
        """What makes the loop a sampled one, if it is not."""
        return {} if self.ctrl.dt else {"sample_time": STEP}

    def check_cost(self, cost):
        """An observer must first find the state, and no disturbance comes to a robust design."""
        if "output_feedback" in self:
            assert 0.8 * self.value < cost < 30 * self.value
        elif "gamma" in self:
            assert 0.8 * self.value < cost < self.value
        else:
            assert cost == pytest.approx(self.value, rel=5e-3)


@cache
def _controller(case):
    ctrl = case.design()
    for feature in case.features:
        if feature in WRAPPERS:
            ctrl = case.wrapped(ctrl, feature)
    return ctrl


def respond(case, folder):
    run = pc.closed_loop_response(case.ctrl, HORIZON, case.start)
    assert run.outcome == "converged" and "<table>" in run._repr_html_()
    case.check_cost(run.cost)


def find_basin(case, folder):
    result = pc.basin(case.ctrl, HORIZON, box=0.01, samples=3)
    assert result.converged.all() and result.baseline_converged.all() and "<table>" in result._repr_html_()
    case.check_cost(pc.basin(case.ctrl, HORIZON, x0=case.start).costs[0])


def compare(case, folder):
    table = pc.compare_degrees(case.ctrl, HORIZON, case.start)
    assert (table.outcomes == "converged").all() and "<table>" in table._repr_html_()
    case.check_cost(pc.closed_loop_response(table.best, HORIZON, case.start).cost)


def on_the_true_plant(case, folder):
    start = case.start if case.plant is case.model else case.start + case.xeq
    run = pc.closed_loop_response(case.ctrl, HORIZON, start, plant=case.plant)
    assert run.outcome == "converged"
    case.check_cost(run.cost)


def hold(case, folder):
    run = pc.closed_loop_response(case.ctrl, HORIZON, case.start, sample_time=STEP)
    assert run.outcome == "converged" and run.cost == pytest.approx(_plain_cost(case), rel=0.4)


def delay(case, folder):
    late = pc.closed_loop_response(case.ctrl, HORIZON, case.start, delay=case.dt or 0.03, **case.hold)
    assert late.outcome == "converged" and late.inputs[0, 0] == 0 and late.cost != _plain_cost(case, **case.hold)


def noise(case, folder):
    noisy = pc.closed_loop_response(case.ctrl, HORIZON, case.start, noise=1e-6, **case.hold)
    assert noisy.outcome == "converged" and 0 < abs(noisy.cost / _plain_cost(case, **case.hold) - 1) < 0.01


def disturb(case, folder):
    """A steady push on the force is cancelled if there are integrators, and leaves an offset if not."""
    run = pc.closed_loop_response(case.ctrl, 2 * HORIZON, case.start, disturbance=[0, 0.01][-len(case.inputs) :])
    assert (abs(run.states[0, -1]) < 1e-5) == ("integral_action" in case)


def bound(case, folder):
    for width, outcome in (1, "converged"), (0.009, "violated"):
        assert pc.basin(case.ctrl, HORIZON, x0=case.start, bounds=(-width, width)).outcomes[0] == outcome


def be_a_baseline(case, folder):
    result = pc.basin(case.ctrl, HORIZON, x0=case.start, baseline=case.ctrl)
    assert result.baseline_costs == pytest.approx(result.costs, rel=1e-6)


def use_an_executor(case, folder):
    with ThreadPoolExecutor(2) as executor:
        case.check_cost(pc.basin(case.ctrl, HORIZON, x0=case.start, executor=executor).costs[0])


def find_best_path(case, folder):
    best = pc.optimal_response(case.ctrl, 12, case.start)
    assert best.outcome == "converged" and best.cost == pytest.approx(case.value, rel=5e-3)


def find_level_set(case, folder):
    region = pc.level_set(case.ctrl, 0.05, samples=8)
    assert region.contains(case.start / 10) and "<table>" in region._repr_html_()


def find_residual(case, folder):
    assert abs(pc.hjb_residual(case.ctrl, case.start)) < 0.02 * case.value


def prove(case, folder):
    proof = pc.certify(case.ctrl, timeout=1)
    assert proof.contains(case.start / 100) and "<table>" in proof._repr_html_()


def cost_at_the_end(case, folder):
    is_in_deviations = not any(each in case for each in ("absolute", "output_feedback", "at"))
    start = case.start if is_in_deviations else case.start + case.xeq
    at_the_end = pc.terminal_cost(case.ctrl)
    assert at_the_end(np.append(start, [0] * ("integral_action" in case)), 0) == pytest.approx(case.value, rel=0.01)


def close_the_loop(case, folder):
    loop = case.ctrl.closed_loop()
    times = np.arange(0, HORIZON, STEP)
    start = np.append(case.start, np.zeros(case.ctrl.nstates))
    inputs = np.zeros((loop.ninputs, len(times)))
    inputs[: len(case.set_point)] = case.set_point[:, None]
    states = ct.input_output_response(loop, times, inputs, start, solve_ivp_kwargs={"atol": 1e-9}).states
    assert np.abs(states[:3, -1]).max() < 1e-5


def linearise(case, folder):
    ctrl, point = case.ctrl, case.points(0.05)[:, 0]
    steps = 1e-6 * np.eye(len(point))
    differences = (ctrl(point[:, None] + steps) - ctrl(point[:, None] - steps)) / 2e-6
    linear = ct.linearize(ctrl, point[ctrl.ninputs :], point[: ctrl.ninputs])
    np.testing.assert_allclose(np.hstack([linear.D, linear.C]), differences, rtol=1e-5, atol=1e-6)


def truncate(case, folder):
    x, at_rest = case.points(1e-4), case.ctrl(case.rest_of(case.ctrl))
    assert_close(case.ctrl.truncate(1)(x) - at_rest, case.ctrl(x) - at_rest, 1e-2)


def save_and_pickle(case, folder):
    ctrl, x = case.ctrl, case.points()
    pc.save(ctrl, folder / "ctrl.pqr")
    for twin in pc.load(folder / "ctrl.pqr"), pickle.loads(pickle.dumps(ctrl)):
        assert type(twin) is type(ctrl) and str(twin) == str(ctrl) and np.array_equal(twin(x), ctrl(x))


def export(case, folder, precision="double", tolerance=1e-8):
    """The step function, fed the readings of a sampled run, gives that run's commands."""
    ctrl, rest = case.ctrl, case.rest_of(case.ctrl)
    compiled = Compiled(pc.to_c(ctrl, "law", sample_time=STEP, precision=precision), folder)
    analysed = ctrl.at(case.set_point) if len(case.set_point) else ctrl
    run = pc.closed_loop_response(analysed, STEP * np.arange(4), case.start, **case.hold)
    nmeasured, state = ctrl.ninputs - len(case.set_point), compiled.zero_state()
    for x, expected in zip(np.array(run.states).T[:3], np.array(run.inputs).T):
        reading = rest[: ctrl.ninputs].copy()
        reading[:nmeasured] += x[:nmeasured]
        state, _, u = compiled.call("law_step", state, reading, [0])
        np.testing.assert_allclose(u - ctrl(rest), expected, rtol=0, atol=tolerance)


def export_in_floats(case, folder):
    export(case, folder, "single", 2e-5)


def export_to_casadi(case, folder):
    function, x = pc.to_casadi(case.ctrl), case.points()
    assert_close(np.array(function(x)), case.ctrl(x))


def _plain_cost(case, **options):
    return pc.closed_loop_response(case.ctrl, HORIZON, case.start, **options).cost


USES = {
    "closed_loop_response": respond,
    "basin": find_basin,
    "compare_degrees": compare,
    "plant=": on_the_true_plant,
    "sample_time=": hold,
    "delay=": delay,
    "noise=": noise,
    "disturbance=": disturb,
    "bounds=": bound,
    "baseline=": be_a_baseline,
    "executor=": use_an_executor,
    "optimal_response": find_best_path,
    "level_set": find_level_set,
    "hjb_residual": find_residual,
    "certify": prove,
    "terminal_cost": cost_at_the_end,
    "closed_loop": close_the_loop,
    "linearize": linearise,
    "truncate": truncate,
    "save": save_and_pickle,
    "to_c": export,
    "precision=": export_in_floats,
    "to_casadi": export_to_casadi,
}
