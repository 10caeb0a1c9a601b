"""The closed loop, cut into the formulas that every proof encloses."""

from typing import NamedTuple

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._simulation.closed_loop import ClosedLoop


class LoopFormulas(NamedTuple):
    """The command, and the dynamics under any command. Each takes all of the loop's states.

    The dynamics give the rate, or on a discrete plant the next state. Under a hold, the controller's states move by
    their rate times `hold` at each sample.
    """

    loop: ClosedLoop
    plant_rows: Array  # those of the loop's `tested_states` that are the plant's
    controller_rows: Array  # and the others, which follow them
    hold: float  # the time for which the plant flows under a held input, or 0

    @classmethod
    def of(cls, loop: ClosedLoop) -> "LoopFormulas":
        tested = loop.tested_states
        # A discrete plant may have a `sample_time` too, but it does not flow.
        return cls(loop, tested[tested < loop.n], tested[tested >= loop.n], 0.0 if loop.dt else loop.period)

    def express_command(self, state: Expression) -> Expression:
        return self.loop.express_command(state)

    def express_dynamics(self, state: Expression, u: Expression) -> Expression:
        """The rows of all states. They are taken at t = 0, since a plant that depends on time has been refused."""
        return self.loop.express_rate(graph.constant(0), state, u)

    def express_plant(self, state: Expression, u: Expression) -> Expression:
        return self.express_dynamics(state, u)[self.plant_rows]

    def express_controller(self, state: Expression, u: Expression) -> Expression:
        return self.express_dynamics(state, u)[self.controller_rows]
