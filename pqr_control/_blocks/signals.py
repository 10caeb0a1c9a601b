"""The inputs of a block, through which wrappers tell those inside them what they need."""

from typing import Any, NamedTuple

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._tracking.tracking import Reference


class AppliedInput(NamedTuple):
    """The input that the plant now has, in a controller that keeps it as a state."""

    value: Expression  # a deviation from the operating point
    step: float  # the time by which the command looks ahead of it
    move_per_rate: float  # the move in that time, for each unit of a law that gives the rate


class Signals(NamedTuple):
    """The inputs of a block, in deviations from the operating point. Each wrapper fills in what it provides."""

    measured: Expression  # y. Inside an observer, or without one, it is the plant's state.
    reference: Reference | None = None
    integrals: Expression = graph.constant([])
    # The error and the state as the readings have them, where `measured` is an estimate, which a load biases.
    unbiased: tuple[Expression, Expression] | None = None
    limits: Array | None = None  # those of the command, if integrators are not to wind up against them
    slewing: Expression | None = None  # likewise, the share of its rate limit at which each input moves, with its sign
    applied: AppliedInput | None = None
    chosen_rate: Expression | None = None  # that of the input, if an optimiser chooses it in place of the law
    may_be_nan: bool = True  # An optimiser and a prover work in real numbers, and want no tests for NaN.

    @property
    def error(self) -> Expression:
        """The distance of the state from the reference equilibrium."""
        return self.measured if self.reference is None else self.measured - self.reference.state

    def if_finite(self, tested: list[Expression], value: Expression, fallback: Any) -> Expression:
        """`value` where all that is `tested` is finite, and otherwise `fallback`."""
        if not self.may_be_nan:
            return value
        return graph.where(graph.all_finite(graph.concatenate(tested)), value, fallback)
