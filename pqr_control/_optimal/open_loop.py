"""The closed loop, cut where the controller makes its choice, so that an optimiser can choose in its place."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.input_state import InputState
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.angles import express_whole_turns
from .._runtime.locks import cached_property
from .._simulation.closed_loop import ClosedLoop
from .._tracking.tracking import Reference

# The lower and the upper bound of a signal that has none, as a column.
WHOLE_LINE = np.array([[-np.inf], [np.inf]])
# A rate that costs nothing would leave a path's rate undecided wherever it is within its limit. So its move in one step
# is charged this share of what as much input costs, which adds about 1e-5 to the cost of a path.
_REGULARISATION = 1e-3


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """The loop cut at the controller's output. Its *input*, the decision variable, is u, or u̇ if u is a state.

    Its state is the loop's, as errors from the reference equilibrium. Its last rows are *parameters*, which never move:
    any that the loop carries for its plant, and then a tracker's *reference offset*. That is [r; x; u] of the
    equilibrium, less those of the loop's own. So one problem serves every set-point, and its limits and bounds shift
    with them. Methods take a batch of states.
    """

    loop: ClosedLoop

    def __post_init__(self) -> None:
        self.loop.require_motion_between_samples("an optimal path")

    @property
    def nmoving(self) -> int:
        return self.loop.carried.start

    @property
    def size(self) -> int:
        return self.loop.size + max(self.loop.block.solved_size - 1, 0)

    @property
    def m(self) -> int:
        return len(self.loop.ueq)

    @property
    def state_scales(self) -> Array:
        return np.pad(self.loop.state_scales, (0, self.size - self.loop.size), constant_values=1)

    @property
    def chooses_rate(self) -> bool:
        return len(self.loop.input_states) > 0

    def errors(self, states: Array) -> Array:
        """The distance of each state from its equilibrium, which is zero for a parameter."""
        errors = np.zeros(states.shape)
        errors[: self.nmoving] = self.loop.wrapped(states[: self.nmoving])
        return errors

    def nearest_equilibrium(self, state: Array) -> Array:
        """The equilibrium nearest this state: the same parameters, and each angle at its nearest whole turn."""
        return state - self.errors(state)

    def reference_offsets(self, set_points: Array) -> Array:
        """The reference offset of each column of set-points, all of which the tracker must follow."""
        return (self.loop.block.solve_reference(set_points) - self.loop.solved_reference[:, None])[1:]

    def equilibria(self, parameters: Array) -> Array:
        """The loop's states at the equilibrium of each column of parameters."""
        return self._to_loop @ parameters[len(parameters) - self._to_loop.shape[1] :]

    # Limits and bounds. Each result has a first axis for the lower and the upper, and a last one over the states.

    def fixed_limits(self, states: Array) -> Array:
        """The limits of the input that hold all along the path from each state."""
        loop = self.loop
        if not self.chooses_rate:
            return self._range(states)
        rates = np.full(self.m, np.inf) if loop.block.rate_limits is None else loop.block.rate_limits
        return np.repeat(np.array([-rates, rates])[..., None] * (float(loop.dt) or 1), states.shape[1], axis=2)

    def limits(self, states: Array) -> Array:
        """The limits of the input at each state. A rate must also leave the plant's input within its range."""
        fixed = self.fixed_limits(states)
        if not self.chooses_rate:
            return fixed
        return np.clip((self._range(states) - states[self.loop.input_states]) / self._move_per_rate, *fixed)

    def shifted(self, bounds: Array, states: Array) -> Array:
        """Bounds on the loop's states, as bounds on these."""
        shifted = np.tile(WHOLE_LINE[..., None], (1, *states.shape))
        shifted[:, : self.loop.size] = bounds[..., None] - self._to_loop @ states[self.loop.size :]
        return shifted

    def with_input_range(self, bounds: Array, states: Array) -> Array:
        """`shifted` bounds, with the range of the plant's input as those of its state."""
        if not self.chooses_rate:
            return bounds
        bounds, rows = bounds.copy(), self.loop.input_states
        bounds[:, rows] = np.clip(bounds[:, rows], *self._range(states))
        return bounds

    # Formulas.

    def express_dynamics(self, t: Expression, state: Expression, choice: Expression, moved: Expression) -> Expression:
        """The derivative of the state, or its change over a discrete step; and then the running cost.

        The input `choice` was made at `state`. Under a hold, the state has `moved` on since then.
        """
        loop, offset = self.loop, state[self.loop.size :]
        u, rate_chosen = self._express_plant_input(state, choice), choice if self.chooses_rate else None
        here = self._express_in_loop(moved)
        rate = loop.express_rate(t, here, u, self._express_in_loop(state), offset, rate_chosen)
        errors = self.express_errors(moved)[: loop.problem.costed_size]
        cost = loop.problem.cost.express(errors, u - self._to_input @ offset)
        if self._rate_weight.any():
            cost = cost + graph.dot(choice, self._rate_weight @ choice)
        return graph.concatenate([rate - here if loop.dt else rate, np.zeros(offset.size), cost])

    def express_errors(self, state: Expression) -> Expression:
        """The `errors` of the states that the law reads."""
        read = state[: self.loop.problem.size]
        return read - express_whole_turns(read, self.loop.periods)

    def express_reference(self, state: Expression) -> Reference | None:
        """A tracker's reference, as its law takes it."""
        if self.size == self.loop.size:
            return None
        solved = self.loop.solved_reference + graph.concatenate([0, state[self.loop.size :]])
        return self.loop.block.signals(state[: self.loop.n], solved).reference

    def policy(self, design: Design) -> Function:
        """From the state to the input that another controller for the same problem chooses."""
        loop = self.loop.with_design(design)

        def formula(state: Expression) -> Expression:
            here, offset = self._express_in_loop(state), state[self.loop.size :]
            u = loop.express_command(here, offset)
            if not self.chooses_rate:
                return u - self._to_input @ offset
            rate = loop.express_controller_rate(here, u, offset)[loop.input_states - loop.n]
            return rate - here[loop.input_states] if loop.dt else rate

        return Function.of(formula, self.size)

    def loop_states(self, states: Array) -> Array:
        """The loop's own states, which are deviations from its own equilibrium."""
        return states[: self.loop.size] + self._to_loop @ states[self.loop.size :]

    @cached_property
    def plant_inputs(self) -> Function:
        """From the state and the input that is chosen there, to the plant's input in the loop."""
        return Function.of(self._express_plant_input, self.size, self.m)

    # The input, against what the law gives. They differ where a rate is chosen, but the law gives u itself.

    @property
    def law_per_input(self) -> float:
        return self._move_per_rate if self._is_rate_limited_command else 1.0

    def law_outputs(self, states: Array, choices: Array) -> Array:
        """The output of a law that leads to each of these choices."""
        return (
            states[self.loop.input_states] + self._move_per_rate * choices if self._is_rate_limited_command else choices
        )

    @cached_property
    def gain(self) -> Array:
        """The K of LQR, for which the input is −K times the state."""
        K = self.loop.linear.K
        if self._is_rate_limited_command:
            K = np.hstack([K, np.eye(self.m)]) / self._move_per_rate
        return np.pad(K, [(0, 0), (0, self.size - K.shape[1])])

    @property
    def input_weights(self) -> Array:
        """The running cost of a unit error in each input."""
        weights = np.diag(self.loop.problem.cost.R)
        if not self.chooses_rate:
            return weights
        moves_plant_input = self._is_rate_limited_command or self.loop.period > 0
        return np.diag(self._rate_weight) + moves_plant_input * self._move_per_rate**2 * weights

    @property
    def _is_rate_limited_command(self) -> bool:
        return self.chooses_rate and not self.loop.problem.weighs_rate

    @cached_property
    def _move_per_rate(self) -> float:
        input_state = self.loop.design.find(InputState)
        assert input_state is not None
        return input_state.move_per_rate

    @cached_property
    def _rate_weight(self) -> Array:
        problem = self.loop.problem
        if problem.rate_weight is not None:
            return problem.rate_weight
        is_free = self.chooses_rate and not self.loop.period
        return _REGULARISATION * self._move_per_rate**2 * problem.cost.R if is_free else 0 * problem.cost.R

    def _range(self, states: Array) -> Array:
        limits = np.repeat(WHOLE_LINE, self.m, axis=1) if self.loop.limits is None else self.loop.limits
        return limits[..., None] - self._to_input @ states[self.loop.size :]

    @cached_property
    def _to_input(self) -> Array:
        """The matrix from the reference offset to the plant's equilibrium input."""
        count = self.size - self.loop.size
        return np.eye(self.m, count, k=count - self.m)

    @cached_property
    def _to_loop(self) -> Array:
        """The matrix from the reference offset to the loop's equilibrium state."""
        loop, matrix = self.loop, np.zeros((self.loop.size, self.size - self.loop.size))
        matrix[: loop.n] = np.eye(loop.n, matrix.shape[1], k=loop.block.nreferences)
        if self.chooses_rate:
            matrix[loop.input_states] = self._to_input
        return matrix

    def _express_in_loop(self, state: Expression) -> Expression:
        return state[: self.loop.size] + self._to_loop @ state[self.loop.size :]

    def _express_plant_input(self, state: Expression, choice: Expression) -> Expression:
        offset = state[self.loop.size :]
        if not self.chooses_rate:
            return choice + self._to_input @ offset
        return self.loop.express_command(self._express_in_loop(state), offset, choice)
