"""A block as the functions that C and CasADi are written from.

Each takes the states z, and what is *given*: the block's inputs, and then the solution for the part of its set-point
that stands still. The caller supplies that solution, so that it can be kept, or replaced if the set-point is refused.
"""

from collections.abc import Callable

from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.routine import Routine
from .._tracking import fallbacks
from .block import Block
from .clock import Clock
from .reference_generator import ReferenceGenerator
from .signals import Signals


class ExportedFunctions:
    def __init__(self, block: Block) -> None:
        self.block = block
        self.ninputs = block.nmeasured + block.nreferences

    @property
    def command(self) -> Function:
        return self._function(self.block.output)

    @property
    def update(self) -> Function:
        """The rate of the states, or their next values."""
        return self._function(lambda z, signals: self._express_step(z, signals)[: z.size])

    @property
    def step(self) -> Function:
        """`update`, and then `command`."""
        return self._function(self._express_step)

    @property
    def start(self) -> Function:
        """The first states, which do not depend on z."""
        return self._function(lambda z, signals: self.block.express_start(signals))

    def _function(self, equation: Callable[[Expression, Signals], Expression]) -> Function:
        block = self.block

        def formula(z: Expression, given: Expression) -> Expression:
            solved = given[self.ninputs :]
            if isinstance(block, ReferenceGenerator):
                solved = block.express_with_motion(solved, given[block.nmeasured : self.ninputs])
            return equation(z, block.signals(given[: block.nmeasured] - block.measured_offset, solved))

        return Function.of(formula, block.nstates, self.ninputs + block.solved_size)

    def _express_step(self, z: Expression, signals: Signals) -> Expression:
        u = self.block.output(z, signals)
        return graph.concatenate([self.block.update(z, signals, u - self.block.command_offset), u])


class NoSetPoints:
    """Supplies the arguments of a block that follows no set-point. It has no memory."""

    memory_size = 0

    def given_alone(self, inputs: Expression) -> Expression:
        """The arguments of the block's functions for these inputs, in code that stores no set-point."""
        return inputs

    def given(self, inputs: Expression, memory: Expression) -> Expression:
        """The arguments of the block's functions for these inputs, once the memory has been updated with them."""
        return inputs

    def first_memory(self, inputs: Expression) -> Expression:
        return graph.constant([])

    def next_memory(self, inputs: Expression, memory: Expression) -> Expression:
        return memory


class SetPoints(NoSetPoints):
    """Supplies a tracker's arguments. `solve` is its `steady_solution`, which may have been rescaled."""

    def __init__(self, generator: ReferenceGenerator, solve: Function) -> None:
        self._generator, self._solve = generator, Routine(solve)
        self.memory_size = fallbacks.memory_size(self._solve)

    def solved(self, r: Expression) -> Expression:
        """The solution for the part of r that stands still, with nothing in place of one that is refused."""
        return graph.call(self._solve, self._generator.express_steady_part(r))

    def status(self, r: Expression) -> Expression:
        return self._generator.express_with_motion(self.solved(r), r)[0]

    def given_alone(self, inputs: Expression) -> Expression:
        return graph.concatenate([inputs, fallbacks.express_nearest(self._solve, self._within_range(inputs))])

    def given(self, inputs: Expression, memory: Expression) -> Expression:
        return graph.concatenate([inputs, fallbacks.remembered(self._solve, memory)])

    def first_memory(self, inputs: Expression) -> Expression:
        return fallbacks.express_first_memory(self._solve, self._within_range(inputs))

    def next_memory(self, inputs: Expression, memory: Expression) -> Expression:
        is_usable = self._generator.express_is_finite(inputs[self._generator.nmeasured :])
        return fallbacks.express_next_memory(self._solve, memory, self._steady_part(inputs), is_usable)

    def _within_range(self, inputs: Expression) -> Expression:
        """The steady part, with any scheduled parameters at the nearest values in their ranges."""
        steady, tracking = self._steady_part(inputs), self._generator.tracking
        if tracking.schedule is None:
            return steady
        nearest = tracking.schedule.express_nearest(steady[tracking.ntracked :])
        return graph.concatenate([steady[: tracking.ntracked], nearest])

    def _steady_part(self, inputs: Expression) -> Expression:
        return self._generator.express_steady_part(inputs[self._generator.nmeasured :])


class StepCounter(NoSetPoints):
    """Supplies a time-varying law's arguments. Its memory is the number of steps taken, which stops at the end."""

    memory_size = 1

    def __init__(self, clock: Clock) -> None:
        self._clock = clock

    def given_alone(self, inputs: Expression) -> Expression:
        """The last of these inputs is the time."""
        return graph.concatenate([inputs, self._clock.express_reference(inputs[inputs.size - 1 :])])

    def given(self, inputs: Expression, memory: Expression) -> Expression:
        return self.given_alone(graph.concatenate([inputs, self._time(memory)]))

    def status(self, state: Expression) -> Expression:
        """The status of the latest step, from the whole state that it left."""
        return self._clock.express_status(self._time(state[state.size - 1 :]))

    def first_memory(self, inputs: Expression) -> Expression:
        return graph.constant(0)

    def next_memory(self, inputs: Expression, memory: Expression) -> Expression:
        timetable = self._clock.timetable
        last = (timetable.end - timetable.begin) // self._clock.period + 3
        return graph.where(memory < last, memory + 1, last)  # One that was spoilt from outside goes to the end.

    def _time(self, memory: Expression) -> Expression:
        return self._clock.timetable.begin + self._clock.period * graph.maximum(memory - 1, 0)


def set_points_of(block: Block) -> NoSetPoints:
    if isinstance(block, Clock):
        return StepCounter(block)
    return SetPoints(block, block.steady_solution) if isinstance(block, ReferenceGenerator) else NoSetPoints()
