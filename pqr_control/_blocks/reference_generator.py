"""The reference generator of a tracker: from a set-point to the equilibrium to which the blocks inside regulate."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.symbolic_batch import is_symbolic
from .._runtime.locks import cached_property
from .._tracking.set_point import BEYOND_LIMITS, NO_EQUILIBRIUM, OUT_OF_RANGE, SetPointSolver
from .._tracking.stability import LoopTest
from .._tracking.tracking import Reference, Tracking
from .._tracking.turns import Turns
from .block import Place
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class ReferenceGenerator(Wrapper, kind="reference_generator"):
    """Gives a tracker's law its reference. The operating point stands in for a set-point that is refused."""

    place = Place.REFERENCE

    @property
    def tracking(self) -> Tracking:
        tracking = self.feedback.law.tracking
        if tracking is None:
            raise ValueError("its law does not follow set-points")
        return tracking

    @property
    def nreferences(self) -> int:
        return self.tracking.nreferences

    @cached_property
    def turns(self) -> Turns:
        return Turns.of(self.tracking, self.problem)

    def express_reference(self, r: Expression) -> Expression:
        return self.express_with_motion(self._solver.express(self.express_steady_part(r)), r)

    def express_is_finite(self, r: Expression) -> Expression:
        return graph.all_finite(graph.concatenate([r, self._express_steady_part(r)]))

    def express_steady_part(self, r: Expression) -> Expression:
        """The part of ρ = r − r₀ that stands still, the short way round; or zeros if r is not finite."""
        return graph.where(self.express_is_finite(r), self._express_steady_part(r), 0)

    @cached_property
    def steady_solution(self) -> Function:
        """From the steady part of a set-point to its solution. This is the expensive step."""
        return Function.of(lambda steady: self._solver.express(self.turns.express_wrapped(steady)), self.nreferences)

    def express_with_motion(self, steady: Expression, r: Expression) -> Expression:
        """The solution for r, from that for its `steady` part. Unless r is followed, the reference stands still."""
        tracking, status = self.tracking, graph.where(self.express_is_finite(r), steady[0], NO_EQUILIBRIUM)
        if not tracking.moves:
            return graph.concatenate([status, steady[1:]])
        # The series has the motion, and the true plant has the last word on what stands still.
        mean, moving = steady[1 : 1 + r.size], (np.eye(r.size) - tracking.steady_part) @ (r - tracking.r0)
        motion = tracking.express_regulator_solution(mean + moving) - tracking.express_regulator_solution(mean)
        return graph.concatenate([status, steady[1:] + graph.where(status, 0, graph.concatenate([moving, motion]))])

    def solve_reference(self, r: Array) -> Array:
        if is_symbolic(r):
            return self._solved(r)
        if r.ndim == 2:
            distinct, places = np.unique(r, axis=1, return_inverse=True)
            return self._solved(distinct)[:, places.ravel()]
        key = r.tobytes()
        solved = self._latest.get(key)  # A simulation asks for the same set-point at every step.
        if solved is None:
            self._latest.clear()
            solved = self._latest[key] = self._solved(r)
        return solved

    def equilibrium_of(self, r: Array) -> tuple[Array, Array]:
        """ρ and the deviation [x; u], for an r that stands still and is followed. Both are on the same turn as r."""
        set_point, (wrapped, deviation) = r - self.tracking.r0, np.split(self.solve_reference(r)[1:], [len(r)])
        return set_point, deviation + self.turns.of_point @ self.turns.whole(set_point - wrapped)

    def signals(self, measured: Expression, solved: Expression) -> Signals:
        first, second = 1 + self.nreferences, 1 + self.nreferences + self.problem.n
        return Signals(measured, Reference(solved[1:first], solved[first:second], solved[second:]))

    def refusal(self, r: Array) -> str | None:
        statuses = np.atleast_1d(self.solve_reference(r)[0])
        if not statuses.any():
            return None
        first = int(np.flatnonzero(statuses)[0])
        r = r.reshape(len(r), -1)[:, first]
        if not np.isfinite(r).all():
            return f"{self._describe(r)} is not finite"
        if statuses[first] == OUT_OF_RANGE and (schedule := self.tracking.schedule):
            values = schedule.describe(r[self.tracking.ntracked :])
            return f"{values} is outside the range of the schedule, which has {schedule.describe_range()}"
        if statuses[first] == NO_EQUILIBRIUM:
            return (
                f"{self._describe(r)} has no equilibrium that is joined to the operating point. It is out of the "
                "plant's reach, or on another branch, which needs a design of its own."
            )
        return self._beyond_limits(r) if statuses[first] == BEYOND_LIMITS else self._unstable(r)

    def notes(self, outputs: list[str]) -> list[str]:
        tracking, notes = self.tracking, self.inner.notes(outputs)
        if tracking.ntracked:
            notes.append("following a moving set-point" if tracking.moves else "following set-points")
        if (schedule := tracking.schedule) is not None:
            notes.append(f"scheduled on {schedule.describe_range()} (within {schedule.error:.0e} of separate designs)")
        return notes

    def c_notes(self, name: str) -> list[str]:
        notes = [
            *self.inner.c_notes(name),
            f"{name}_status(r) is 0 for a set-point that is followed; 1 if it has no equilibrium; 2 if that is beyond",
            "the limits; 3 if the loop would be unstable there. At the design's own operating point,",
            f"r = {self.tracking.r0.tolist()}.",
            *["Whole turns in a set-point that is an angle change nothing."] * bool(len(self.turns.counting)),
        ]
        if (schedule := self.tracking.schedule) is not None:
            notes.append(
                f"The last {len(schedule.names)} of the inputs are parameters. They count as the end of r, whose status"
            )
            notes.append(f"is 4 unless they are from {schedule.range[0].tolist()} to {schedule.range[1].tolist()}.")
        return notes

    def _describe(self, r: Array) -> str:
        tracked, values = np.split(r, [self.tracking.ntracked])
        parts = [f"the set-point r = {tracked}"] * bool(len(tracked))
        return " with ".join(parts + ([self.tracking.schedule.describe(values)] if self.tracking.schedule else []))

    def _express_steady_part(self, r: Expression) -> Expression:
        set_point = self.turns.express_wrapped(r - self.tracking.r0)
        return self.tracking.steady_part @ set_point if self.tracking.moves else set_point

    def _beyond_limits(self, r: Array) -> str:
        needed = Function.of(lambda r: self._solver.express_equilibrium_input(self.express_steady_part(r)), len(r))(r)
        needed = needed + self.command_offset
        lower, upper = np.asarray(self.limits)
        message = f"{self._describe(r)} needs u = {needed} in steady state, beyond the limits {lower} and {upper}"
        if len(self.tracking.allocation):
            message += ". That is its cheapest equilibrium; to choose another, track a further output"
        return message

    def _unstable(self, r: Array) -> str:
        remedies = ["change the degree", "design nearer to it"] if self.tracking.ntracked else ["narrow the range"]
        if self.sample_time != self.problem.sample_time:
            remedies.append("sample faster, or design with sample_time=")
        if self.inner.express_error_dynamics(graph.variable(self.problem.n + self.problem.m)) is not None:
            remedies.append('give the observer gain="kalman"')
        return f"the loop would be unstable at {self._describe(r)}. You can {'; or '.join(remedies)}."

    @cached_property
    def _solver(self) -> SetPointSolver:
        limits = None if self.limits is None else self.limits - self.command_offset
        test = LoopTest(self.sample_time, self.inner.express_error_dynamics)
        return SetPointSolver(self.tracking, self.problem, self.linear, limits, test)

    @cached_property
    def _solved(self) -> Function:
        return Function.of(self.express_reference, self.nreferences)

    @cached_property
    def _latest(self) -> dict[bytes, Array]:
        return {}
