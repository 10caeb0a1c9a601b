"""A controller as functions of its own signals. Python and C both take them from here.

Its inputs are what is measured and then any set-point, in its own coordinates. A *point* is [inputs; states].
"""

from collections.abc import Callable

import numpy as np

from .._algebra.arrays import Array
from .._estimation.observer import CONSTANT
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._laws.design import Design
from .._laws.feedback import Feedback
from .._runtime.locks import cached_property
from .._tracking.set_point import BEYOND_LIMITS, NO_REST_POINT, SetPointSolver
from .._tracking.stability import LoopTest
from .._tracking.tracking import Aim

# From what is measured, the controller's states, and its aim.
_Formula = Callable[[Expression, Expression, Aim | None], Expression]


class Formulas:
    """With a `sample_time`, a continuous design's states move in steps of that length."""

    def __init__(self, design: Design, sample_time: float | None = None, delay: float = 0.0) -> None:
        self.feedback = Feedback(design, sample_time, delay)
        self._design, self._sample_time = self.feedback.design, sample_time or design.problem.sample_time
        self.nmeasured, self.nstates = self.feedback.nmeasured, self.feedback.size
        self.ninputs = self.nmeasured + (design.tracking.nreferences if design.tracking else 0)
        self._last_aim: tuple[bytes, Array] = b"", np.zeros(0)

    @cached_property
    def command(self) -> Function:
        """From a point to u."""
        if self._design.is_state_feedback:
            return self._design.law.function
        return self._of_point(self.feedback.express_command)

    @cached_property
    def update(self) -> Function:
        """From a point to the rate of the states, or to their next values."""
        return self._of_point(self._express_update)

    @cached_property
    def step(self) -> Function:
        """From the states and the inputs, to the next states and u."""

        def formula(own: Expression, inputs: Expression) -> Expression:
            measured, aim = self._express_inputs(inputs)
            u = self.feedback.express_command(measured, own, aim)
            return graph.concatenate([self.feedback.express_update(measured, own, u, aim), u])

        return Function.of(formula, self.nstates, self.ninputs)

    @cached_property
    def status(self) -> Function:
        """From a set-point to what becomes of it."""
        return Function.of(lambda r: self._solver.express(r)[0], self.ninputs - self.nmeasured)

    def command_at(self, point: Array) -> Array:
        """As `command`, but a set-point is solved only when it changes."""
        if self._design.tracking is None:
            return self._design.law(point) if self._design.is_state_feedback else self.command(point)
        return self._command_for_aim(point, self.aim(point[self.nmeasured : self.ninputs]))

    def update_at(self, point: Array) -> Array:
        if self._design.tracking is None:
            return self.update(point)
        return self._update_for_aim(point, self.aim(point[self.nmeasured : self.ninputs]))

    def aim(self, r: Array) -> Array:
        """The status, and then the parts of the `Aim`: for a set-point, or for the columns of a batch."""
        if r.ndim == 2:
            distinct, places = np.unique(r, axis=1, return_inverse=True)
            return self._aim(distinct)[:, places.ravel()]
        key, aim = self._last_aim
        if key != r.tobytes():
            aim = self._aim(r)
            self._last_aim = r.tobytes(), aim
        return aim

    def complaint(self, r: Array) -> str | None:
        """Why a set-point cannot be followed, or the first such of a batch."""
        statuses = np.atleast_1d(self.aim(r)[0])
        if not statuses.any():
            return None
        first = int(np.flatnonzero(statuses)[0])
        r = r.reshape(len(r), -1)[:, first]
        if not np.isfinite(r).all():
            return f"the set-point r = {r} is not finite"
        if statuses[first] == NO_REST_POINT:
            return (
                f"the set-point r = {r} has no rest point that is joined to the operating point. It is out of the "
                "plant's reach, or on another branch, which needs a design of its own."
            )
        if statuses[first] == BEYOND_LIMITS:
            needed = Function.of(self._solver.express_rest_input, len(r))(r) + self._design.output_at_rest
            lower, upper = np.asarray(self._design.limits)
            complaint = f"the set-point r = {r} needs u = {needed} at rest, beyond the limits {lower} and {upper}"
            if self._design.tracking is not None and len(self._design.tracking.closure):
                complaint += ". That is its cheapest rest point; to choose another, track a further output"
            return complaint
        remedies = ["change the degree", "design nearer to it"]
        if self._sample_time != self._design.problem.sample_time:
            remedies.append("sample faster, or design with sample_time=")
        if self._has_constant_gain:
            remedies.append('give the observer gain="kalman"')
        return f"the loop would be unstable at the set-point r = {r}. You can {'; or '.join(remedies)}."

    @property
    def _has_constant_gain(self) -> bool:
        return self._design.observer is not None and self._design.observer.gain == CONSTANT

    @cached_property
    def _solver(self) -> SetPointSolver:
        design = self._design
        assert design.tracking is not None
        observer = self.feedback.filter if self._has_constant_gain else None
        test = LoopTest(self._sample_time, None if observer is None else observer.express_error_parts)
        return SetPointSolver(design.tracking, design.problem, design.linear, design.in_deviations().limits, test)

    @cached_property
    def _aim(self) -> Function:
        def formula(r: Expression) -> Expression:
            status, aim = self._solver.express(r)
            return graph.concatenate([status, *aim])

        return Function.of(formula, self.ninputs - self.nmeasured)

    @cached_property
    def _command_for_aim(self) -> Function:
        return self._of_point_and_aim(self.feedback.express_command)

    @cached_property
    def _update_for_aim(self) -> Function:
        return self._of_point_and_aim(self._express_update)

    def _of_point(self, express: _Formula) -> Function:
        def formula(point: Expression) -> Expression:
            measured, aim = self._express_inputs(point[: self.ninputs])
            return express(measured, point[self.ninputs :], aim)

        return Function.of(formula, self.ninputs + self.nstates)

    def _of_point_and_aim(self, express: _Formula) -> Function:
        def formula(point: Expression, aim: Expression) -> Expression:
            first = 1 + self.ninputs - self.nmeasured
            second = first + self._design.problem.n
            parts = Aim(aim[1:first], aim[first:second], aim[second:])
            return express(self._express_measured(point), point[self.ninputs :], parts)

        return Function.of(formula, self.ninputs + self.nstates, self._aim.size)

    def _express_inputs(self, inputs: Expression) -> tuple[Expression, Aim | None]:
        aim = self._solver.express(inputs[self.nmeasured :])[1] if self._design.tracking else None
        return self._express_measured(inputs), aim

    def _express_measured(self, inputs: Expression) -> Expression:
        """As a deviation from rest."""
        design, measured = self._design, inputs[: self.nmeasured]
        if design.observer is not None:
            return measured - design.observer.y_at_rest
        return measured - design.problem.origin.xeq if design.is_absolute else measured

    def _express_update(self, measured: Expression, own: Expression, aim: Aim | None) -> Expression:
        return self.feedback.express_update(measured, own, self.feedback.express_command(measured, own, aim), aim)
