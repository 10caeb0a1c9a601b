"""One small plant that can be given any of the features, and its loop simulated with no help from the package."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from unittest import mock

import control as ct
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pqr_control as pc
from pqr_control._blocks.functions import BlockFunctions
from pqr_control._controllers.controller import design_of
from pqr_control._optimal.training import Effort

# The limit is active at the start, and just above the force that the spring can exert.
STEP, LIMIT = 0.2, 0.26
# The rate limit is active at the start too, with or without the weight.
RATE, RATE_WEIGHT = 0.5, 0.1
TURN = 2 * np.pi
# Costs are compared over the first, and a run has settled by the second.
HORIZON, SETTLED = 4, 20
GAMMA, DISCOUNT = 5, 0.1
# The plant's one parameter: its value in the design, and the range of a schedule.
DAMPING, DAMPINGS = 0.5, (0.45, 0.6)
EXOSYSTEM = np.array([[0, 1, 0], [-0.25, 0, 0.25], [0, 0, 0]])  # a sinusoid about a mean
LITTLE_EFFORT = Effort(6, 6, 2, 30, 20, 1, 8)

# These are fixed when the controller is designed, so their order does not matter.
OPTIONS = [
    *("dt", "mass", "singular mass", "invariants", "xeq", "input terms", "two inputs", "N", "extra_cost"),
    *("integral_action", "control_indices", "state_indices", "sample_time", "gamma", "discount", "reduce", "sparse"),
    *("sdre", "rate_weight", "angles"),
]
# These take a controller, and give another.
WRAPPERS = [
    *("guard", "limit", "antiwindup", "rate", "absolute", "refine", "output_feedback", "track", "exosystem", "at"),
    "schedule",
]
# What a feature cannot do without.
NEEDS = {"gamma": ["control_indices"], "sparse": ["reduce"], "antiwindup": ["integral_action"], "absolute": ["xeq"]}


@dataclass(frozen=True)
class Case:
    """A mass on a spring that pushes it away, and a lag that follows it. Some features bring a state or an input.

    With "angles" the plant feels only the sine of the position. The package is then given starts and set-points that
    are whole turns away, and the simulation here, which knows nothing of turns, is given the near ones.

    `with_law` puts another kind of law in the place of the series. `damping` is that of the simulation here, and
    the package's plant and controller keep the design's. `horizon` goes to `pqr`.
    """

    features: tuple
    with_law: object = None
    damping: float = DAMPING
    horizon: float | None = None

    def __str__(self):
        return ", ".join(self.features) or "plain"

    def __contains__(self, feature):
        return any(feature == each or feature in NEEDS.get(each, []) for each in self.features)

    @cached_property
    def states(self):
        added = {"tension": "singular mass", "square": "invariants", "distance": "state_indices"}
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

    def stretch(self, position, speed=0):
        if "angles" not in self:
            return position
        if "singular mass" in self:  # Such a plant is a polynomial, which repeats only if it ignores the angle.
            return 2 * speed
        return sympy.sin(position) if isinstance(position, sympy.Expr) else np.sin(position)

    def rates(self, x, u, damping):
        """In deviations. The row of the tension is its algebraic equation."""
        position, speed, lag = self.stretch(*x[:2]), x[1], x[2]
        inputs, tension = dict(zip(self.inputs, u)), dict(zip(self.states, x)).get("tension", position**2)
        force = inputs["force"] * (1 + 0.3 * lag if "input terms" in self else 1) + inputs.get("gust", 0)
        rates = {
            "position": speed,
            "speed": 0.5 * position - damping * speed + 0.4 * tension - position**3 + force,
            "lag": position - lag + inputs.get("trim", 0),
            "tension": position**2 - tension,
            "square": 2 * position * speed + self.dt * speed**2,
            "distance": position,
        }
        if "angles" in self and self.dt:
            rates["square"] = (self.stretch(x[0] + self.dt * speed) ** 2 - position**2) / self.dt
        elif "angles" in self:
            rates["square"] = self.stretch(2 * x[0]) * speed
        return np.array([rates[state] for state in self.states])

    def update(self, t, x, u, params):
        rates = self.rates(x - self.xeq, u - self.ueq, params["damping"])
        return x + self.dt * rates if self.dt else rates

    @cached_property
    def model(self):
        x, u = np.array(sympy.symbols(self.states)), np.array(sympy.symbols(self.inputs))
        mixing = np.eye(len(x))
        if "mass" in self:
            mixing[1, :2] = 0.25, 2
        mass = mixing * (np.array(self.states) != "tension") if "mass" in self or "singular mass" in self else None
        # Only a schedule needs the parameter by name. Without one, a polynomial model is its own plant.
        params = {"damping": DAMPING} if "schedule" in self else None
        rhs = mixing @ self.update(0, x, u, {"damping": sympy.Symbol("damping") if params else DAMPING})
        options = {"mass": mass, "dt": self.dt, "params": params} | ({"degree": 3} if "angles" in self else {})
        if "invariants" not in self:
            return pc.from_sympy(rhs, x, u, xeq=self.xeq, ueq=self.ueq, **options)

        def invariant(state):
            return state[self.states.index("square")] - self.stretch(state[0] - self.xeq[0]) ** 2

        system = self.plant if mass is None or "xeq" in self else pc.from_sympy(rhs, x, u, **options)
        return pc.from_nlsys(system, self.xeq, self.ueq, degree=3, invariants=invariant)

    @cached_property
    def plant(self):
        """The true plant. An `nlsys` cannot have an algebraic equation, so there the model serves."""
        if "singular mass" in self and "invariants" not in self:
            return self.model
        labels = {"states": self.states, "inputs": self.inputs, "outputs": self.states}
        return ct.nlsys(self.update, **labels, dt=self.dt, params={"damping": DAMPING})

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
            "rate_weight": RATE_WEIGHT,
            "angles": ["position"],
        }
        keywords = {name: value for name, value in keywords.items() if name in self}
        if self.horizon:
            keywords["horizon"] = self.horizon
        if "sparse" in self:
            keywords["method"] = "sparse"
        ctrl = (pc.sdre if "sdre" in self else pc.pqr)(self.model, 1, 1, **keywords)
        return ctrl if self.with_law is None else self.with_law(ctrl)

    @property
    def ctrl(self):
        return _controller(replace(self, damping=DAMPING))

    def wrapped(self, ctrl, wrapper):
        match wrapper:
            case "guard":
                return pc.guard(ctrl)
            case "limit" | "antiwindup" | "rate":
                # A call replaces all limits, so it repeats those that came before.
                so_far, free = self.features[: self.features.index(wrapper) + 1], pc.limit(ctrl, None, None)
                at_rest, room = free(self.rest_of(free)), LIMIT if {"limit", "antiwindup"} & {*so_far} else np.inf
                rate = RATE if "rate" in so_far else None
                return pc.limit(ctrl, at_rest - room, at_rest + room, rate=rate, antiwindup=wrapper != "limit")
            case "absolute":
                return ctrl.absolute()
            case "refine":
                # The series is nearly optimal here, so a network must be forced on it, however little that gains.
                with (
                    mock.patch("pqr_control._synthesis.refine.FULL_EFFORT", LITTLE_EFFORT),
                    mock.patch("pqr_control._optimal.training._ALREADY_GOOD", -np.inf),
                    mock.patch("pqr_control._optimal.evaluation._is_worse", return_value=False),
                ):
                    setpoints = self.xeq[0] + np.array([-0.02, 0.04]) if "r[0]" in ctrl.input_labels else None
                    refined = pc.refine(ctrl, 12, box=0.3, setpoints=setpoints)
                assert design_of(refined).core.correction is not None, "a refined law with no network tests nothing"
                return refined
            case "output_feedback":
                return pc.output_feedback(ctrl, [0], 1, 0.1)
            case "track":
                return pc.track(ctrl, [0])
            case "exosystem":
                return pc.track(ctrl, [0], exosystem=expm(self.dt * EXOSYSTEM) if self.dt else EXOSYSTEM)
            case "schedule":
                return pc.schedule(ctrl, {"damping": DAMPINGS})
        values = [{"damping": DAMPING}] * ("damping" in ctrl.input_labels)
        return pc.track(ctrl, [0]).at(*values, self.xeq[0])

    def rest_of(self, ctrl):
        """Its inputs and states at the operating point."""
        at_rest = dict(zip(self.states, self.xeq)) | {"r[0]": self.xeq[0], "r[2]": self.xeq[0], "damping": self.damping}
        return np.array([at_rest.get(label, 0) for label in ctrl.input_labels] + [0] * ctrl.nstates, float)

    @cached_property
    def rest(self):
        return self.rest_of(self.ctrl)

    @cached_property
    def nmeasured(self):
        return sum(not label.startswith(("r[", "damping")) for label in self.ctrl.input_labels)

    @property
    def references(self):
        """The controller's inputs that follow the measurements: any set-point, and then any scheduled parameter."""
        return self.rest[self.nmeasured : self.ctrl.ninputs]

    @property
    def set_point(self):
        """A tracker's r for the operating point. Any other controller's is empty."""
        return self.references[: sum(label.startswith("r[") for label in self.ctrl.input_labels)]

    @property
    def r(self):
        """The argument that an analysis needs for a tracker."""
        turns = -2 * TURN * ("angles" in self and len(self.set_point) == 1)
        return {"r": self.set_point + turns} if len(self.set_point) else {}

    @property
    def needs_hold(self):
        """Whether it limits the change from one sample to the next, and has no samples of its own."""
        return "rate" in self and not any(each in self for each in ("dt", "sample_time", "rate_weight"))

    @property
    def sampling(self):
        return {"sample_time": STEP} if self.needs_hold else {}

    @property
    def options(self):
        """The arguments that a run cannot do without."""
        return self.r | self.sampling

    @cached_property
    def turn(self):
        """A change of the state that makes no difference."""
        return TURN * np.eye(len(self.states))[0] * ("angles" in self)

    @cached_property
    def origin(self):
        """The operating point in the controller's coordinates: the states, and then the controls."""
        absolute = "absolute", "output_feedback", "track", "exosystem", "at", "schedule"
        is_absolute = any(each in self for each in absolute)
        return self.xeq * is_absolute, self.ueq[-len(self.controls) :] * is_absolute

    def points(self, size=0.3):
        spread = np.full(len(self.rest), size)
        labels = self.ctrl.input_labels + self.ctrl.state_labels
        spread[[label.startswith("covariance") for label in labels]] /= 100
        spread[[label == "damping" for label in labels]] /= 10
        return self.rest[:, None] + spread[:, None] * np.random.default_rng(0).uniform(-1, 1, (len(self.rest), 6))

    def deviation(self, scale=1.0):
        """A start that meets any constraint. At full scale the higher terms of the law matter."""
        return self.completed(scale * np.array([0.25, -0.03, 0.1, 0, 0, 0][: len(self.states)]))

    def start(self, scale=1.0):
        return self.origin[0] + self.deviation(scale) + self.turn

    def completed(self, x):
        return np.where(np.isin(self.states, ["tension", "square"]), self.stretch(*x[:2]) ** 2, x)

    def with_design_states(self, x):
        """With zeros for the controller's states that the value function has."""
        return np.append(x, [0] * (("integral_action" in self) + len(self.controls) * ("rate_weight" in self)))

    @property
    def hold(self):
        """The argument that makes the loop a sampled one, if it is not."""
        return {} if self.ctrl.dt else {"sample_time": STEP}

    def running_cost(self, t, x, z, u, change):
        """`change` is the rate of u, or on a discrete plant its increment."""
        seen = np.append(x[: len(x) - ("state_indices" in self)], z[: int("integral_action" in self)])
        cost = seen @ seen + u @ u + 0.4 * (x[: len(u)] @ u) * ("N" in self)
        if "rate_weight" in self:
            cost += RATE_WEIGHT * change @ change
        if "extra_cost" in self:
            cost += 0.5 * (x[0] * x[1]) ** 2 + 0.2 * x[2] * u[0] ** 2
        return cost * np.exp(-DISCOUNT * t * ("discount" in self))

    def readings(self, x):
        """The controller's inputs, for this deviation of the plant."""
        return self.rest[: self.ctrl.ninputs] + np.pad(x[: self.nmeasured], (0, len(self.references)))

    def step_of(self, ctrl):
        """A discrete or static controller as a function from (state, readings) to (next state, u)."""
        if self.needs_hold:
            held = BlockFunctions(design_of(ctrl).sampled(STEP).block)
            return lambda z, y: (held.update_at(np.append(y, z)), held.command_at(np.append(y, z)))
        return lambda z, y: (ctrl.dynamics(0, z, y) if len(z) else z, ctrl.output(0, z, y))

    def simulated(self, ctrl, load=0.0):
        """The cost from the start, and the last state. `load` is added to the force."""
        if ctrl.dt or self.needs_hold:
            return self.simulated_in_steps(self.step_of(ctrl), np.zeros(ctrl.nstates), load=load)
        n, changes = len(self.states), []

        def rate(t, point):
            x, z = self.completed(point[:n]), point[n:-1]
            u = ctrl.output(t, z, self.readings(x)) - self.origin[1]
            of_controller = ctrl.dynamics(t, z, self.readings(x)) if len(z) else []
            change = np.array(of_controller[int("integral_action" in self) :][: len(u)])
            changes.append(change)
            return [*self._plant_rates(x, u, load), *of_controller, self.running_cost(t, x, z, u, change)]

        start = np.append(self.deviation(), np.zeros(ctrl.nstates + 1))
        end = solve_ivp(rate, [0, HORIZON], start, rtol=1e-8, atol=1e-10).y[:, -1]
        self._check_rates(changes)
        return end[-1], self.completed(end[:n])

    def simulated_in_steps(self, step, z, delay=0.0, load=0.0):
        """The same under a controller that reads the state every STEP, and whose commands arrive `delay` later."""
        x, cost, held = self.deviation(), 0.0, np.zeros(len(self.controls))
        rates = []
        for t in STEP * np.arange(round(HORIZON / STEP)):
            following, command = step(z, self.readings(x))
            command = command - self.origin[1]
            rates.append((command - held) / STEP)
            if self.dt:
                u = held if delay else command
                x, cost = x + STEP * self._plant_rates(x, u, load), cost + self.running_cost(t, x, z, u, command - held)
            else:
                integrators = np.polynomial.Polynomial([z[:1].sum(), (following - z)[:1].sum() / STEP])
                for begin, end, u in (0, delay, held), (delay, STEP, command):
                    x, cost = self._held(t, begin, end, x, u, rates[-1], integrators, cost, load)
            z, held = following, command
        self._check_rates(rates)
        return cost, x

    def _check_rates(self, rates):
        """The input keeps to its rate limit, and reaches it."""
        if "rate" in self:
            assert abs(np.abs(rates).max() / RATE - 1) < 1e-4

    def _held(self, t, begin, end, x, u, change, integrators, cost, load):
        """Part of a sample, in steps of the classical Runge–Kutta method. Integrators ramp between samples."""

        def rate(elapsed, point):
            x = self.completed(point[:-1])
            return np.append(
                self._plant_rates(x, u, load), self.running_cost(t + elapsed, x, [integrators(elapsed)], u, change)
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
        return self.rates(x, inputs, self.damping)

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
