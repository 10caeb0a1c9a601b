"""One small plant that can be given any of the features, and its loop simulated with no help from the package."""

from dataclasses import dataclass
from functools import cache, cached_property
from unittest import mock

import control as ct
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pqr_control as pc
from pqr_control._controllers.controller import design_of
from pqr_control._optimal.training import Effort

# The limit is active at the start, and just above the force that the spring can exert.
STEP, LIMIT = 0.2, 0.26
# Costs are compared over the first, and a run has settled by the second.
HORIZON, SETTLED = 4, 20
GAMMA, DISCOUNT = 5, 0.1
EXOSYSTEM = np.array([[0, 1, 0], [-0.25, 0, 0.25], [0, 0, 0]])  # a sinusoid about a mean
LITTLE_EFFORT = Effort(6, 6, 2, 30, 20, 1, 8)

# These are fixed when the controller is designed, so their order does not matter.
OPTIONS = [
    *("dt", "mass", "singular mass", "invariants", "xeq", "input terms", "two inputs", "N", "extra_cost"),
    *("integral_action", "control_indices", "state_indices", "sample_time", "gamma", "discount", "reduce", "sparse"),
    "sdre",
]
# These take a controller, and give another.
WRAPPERS = ["guard", "limit", "antiwindup", "absolute", "refine", "output_feedback", "track", "exosystem", "at"]
# What a feature cannot do without.
NEEDS = {"gamma": ["control_indices"], "sparse": ["reduce"], "antiwindup": ["integral_action"], "absolute": ["xeq"]}


@dataclass(frozen=True)
class Case:
    """A mass on a spring that pushes it away, and a lag that follows it. Some features bring a state or an input.

    `with_law` puts another kind of law in the place of the series.
    """

    features: tuple
    with_law: object = None

    def __str__(self):
        return ", ".join(self.features) or "plain"

    def __contains__(self, feature):
        return any(feature == each or feature in NEEDS.get(each, []) for each in self.features)

    @cached_property
    def states(self):
        added = {"tension": "singular mass", "square": "invariants", "angle": "state_indices"}
        return ["position", "speed", "lag", *(state for state, feature in added.items() if feature in self)]

    @cached_property
    def controls(self):
        return ["force", "trim"] if "two inputs" in self else ["force"]

    @cached_property
    def inputs(self):
        return ["gust"] * ("control_indices" in self) + self.controls

    @property
    def dt(self):
        return STEP if "dt" in self else 0

    @cached_property
    def xeq(self):
        return np.array([2, -30, 0.5, 7, 1, -4][: len(self.states)]) * ("xeq" in self)

    @cached_property
    def ueq(self):
        return np.array([{"gust": -4, "force": 0.7, "trim": 12}[name] for name in self.inputs]) * ("xeq" in self)

    def rates(self, x, u):
        """In deviations. The row of the tension is its algebraic equation."""
        position, speed, lag = x[:3]
        inputs, tension = dict(zip(self.inputs, u)), dict(zip(self.states, x)).get("tension", position**2)
        force = inputs["force"] * (1 + 0.3 * lag if "input terms" in self else 1) + inputs.get("gust", 0)
        rates = {
            "position": speed,
            "speed": 0.5 * position - 0.5 * speed + 0.4 * tension - position**3 + force,
            "lag": position - lag + inputs.get("trim", 0),
            "tension": position**2 - tension,
            "square": 2 * position * speed + self.dt * speed**2,
            "angle": position,
        }
        return np.array([rates[state] for state in self.states])

    def update(self, t, x, u, params=None):
        rates = self.rates(x - self.xeq, u - self.ueq)
        return x + self.dt * rates if self.dt else rates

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

    def design(self):
        size = len(self.states) - ("state_indices" in self) + ("integral_action" in self)
        keywords = {
            "N": np.eye(size, len(self.controls)) * 0.2,
            "extra_cost": [(0.5, [0, 0, 1, 1], []), (0.2, [2], [0, 0])],
            "integral_action": np.eye(1, size - 1),
            "gamma": GAMMA,
            "control_indices": self.controls,
            "state_indices": self.states[:-1],
            "sample_time": STEP,
            "discount": DISCOUNT,
            "reduce": 2,
        }
        keywords = {name: value for name, value in keywords.items() if name in self}
        if "sparse" in self:
            keywords["method"] = "sparse"
        ctrl = (pc.sdre if "sdre" in self else pc.pqr)(self.model, 1, 1, **keywords)
        return ctrl if self.with_law is None else self.with_law(ctrl)

    @property
    def ctrl(self):
        return _controller(self)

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
                # The series is nearly optimal here, so a network must be forced on it, however little that gains.
                with (
                    mock.patch("pqr_control._synthesis.refine.FULL_EFFORT", LITTLE_EFFORT),
                    mock.patch("pqr_control._optimal.training._ALREADY_GOOD", -np.inf),
                    mock.patch("pqr_control._optimal.evaluation._is_worse", return_value=False),
                ):
                    refined = pc.refine(ctrl, 12, box=0.3)
                assert design_of(refined).core.correction is not None, "a refined law with no network tests nothing"
                return refined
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

    @cached_property
    def rest(self):
        return self.rest_of(self.ctrl)

    @cached_property
    def nmeasured(self):
        return sum(not label.startswith("r[") for label in self.ctrl.input_labels)

    @property
    def set_point(self):
        """A tracker's r for the operating point. Any other controller's is empty."""
        return self.rest[self.nmeasured : self.ctrl.ninputs]

    @property
    def r(self):
        """The argument that an analysis needs for a tracker."""
        return {"r": self.set_point} if len(self.set_point) else {}

    @cached_property
    def origin(self):
        """The operating point in the controller's coordinates: the states, and then the controls."""
        is_absolute = any(each in self for each in ("absolute", "output_feedback", "track", "exosystem", "at"))
        return self.xeq * is_absolute, self.ueq[-len(self.controls) :] * is_absolute

    def points(self, size=0.3):
        spread = np.full(len(self.rest), size)
        spread[[label.startswith("covariance") for label in self.ctrl.input_labels + self.ctrl.state_labels]] /= 100
        return self.rest[:, None] + spread[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(self.rest), 6))

    def deviation(self, scale=1.0):
        """A start that meets any constraint. At full scale the higher terms of the law matter."""
        return self.completed(scale * np.array([0.25, -0.03, 0.1, 0, 0, 0][: len(self.states)]))

    def start(self, scale=1.0):
        return self.origin[0] + self.deviation(scale)

    def completed(self, x):
        return np.where(np.isin(self.states, ["tension", "square"]), x[0] ** 2, x)

    def with_integrators(self, x):
        return np.append(x, [0] * ("integral_action" in self))

    @property
    def hold(self):
        """The argument that makes the loop a sampled one, if it is not."""
        return {} if self.ctrl.dt else {"sample_time": STEP}

    def running_cost(self, t, x, z, u):
        seen = np.append(x[: len(x) - ("state_indices" in self)], z[: int("integral_action" in self)])
        cost = seen @ seen + u @ u + 0.4 * (x[: len(u)] @ u) * ("N" in self)
        if "extra_cost" in self:
            cost += 0.5 * (x[0] * x[1]) ** 2 + 0.2 * x[2] * u[0] ** 2
        return cost * np.exp(-DISCOUNT * t * ("discount" in self))

    def readings(self, x):
        """The controller's inputs, for this deviation of the plant."""
        return self.rest[: self.ctrl.ninputs] + np.pad(x[: self.nmeasured], (0, len(self.set_point)))

    def step_of(self, ctrl):
        """A discrete or static controller as a function from (state, readings) to (next state, u)."""
        return lambda z, y: (ctrl.dynamics(0, z, y) if len(z) else z, ctrl.output(0, z, y))

    def simulated(self, ctrl, load=0.0):
        """The cost from the start, and the last state. `load` is added to the force."""
        if ctrl.dt:
            return self.simulated_in_steps(self.step_of(ctrl), np.zeros(ctrl.nstates), load=load)
        n = len(self.states)

        def rate(t, point):
            x, z = self.completed(point[:n]), point[n:-1]
            u = ctrl.output(t, z, self.readings(x)) - self.origin[1]
            of_controller = ctrl.dynamics(t, z, self.readings(x)) if len(z) else []
            return [*self._plant_rates(x, u, load), *of_controller, self.running_cost(t, x, z, u)]

        start = np.append(self.deviation(), np.zeros(ctrl.nstates + 1))
        end = solve_ivp(rate, [0, HORIZON], start, rtol=1e-8, atol=1e-10).y[:, -1]
        return end[-1], self.completed(end[:n])

    def simulated_in_steps(self, step, z, delay=0.0, load=0.0):
        """The same under a controller that reads the state every STEP, and whose commands arrive `delay` later."""
        x, cost, held = self.deviation(), 0.0, np.zeros(len(self.controls))
        for t in STEP * np.arange(round(HORIZON / STEP)):
            following, command = step(z, self.readings(x))
            command = command - self.origin[1]
            if self.dt:
                u = held if delay else command
                x, cost = x + STEP * self._plant_rates(x, u, load), cost + self.running_cost(t, x, z, u)
            else:
                integrators = np.polynomial.Polynomial([z[:1].sum(), (following - z)[:1].sum() / STEP])
                for begin, end, u in (0, delay, held), (delay, STEP, command):
                    x, cost = self._held(t, begin, end, x, u, integrators, cost, load)
            z, held = following, command
        return cost, x

    def _held(self, t, begin, end, x, u, integrators, cost, load):
        """Part of a sample, in steps of the classical Runge–Kutta method. Integrators ramp between samples."""

        def rate(elapsed, point):
            x = self.completed(point[:-1])
            return np.append(
                self._plant_rates(x, u, load), self.running_cost(t + elapsed, x, [integrators(elapsed)], u)
            )

        point, h = np.append(x, cost), (end - begin) / 2
        for elapsed in (begin, begin + h) if h else ():
            first = rate(elapsed, point)
            second = rate(elapsed + h / 2, point + h / 2 * first)
            third = rate(elapsed + h / 2, point + h / 2 * second)
            point = point + h / 6 * (first + 2 * (second + third) + rate(elapsed + h, point + h * third))
        return self.completed(point[:-1]), point[-1]

    def _plant_rates(self, x, u, load):
        inputs = np.append([0] * ("control_indices" in self), u)
        inputs[self.inputs.index("force")] += load
        return self.rates(x, inputs)

    @cached_property
    def cost(self):
        return self.simulated(self.ctrl)[0]


@cache
def _controller(case):
    ctrl = case.design()
    for feature in case.features:
        if feature in WRAPPERS:
            ctrl = case.wrapped(ctrl, feature)
    return ctrl
