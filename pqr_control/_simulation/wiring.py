"""The feedback path: from the state of the loop, through the sensors and the controller, to the plant's input."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._blocks.block import Block
from .._blocks.integral_action import IntegralAction
from .._blocks.output_feedback import express_sensed_input
from .._blocks.signals import Signals
from .._estimation.sensors import Sensors
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.angles import express_whole_turns
from .._problem.states import ControllerStates
from .._runtime.locks import cached_property


@dataclass(frozen=True, eq=False)
class Wiring:
    """The state is [x; z; `cost_states`; carried]. The inputs are [sensor errors; input errors; solved set-point].

    The input errors are what each of the plant's inputs has beyond the block's command, by a disturbance or a delay.
    There are none unless the sensors depend on the inputs.

    The state and the command are deviations from `origin`, which is [x; z; u] in the block's own deviations. That is
    zero, unless a tracker is run about the equilibrium of a set-point.
    """

    block: Block
    cost_states: ControllerStates | None  # those that only the cost needs, when a run is charged that of another design
    origin: Array
    sensors: Sensors | None  # the plant's, which may differ from the block's model of them
    steps_at_samples: bool = False  # whether the plant is discrete, though the block is held as for a continuous one
    ncarried: int = 0  # the states that hold a run's own parameters, and never move

    @cached_property
    def command(self) -> Function:
        """From the state and the inputs to u."""

        def formula(state: Expression, inputs: Expression) -> Expression:
            return self.express_command(state, self.express_signals(state, inputs))

        return Function.of(formula, self._size, self._ninputs)

    @cached_property
    def controller_rate(self) -> Function:
        """From the state, u and the inputs to `express_controller_rate`."""

        def formula(state: Expression, u: Expression, inputs: Expression) -> Expression:
            return self.express_controller_rate(state, self.express_signals(state, inputs, u), u)

        return Function.of(formula, self._size, self.block.problem.m, self._ninputs)

    def true_integrands(self, integrators: IntegralAction) -> Function:
        """From the state and the inputs to what the integrators would get if they read the plant's true state."""

        def formula(state: Expression, inputs: Expression) -> Expression:
            (x, z), block = self._in_block(state), self.block
            signals = block.signals(x, inputs[block.nmeasured + self.ninput_errors :])
            turns = express_whole_turns(signals.error, block.problem.periods)
            integrals = z[integrators.inner.nstates : integrators.nstates]
            return integrators.express_integrands(signals.error - turns, integrals, x - turns, signals.reference)

        return Function.of(formula, self._size, self._ninputs)

    @property
    def ninput_errors(self) -> int:
        return 0 if self.sensors is None else self.sensors.formula.nvariables - self.block.problem.n

    def express_signals(self, state: Expression, inputs: Expression, u: Expression | None = None) -> Signals:
        """The block's inputs. Its command needs no u, since a reading that depends on that command never reaches it."""
        block, (x, z), end = self.block, self._in_block(state), self.block.nmeasured + self.ninput_errors
        errors, input_errors, solved = inputs[: block.nmeasured], inputs[block.nmeasured : end], inputs[end:]
        if self.sensors is None:
            return block.signals(x + errors, solved)
        command = graph.constant(self._input_origin) if u is None else u + self._input_origin
        point = graph.concatenate([x, express_sensed_input(block, z, command)])
        readings = self.sensors.express(point + block.problem.operating_point, input_errors)
        return block.signals(readings - block.measured_offset + errors, solved)

    def express_command(self, state: Expression, signals: Signals) -> Expression:
        return self.block.output(self._in_block(state)[1], signals) - (self.block.command_offset + self._input_origin)

    def express_controller_rate(self, state: Expression, signals: Signals, u: Expression) -> Expression:
        """The rate of all states but the plant's, or their next values on a discrete plant.

        Under a hold it is the steady rate that takes them to their next values in one sample.
        """
        moving, carried = state[: state.size - self.ncarried], state[state.size - self.ncarried :]
        is_discrete = self.steps_at_samples or self.block.problem.model.dt
        rate = self._express_moving(moving, signals, u)
        return graph.concatenate([rate, carried if is_discrete else np.zeros(self.ncarried)])

    def _express_moving(self, state: Expression, signals: Signals, u: Expression) -> Expression:
        block, (x, z, of_cost) = self.block, self._split(state)
        in_block = self._in_block(state)[1]
        rate = block.update(in_block, signals, u + self._input_origin)
        if block.period:  # The block takes whole turns off its estimates. In a run they go on without a jump.
            estimated = block.states.estimated
            rate = rate - express_whole_turns(
                rate - in_block, np.where(estimated < 0, 0, block.problem.periods[estimated])
            )
        if block.sample_time:
            rate = (rate - in_block) / block.sample_time
        elif block.period:
            rate = rate - self.origin[x.size : x.size + z.size]
        if self.cost_states is None:
            return z + block.period * rate if self.steps_at_samples else rate
        wrapped = block.problem.express_wrapped
        cost_rate = self.cost_states.express_rate(wrapped(x), of_cost)
        if signals.reference is not None:  # They integrate the error from the present set-point, and not the last.
            target = wrapped(signals.reference.state - self.origin[: x.size])
            cost_rate = self.cost_states.express_rate(target + wrapped(x - target), of_cost)
            cost_rate = cost_rate - self.cost_states.express_rate(target, 0 * of_cost)
        if self.steps_at_samples:
            return state[x.size :] + block.period * graph.concatenate([rate, cost_rate])
        return graph.concatenate([rate, of_cost + cost_rate if block.problem.model.dt else cost_rate])

    @property
    def _size(self) -> int:
        return (
            self.block.problem.n
            + self.block.nstates
            + (self.cost_states.size if self.cost_states else 0)
            + self.ncarried
        )

    @property
    def _ninputs(self) -> int:
        return self.block.nmeasured + self.ninput_errors + self.block.solved_size

    @property
    def _input_origin(self) -> Array:
        return self.origin[-self.block.problem.m :]

    def _in_block(self, state: Expression) -> tuple[Expression, Expression]:
        """x and z, in the block's own deviations."""
        x, z, _ = self._split(state)
        return x + self.origin[: x.size], z + self.origin[x.size : x.size + z.size]

    def _split(self, state: Expression) -> tuple[Expression, Expression, Expression]:
        n, end = self.block.problem.n, self.block.problem.n + self.block.nstates
        return state[:n], state[n:end], state[end:]
