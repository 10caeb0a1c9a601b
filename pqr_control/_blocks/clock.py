"""The reference generator of a law that changes with time: from t to the reference point on the path."""

from dataclasses import dataclass

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.symbolic_batch import is_symbolic
from .._runtime.locks import cached_property
from .._tracking.timetable import Timetable
from .._tracking.tracking import Reference
from .block import Place
from .signals import Signals
from .wrapper import Wrapper


@dataclass(frozen=True, eq=False)
class Clock(Wrapper, kind="clock"):
    """A reference generator driven by time, which its callers supply in place of the user."""

    place = Place.REFERENCE

    @property
    def timetable(self) -> Timetable:
        timetable = self.feedback.law.timetable
        if timetable is None:
            raise ValueError("its law does not change with time")
        return timetable

    @property
    def nreferences(self) -> int:
        return 1

    @property
    def reads_time(self) -> bool:
        return True

    def express_reference(self, r: Expression) -> Expression:
        return graph.concatenate([0, r, self.timetable.express_path(r, self.period)])

    def solve_reference(self, r: Array) -> Array:
        return self._solved(r if is_symbolic(r) else np.asarray(r, float))

    def signals(self, measured: Expression, solved: Expression) -> Signals:
        return Signals(measured, Reference(solved[1:2], solved[2 : 2 + self.problem.n], solved[2 + self.problem.n :]))

    def notes(self, outputs: list[str]) -> list[str]:
        timetable = self.timetable
        kind = "along a path" if timetable.has_path else "for a finite horizon"
        after = "it holds its last point" if timetable.holds_end else "it must be stopped, since it can hold nothing"
        after = "the law for an infinite horizon takes over" if timetable.hands_over else after
        return [
            *self.inner.notes(outputs),
            f"{kind} from t = {timetable.begin:g} to {timetable.end:g}, after which {after}",
        ]

    def c_notes(self, name: str) -> list[str]:
        note = f"The last entry of the state counts the steps. The first step is at t = {self.timetable.begin:g}."
        status = [f"{name}_status(state) is 0 until the end, and once another law has taken over. Otherwise it is then"]
        status += ["  1 if the last point is held, on the plant as it is at the end;", "  2 if nothing is held: stop."]
        return [*self.inner.c_notes(name), note, *status]

    def express_status(self, t: Expression) -> Expression:
        """The result of the status function in C, as `c_notes` describes it."""
        timetable = self.timetable
        afterwards = 0 if timetable.hands_over else 1 if timetable.holds_end else 2
        return graph.where(t >= timetable.end - 0.01 * self.period, afterwards, 0)

    @cached_property
    def _solved(self) -> Function:
        return Function.of(self.express_reference, 1)
