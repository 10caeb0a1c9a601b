"""The equations of a plant and a controller together."""

from copy import copy
from dataclasses import replace
from typing import Any

import control
import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, column
from .._algebra.series import MappedSeries
from .._blocks.block import Place
from .._blocks.design import Design
from .._blocks.input_state import InputState
from .._blocks.integral_action import IntegralAction
from .._blocks.one_set_point import settled_states
from .._blocks.signals import Signals
from .._expression import graph
from .._expression.graph import Expression
from .._expression.symbolic_batch import is_symbolic, zeros
from .._problem import arguments
from .._problem.angles import periods_in, whole_turns
from .._problem.equilibrium import equilibrium_tolerance, is_drifting
from .._problem.plant import Plant
from .._problem.plant_choice import check_timebase, chosen_plant
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._problem.scales import input_sizes, signal_scales
from .._solvers.solution import LQRSolution
from .constraints import constraints_of
from .loop_jacobians import LoopJacobians, plant_differences
from .lyapunov import cost_to_go
from .scenario import Scenario, hold_time
from .sensors import true_sensors
from .signals import Signal, as_signal
from .state_layout import StateLayout
from .wiring import Wiring

# A loop from the sparse solver is simulated on sparse factors, unless dense matrices of its size are cheap.
_LARGE_ABOVE = 400


class ClosedLoop(StateLayout):
    """The closed loop, in deviations from the operating point. Its methods take a point or a batch."""

    _wiring: Wiring
    _value: MappedSeries | None
    _quadratic_value: LQRSolution | None

    def __init__(
        self, design: Design, scenario: Scenario, controller_labels: list[str], scored_by: ControlProblem | None = None
    ) -> None:
        self._as_given, self.set_point = design, scenario.set_point if design.block.nreferences else None
        about = scenario.about_equilibrium(design)
        self.problem = problem = about.problem
        self.linear = about.linear  # the LQR solution, which sets the loop's scales of size and of time
        self.sample_time = hold_time(scenario.sample_time, problem)
        self.plant = chosen_plant(scenario.plant, scenario.params, problem, about.is_absolute, self.sample_time)
        self.dt = control.common_timebase(problem.model.dt, self.plant.system.dt) if problem.model.dt else 0
        # A sampled design may run on a discrete plant that takes one step for each sample. The loop is then discrete.
        self.steps_at_samples = bool(self.sample_time and self.plant.system.dt)
        if self.steps_at_samples:
            check_timebase(self.plant.system, problem.model, self.sample_time)  # A baseline may have another hold.
            self.dt = self.sample_time

        self.n = problem.n
        self.is_large = design.linear.is_low_rank and self.n > _LARGE_ABOVE
        self.constraints = constraints_of(self.plant, problem)
        self.scored_by = scored_by or problem
        cost_states = self.scored_by.controller_states
        self._extra = 0 if cost_states.is_same_as(problem.controller_states) else cost_states.size
        self._delay = arguments.delay(scenario.delay)
        self._sensors = true_sensors(design.block.sensors, self.plant, design.linear)
        self.carried_units = np.zeros(0)
        self._load: Array | None = None  # the disturbance that reaches the sensors, where a call gives none
        # In deviations, a small command is not lost in the rounding of a large operating point.
        self._install(design.in_deviations())

        plant_states = self.scored_by.design_states
        if self.constraints is not None and not self.is_large:  # The others follow from these.
            plant_states = self.constraints.tangent[0]
        scales = self.linear.state_scales[: self.n]
        periods = periods_in(self.plant, self.scored_by.periods, scales, bool(self.dt))
        super().__init__(self.block, self._extra, plant_states, scales, periods)
        # The states that only sampling has brought, for sensors with feedthrough. The user's controller lacks them.
        self.added_states = self.input_states[: self.block.nstates - design.block.nstates]
        self.state_labels = self.plant.shown.states + controller_labels[: design.block.nstates]
        for place, label in zip(self.added_states, problem.input_state_labels):
            self.state_labels.insert(place, label)
        self.input_labels = [self.plant.shown.inputs[j] for j in problem.controls]
        # The states that the cost acts on.
        self.costed: slice | Array = slice(self.scored_by.costed_size)
        if self._extra:
            self.costed = np.concatenate([np.arange(self.n), self._own.stop + np.arange(self._extra)])
        cost = self.scored_by.cost
        self.costs_algebraic_states = self.plant.is_descriptor and self._involves_algebraic_states(
            (cost.Q.diagonal() != 0) | cost.extra.variables_used[: len(cost.N)]
        )

        # The operating point as the user sees it. The plant itself may work in other coordinates.
        self.xeq = np.concatenate([self.plant.shown.xeq, self._wiring.origin[self._own], np.zeros(self._extra)])
        self.ueq = self.plant.shown.ueq[problem.controls]
        self._is_shifted = self.plant.is_shifted
        self._sets_all_inputs = np.array_equal(problem.controls, np.arange(len(self.plant.ueq)))
        self._check_what_it_combines()

    @property
    def period(self) -> float:
        """The time from one reading of the state to the next, or 0 if it is read all the time."""
        return self.sample_time or float(self.dt)

    @property
    def magnitudes(self) -> Array:
        """The magnitude of each state's operating value, which sets the rounding of its deviation."""
        magnitudes = np.pad(np.abs(self.plant.xeq), (0, self.size - self.n))
        magnitudes[self._own] = self._states.magnitudes + np.abs(self._wiring.origin[self._own])
        return magnitudes + self.periods  # A run may end a turn away.

    @property
    def limits(self) -> Array | None:
        """The lower and upper limits of the command, if it has any."""
        limits, offset = self.block.limits, self.block.command_offset + self._wiring.origin[self._own.stop :]
        return None if limits is None else limits - offset

    @property
    def solved_reference(self) -> Array:
        """A tracker's present set-point, as from `Block.solve_reference`."""
        return self._nominal_inputs[self.nmeasured + self._wiring.ninput_errors :]

    def reference_at(self, state: Array) -> Array:
        """A tracker's present reference [x; u] for each point, as a deviation from the loop's own equilibrium."""
        assert self.set_point is not None
        return self._inputs(state)[-len(self.set_point.equilibrium) :] - column(self.set_point.equilibrium, state)

    def reference_inputs(self, states: Array) -> Array:
        """For each column, the input that keeps the plant on a tracker's reference, within the limits; or else zero."""
        u = np.zeros((len(self.ueq), states.shape[1]))
        if self.set_point is None:
            return u
        u += self.reference_at(states)[self.n :]
        return u if self.limits is None else np.clip(u, *self.limits[..., None])

    @property
    def quadratic_value(self) -> LQRSolution:
        """The design's LQR solution, or with further states in the controller, the cost to go of the linear loop."""
        if self._quadratic_value is None:
            origin, u = np.zeros(self.size), np.zeros(len(self.ueq))
            gain = self.without_limits().law_jacobian(origin)
            A = self.closed_jacobian(self.jacobians(0, origin, u, np.minimum(self.state_scales, 1)), gain)
            A = (A - np.eye(self.size)) / self.period if self.steps_at_samples else A
            self._quadratic_value = cost_to_go(
                self.problem, self.linear, A, gain, self.state_scales, self.tested_states, self.input_states
            )
        return self._quadratic_value

    @property
    def value(self) -> MappedSeries:
        """The candidate for a Lyapunov function of the state: `quadratic_value`, and the design's higher terms."""
        if self._value is None:
            to_z = np.pad(self.design.value.to_z, [(0, 0), (0, self.size - self.problem.size)])
            self._value = self.quadratic_value.value_series(self.design.value.mapped, to_z)
        return self._value

    @property
    def is_absolute(self) -> bool:
        """Whether the user's controller works in the plant's own coordinates."""
        return self._as_given.is_absolute

    @property
    def has_observer(self) -> bool:
        return not self.block.reads_state

    @property
    def has_input_feedthrough(self) -> bool:
        """Whether a measurement depends on an input of the plant."""
        return self._wiring.ninput_errors > 0

    @property
    def has_feedthrough(self) -> bool:
        """Whether a measurement depends on the command."""
        return self._sensors is not None and bool(self._sensors.feedthrough.any())

    @property
    def has_only_design_states(self) -> bool:
        """Whether the controller's states are those that its design saw, with none from an observer or a filter."""
        return self.n + self.block.nstates == self.problem.size

    def require_motion_between_samples(self, user: str) -> None:
        """Refuse a plant that only steps from one sample of a continuous design to the next."""
        if self.steps_at_samples:
            raise ValueError(
                f"{user} cannot take a discrete plant for a design in continuous time. Pass the continuous plant, or "
                "design on the discrete one."
            )

    def input_sizes(self, state_sizes: Array) -> Array:
        """The size of each input under LQR, where the states have these sizes."""
        return input_sizes(self.problem, self.linear, state_sizes)

    def is_load(self, drift: Array, jacobian: Array, of_plant: Array) -> Array:
        """For each tested state, whether its drift at the operating point is more than the rounding of that point.

        `jacobian` is that of the drift in the tested states, and `of_plant` that of the plant's update in [x; u].
        """
        tested, plant = self.tested_states, self.plant
        in_plant, point = tested < self.n, np.concatenate([plant.xeq, plant.ueq])
        rows = tested[in_plant]
        is_load = np.abs(drift) > equilibrium_tolerance(jacobian, self.magnitudes[tested])
        plant_drift = np.zeros(self.n)
        plant_drift[rows] = drift[in_plant]
        is_load[in_plant] &= is_drifting(plant_drift, of_plant, point, bool(self.dt))[rows]
        # An observer's copy of the plant has the same error, but its terms are out of sight.
        allowed = equilibrium_tolerance(jacobian, self.magnitudes[tested], np.minimum(self.state_scales[tested], 1))
        return is_load & (in_plant | (np.abs(drift) > allowed))

    def hidden_offsets(self, equilibria: Array) -> Array:
        """For each column, the least offset of the plant's states that explains the errors in the integrated outputs.

        Integrators leave none, unless they read an estimate or a sensor that is wrong.
        """
        offsets, integrators = np.zeros(equilibria.shape), self.design.find(IntegralAction)
        if integrators is None or not self.has_observer:
            return offsets
        integrands, origin = self._wiring.true_integrands(integrators), np.zeros(self.size)
        scales = self.state_scales[: self.n]
        slopes = integrands.jacobian(origin, self._inputs(origin))[:, : self.n] * scales
        sizes = np.abs(slopes).max(axis=1, keepdims=True) + np.finfo(float).tiny  # The outputs have their own units.
        errors = integrands(equilibria, self._inputs(equilibria))
        offsets[: self.n] = scales[:, None] * (np.linalg.pinv(slopes / sizes) @ (errors / sizes))
        return offsets

    def law_failure(self, states: Array) -> str | None:
        """A message, if the law has no value at one of these states."""
        if not (self.design.core.may_fail and self.block.reads_state):
            return None
        return self.design.failure(states[: self.problem.size])

    def rough_law_jacobian(self, state: Array) -> Array:
        """A Jacobian of the law that is cheap for many states, and near enough for Newton's method."""
        # That of a guard would take a pass for each state, so LQR's stands in for it.
        gain = -self.linear.K if self.design.is_guarded else self.design.core.jacobian(state)
        if self.limits is None:
            return gain
        u = self.law(state)
        return gain * ((self.limits[0] < u) & (u < self.limits[1]))[:, None]

    def with_plant(self, plant: Plant) -> "ClosedLoop":
        """The same loop on another form of the same plant."""
        twin = copy(self)
        twin.plant, twin._is_shifted = plant, plant.is_shifted or bool(plant.variables)
        twin._sets_all_inputs = np.array_equal(self.problem.controls, np.arange(len(plant.ueq)))
        has_other_params = plant.params is not self.plant.params or plant.variables != self.plant.variables
        if self._sensors is not None and any(self._sensors.plant_outputs) and has_other_params:
            twin._sensors = true_sensors(self.block.sensors, plant, self.design.linear)
            twin._wiring = replace(self._wiring, sensors=twin._sensors)
            errors = np.zeros(self.nmeasured + twin._wiring.ninput_errors)
            twin._nominal_inputs = np.append(errors, self.solved_reference)
        return twin

    def carrying(self, units: Array) -> "ClosedLoop":
        """The same loop with `carried` states, which are deviations in these units."""
        twin, count = copy(self), len(units)
        twin.carried_units, twin.size = units, self.size + count
        twin.periods, twin.xeq = np.pad(self.periods, (0, count)), np.pad(self.xeq, (0, count))
        twin.state_scales = np.append(self.state_scales, np.ones(count))
        twin._wiring = replace(self._wiring, ncarried=count)
        return twin

    def reference_states(self, states: Array) -> Array:
        """The scheduled equilibrium for the parameters of each column, or zero if there is no schedule."""
        change = self._carried_in(states)[1]
        return self.states_at(change[self.block.nreferences :]) if len(change) else np.zeros(states.shape)

    def path_at(self, times: Array) -> Array:
        """The deviation [x; u] of the path at each time, for a law that changes with time."""
        return self.block.solve_reference(times[None])[2:]

    @property
    def path_start(self) -> Array:
        """The state at which a run is on its path to begin with. With no path, that is the operating point."""
        start = None if self.set_point is None else self.set_point.start
        return np.zeros(self.size) if start is None else self.states_at(start)

    def under_load(self, disturbance: Array | None) -> "ClosedLoop":
        """The same loop, whose sensors see this disturbance in calls that take none, such as `law`."""
        if disturbance is None or not self.has_input_feedthrough:
            return self
        twin = copy(self)
        twin._load = disturbance
        return twin

    def after_its_path(self) -> "ClosedLoop":
        """The same loop with any law that changes with time left as it is at the last time."""
        if self.set_point is None or not self.block.reads_time:
            return self
        final = self.set_point.final
        return self._with_signal(as_signal(final, final, 1, "t", "time"))

    def with_traced_set_point(self, times: Array) -> "ClosedLoop":
        """The same loop with its set-point in a form that is quick for batches over these times."""
        return self if self.set_point is None else self._with_signal(self.set_point.signal.for_batches(times))

    def with_design(self, design: Design) -> "ClosedLoop":
        """The same loop under another law for the same problem, behind the same observer."""
        twin = copy(self)
        twin._install(design.in_deviations())
        return twin

    def with_quadratic_value(self, S: Array) -> "ClosedLoop":
        """The same loop, with xᵀSx as its `value`."""
        twin = copy(self)
        twin._quadratic_value = replace(self.quadratic_value, S=S)
        twin._value = twin._quadratic_value.value_series({}, np.zeros((0, self.size)))
        return twin

    def as_written(self) -> "ClosedLoop":
        """The same loop with the controller in its own coordinates, where no limit has been rounded by a shift."""
        twin = copy(self)
        twin._install(self._as_given)
        return twin

    def without_antiwindup(self) -> "ClosedLoop":
        return self.with_design(self.design.with_saturation(antiwindup=False)) if self.design.has_antiwindup else self

    def without_rate_limits(self) -> "ClosedLoop":
        return self if self.block.rate_limits is None else self.with_design(self.design.with_saturation(rate=None))

    def without_limits(self) -> "ClosedLoop":
        """The same loop with nothing that clips its command. It keeps all of its states."""
        unlimited = self.design.keeping(lambda wrapper: wrapper.place not in (Place.LIMITS, Place.SAFETY))
        return self if len(unlimited.wrappers) == len(self.design.wrappers) else self.with_design(unlimited)

    def with_set_point(self, r: Array) -> "ClosedLoop":
        """The same loop while a tracker is given the set-point r, which may have a column for each point of a batch."""
        twin = copy(self)
        twin._set_reference(r)
        return twin

    def completed(self, states: Array, u: Array, disturbance: Array | None = None) -> Array:
        """The states, with those filled in that a descriptor system's algebraic equations fix."""
        if not self.plant.is_descriptor:
            return states
        x = self.plant.completed(*self.in_plant_coordinates(states[: self.n], u, disturbance))
        return np.concatenate([x - column(self.plant.xeq, x), states[self.n :]])

    def along_constraints(self) -> Array | None:
        """The matrix that takes a small change of the tested states to that of all, if constraints make one needed."""
        if self.constraints is None or self.is_large:
            return None
        free, to_plant = self.constraints.tangent
        return scipy.linalg.block_diag(to_plant @ np.eye(self.n)[free], np.eye(self.size - self.n))

    def law(self, state: Array) -> Array:
        if self._law is not None:
            return self._law(state[: self.problem.size])
        return self._wiring.command(state, self._inputs(state))

    def law_jacobian(self, state: Array) -> Array:
        if self._law is None:
            return self._wiring.command.jacobian(state, self._inputs(state))
        jacobians = self._law.jacobian(state[: self.problem.size])
        further = self._extra + len(self.carried_units)
        return np.pad(jacobians, [(0, 0), (0, further)]) if further else jacobians

    def sample(
        self, state: Array, errors: Array | None = None, disturbance: Array | None = None, applied: Array | None = None
    ) -> tuple[Array, Array]:
        """The command at a sample, and the controller's rate until the next.

        `errors` are in the measurements. `applied` is the command that the plant now has, if a delay holds them up.
        """
        if applied is not None and self.has_input_feedthrough:
            late = np.eye(len(self.plant.ueq))[:, self.problem.controls] @ (applied - self._expected_input(state))
            disturbance = late if disturbance is None else disturbance + late
        inputs = self._inputs(state, errors, disturbance)
        u = (
            self.law(state)
            if errors is None and not self.has_input_feedthrough
            else self._wiring.command(state, inputs)
        )
        return u, self._wiring.controller_rate(state, u, inputs) if self.size > self.n else state[self.n :]

    def noise_jacobians(self, state: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives in the errors of a sample: of the command, and of the whole rate with that command fixed."""
        return self._input_jacobians(state, u, np.arange(self.nmeasured))

    def feedthrough_jacobians(self, state: Array, u: Array) -> tuple[Array, Array]:
        """The Jacobians of the command and of the rate in the applied input, through the sensors' feedthrough."""
        return self._input_jacobians(state, u, self.nmeasured + self.problem.controls)

    def estimated_states(self, states: Array) -> Array | None:
        """An observer's x̂ along a run, in the plant's coordinates, with NaN for a state that it does not estimate."""
        if not len(self.estimates):
            return None
        estimates = np.full(states[: self.n].shape, np.nan)
        estimates[self._states.estimated[self.estimates - self.n]] = states[self.estimates]
        # A tracker's observer works about the design's operating point, and not about the set-point's equilibrium.
        estimates += (self.xeq[: self.n] - self._wiring.origin[: self.n])[:, None]
        return estimates - whole_turns(estimates - states[: self.n], self.periods)  # Each is on its state's turn.

    def rate(
        self, t: Any, state: Array, u: Array, controller_rate: Array | None = None, disturbance: Array | None = None
    ) -> Array:
        """The state's rate, or its next value.

        `controller_rate` is that of all states but the plant's, if a sample has decided it. `disturbance` is added to
        the plant's inputs.
        """
        x = state[: self.n]
        rate = self.plant.rate(t, *self.in_plant_coordinates(state, u, disturbance))
        if self.dt and self._is_shifted:
            rate = rate - column(self.plant.xeq, x)
        if self.size == self.n:
            return rate
        if controller_rate is None and self.carried.start == self.n:
            controller_rate = state[self.n :] if self.dt else zeros(self.size - self.n, like=state)
        if controller_rate is None:
            controller_rate = self._wiring.controller_rate(
                self.completed(state, u, disturbance), u, self._inputs(state, None, disturbance)
            )
        return np.concatenate([rate, controller_rate])

    def express_command(
        self, state: Expression, offset: Expression | None = None, chosen_rate: Expression | None = None
    ) -> Expression:
        """`law` as a formula in real numbers, with no tests for NaN.

        `offset` is a change of a tracker's solved set-point, without the status. `chosen_rate` is as in `Signals`.
        """
        return self._wiring.express_command(state, self._exact_signals(state, None, offset, chosen_rate))

    def express_controller_rate(
        self, state: Expression, u: Expression, offset: Expression | None = None, chosen_rate: Expression | None = None
    ) -> Expression:
        """The rows of `rate` after the plant's, as such a formula."""
        return self._wiring.express_controller_rate(state, self._exact_signals(state, u, offset, chosen_rate), u)

    def express_rate(
        self,
        t: Expression,
        state: Expression,
        u: Expression,
        at_sample: Expression | None = None,
        offset: Expression | None = None,
        chosen_rate: Expression | None = None,
    ) -> Expression:
        """`rate` as such a formula. Under a hold, the controller's states move as the state `at_sample` decided."""
        x, plant = state[: self.n], self.plant
        inputs = u if self._sets_all_inputs else np.eye(len(plant.ueq))[:, self.problem.controls] @ u
        if count := min(len(plant.variables), len(self.carried_units)):
            variables = state[self.carried][:count] * self.carried_units[:count]
            inputs = inputs + graph.concatenate([np.zeros(plant.system.ninputs), variables])
        rate = plant.express(t, x + plant.xeq, inputs + plant.ueq, self._plant_scales)
        if self.dt:
            rate = rate - plant.xeq
        sampled = state if at_sample is None else at_sample
        return graph.concatenate([rate, self.express_controller_rate(sampled, u, offset, chosen_rate)])

    def in_plant_coordinates(self, state: Array, u: Array, disturbance: Array | None) -> tuple[Array, Array]:
        """The plant's state, and all of its inputs. If `state` is the plant's alone, any variables are nominal."""
        x, inputs = state[: self.n], u
        if not self._sets_all_inputs:
            inputs = zeros(len(self.plant.ueq), like=u)
            inputs[self.problem.controls] = u
            if len(self.carried_units) and len(state) == self.size:
                inputs[self.plant.system.ninputs :] = self._carried_in(state)[0]
        if disturbance is not None:
            inputs = inputs + disturbance
        if not self._is_shifted:
            return x, inputs
        return x + column(self.plant.xeq, x), inputs + column(self.plant.ueq, inputs)

    def jacobians(
        self, t: float, state: Array, u: Array, sizes: Array, disturbance: Array | None = None
    ) -> LoopJacobians:
        """The Jacobians of `rate` at a point. Any differences stay well within the states' `sizes`."""
        x, inputs = self.in_plant_coordinates(state, u, disturbance)
        of_plant = self.plant.jacobian(t, x, inputs)
        if of_plant is None:
            of_plant = plant_differences(self.plant, t, x, inputs, self._difference_sizes(sizes))
        return LoopJacobians.of(self.plant, of_plant, self._wiring, (state, u, self._inputs(state, None, disturbance)))

    def closed_jacobian(self, jacobians: LoopJacobians, law_jacobian: Array) -> Array:
        """The derivative of the rate in the state, with the loop closed and nothing held."""
        in_u = jacobians.in_input[:, self.problem.controls] + jacobians.in_command
        return jacobians.in_state + jacobians.in_measured + in_u @ law_jacobian

    def squared_norm(self, states: Array) -> Array:
        """The norm of each column's plant states. The controller's settle wherever a load needs them."""
        of_plant, kept = self.wrapped(states[: self.n]), self.scored_by.design_states
        if len(kept) < self.n:
            of_plant = of_plant * np.isin(np.arange(self.n), kept)[:, None]
        return self.linear.squared_norm(of_plant)

    def _with_signal(self, signal: Signal) -> "ClosedLoop":
        assert self.set_point is not None
        twin = copy(self)
        twin.set_point = replace(self.set_point, signal=signal)
        return twin

    def _install(self, design: Design) -> None:
        if self.sample_time and self.has_feedthrough:
            design = design.with_input_state()
        self.design = design.sampled(self.sample_time, self._delay)
        self.block, self.nmeasured = self.design.block, self.design.block.nmeasured
        self._law = self.block.as_law
        # Those of a controller with further states are worked out when they are first asked for.
        self._value = design.value if self.has_only_design_states else None
        self._quadratic_value = self.linear if self.has_only_design_states else None
        origin = np.zeros(self.n + self.block.nstates + self.problem.m)
        if self.set_point is not None and not self.block.reads_time:
            x, u = np.split(self.set_point.equilibrium, [self.n])
            origin = np.concatenate([x, settled_states(self.design, self.set_point.regulator), u])
        cost_states = self.scored_by.controller_states if self._extra else None
        sensors = None if self.block.reads_state else self._sensors
        self._wiring = Wiring(self.block, cost_states, origin, sensors, self.steps_at_samples, len(self.carried_units))
        self._nominal_inputs = np.zeros(self.nmeasured + self._wiring.ninput_errors + self.block.solved_size)
        if self.set_point is not None:
            self._set_reference(self.set_point.final)

    def _set_reference(self, r: Array) -> None:
        is_shared = r.ndim == 2 and not is_symbolic(r) and (r == r[:, :1]).all()
        solved = self.block.solve_reference(r[:, 0] if is_shared else r)
        errors = zeros(self.nmeasured + self._wiring.ninput_errors, like=solved)
        self._nominal_inputs = np.concatenate([errors, solved])

    def _inputs(self, state: Array, errors: Array | None = None, disturbance: Array | None = None) -> Array:
        """The inputs of the wiring: errors in the measurements and in the plant's inputs, and the solved set-point."""
        inputs = self._nominal_inputs
        inputs = column(inputs, state) if inputs.ndim == 1 else inputs
        disturbance = self._load if disturbance is None else disturbance
        count = self._wiring.ninput_errors
        parts = [(0, errors), (self.nmeasured, disturbance[:count] if count and disturbance is not None else None)]
        if len(self.carried_units):
            (variables, change), first = self._carried_in(state), self.plant.system.ninputs
            parts.append((self.nmeasured + first, variables if count > first else None))
            parts.append((len(inputs) - len(change), change if len(change) else None))
        for first, part in parts:
            if part is not None:
                placed = zeros(len(inputs), like=part)
                placed[first : first + len(part)] = part
                inputs = inputs + (column(placed, state) if placed.ndim == 1 else placed)
        return inputs

    def _carried_in(self, state: Array) -> list[Array]:
        """The deviations of the plant's variables, and of the solved set-point if the state carries that."""
        return np.split(state[self.carried] * column(self.carried_units, state), [len(self.plant.variables)])

    def _expected_input(self, state: Array) -> Array:
        """The command that the sensors would see with no delay: the newest, or under a hold the one before."""
        if not self.sample_time:
            return self.law(state)
        if len(self.input_states):
            return state[self.input_states]
        return zeros(len(self.ueq), like=state)

    def _input_jacobians(self, state: Array, u: Array, columns: Array) -> tuple[Array, Array]:
        inputs, of_rate = self._inputs(state), np.zeros((self.size, len(columns)))
        if self.size > self.n:
            of_rate[self.n :] = self._wiring.controller_rate.jacobian(state, u, inputs, of=2)[:, columns]
        return self._wiring.command.jacobian(state, inputs, of=1)[:, columns], of_rate

    def _exact_signals(
        self, state: Expression, u: Expression | None, offset: Expression | None, chosen_rate: Expression | None
    ) -> Signals:
        inputs = graph.constant(self._nominal_inputs)
        if offset is not None:
            inputs = inputs + graph.concatenate([np.zeros(inputs.size - offset.size), offset])
        return self._wiring.express_signals(state, inputs, u)._replace(chosen_rate=chosen_rate, may_be_nan=False)

    def _difference_sizes(self, sizes: Array) -> Array:
        """The sizes of the plant's states and of all its inputs, for differences, where the states have these."""
        # A start that is within the rounding of the operating point says nothing of the plant's scale.
        if self.plant.xeq.any():
            operating_point = np.pad(self.plant.xeq, (0, self.size - self.n))
            sizes = np.maximum(sizes, 1e-9 * self.typical_sizes(operating_point[:, None])[:, 0])
        of_inputs, commands = np.ones(len(self.plant.ueq)), self.input_sizes(sizes)
        of_inputs[self.problem.controls] = np.where(commands > 0, commands, 1)
        return np.concatenate([sizes[: self.n], of_inputs])

    @property
    def _plant_scales(self) -> Array:
        """Typical sizes of the plant's states and of all its inputs."""
        scales = np.ones(self.n + len(self.plant.ueq))
        scales[np.append(np.arange(self.n), self.n + self.problem.controls)] = signal_scales(self.problem, self.linear)
        return scales

    def _involves_algebraic_states(self, is_used: Array) -> bool:
        return bool((is_used[: self.n] & dynamics_of(self.plant.system).pencil.may_jump).any())

    def _check_what_it_combines(self) -> None:
        if self.has_input_feedthrough or self.is_large or self.plant.is_descriptor:
            self.require_motion_between_samples("a loop with sensors of the input, algebraic states or sparse factors")
        if (input_state := self.design.find(InputState)) is not None:
            input_state.require_sampling()
        elif self.scored_by.weighs_rate:
            raise ValueError(
                "ctrl's cost weighs the rate of u, which baseline does not keep track of. Design baseline with "
                "rate_weight too; or in a sampled loop, give it limit(…, rate=)."
            )
        if self.is_large and self._extra:
            raise ValueError("for a design from the sparse solver, baseline must have the same integral_action as ctrl")
        if self.plant.is_descriptor and self.size > self.n:
            if self.is_large:
                rates = self.problem.equations.terms.sparse_linear_part()[self.n :]
            else:
                rates = self._wiring.controller_rate.jacobian(np.zeros(self.size), 0 * self.ueq, self._inputs(self.xeq))
            if (self.sample_time or self.is_large) and self._involves_algebraic_states(abs(rates).sum(axis=0) > 0):
                raise ValueError(
                    "integral_action on an algebraic state cannot be simulated with sample_time, or with the sparse "
                    "solver"
                )
