"""The interface that every kind of law has."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from .._algebra.arrays import Array
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.problem import ControlProblem
from .._problem.savable import Savable
from .._runtime.locks import cached_property
from .._solvers.solution import LQRSolution
from .._tracking.timetable import Timetable
from .._tracking.tracking import Reference, Tracking
from .gain_margin import Sampling


class Law(Savable):
    """A function from the problem's state [x; s] to the input u, both in deviations from the operating point.

    A new kind fills in four members: `nvariables`, `express`, `to_data` and `from_data`. Its values, its
    Jacobian and its C all come from `express`, and guards, limits, simulation and files then work on it.
    A law never changes once it is made, and is zero at the origin.
    """

    has_degree: ClassVar[bool] = True  # whether the design's degree says anything of it
    is_fitted: ClassVar[bool] = False  # whether it was fitted over a region, and is right only as it stands
    may_fail: ClassVar[bool] = False  # whether there can be states at which `failure` has something to say

    @property
    @abstractmethod
    def nvariables(self) -> int:
        """The length of the state."""

    @abstractmethod
    def express(self, x: Expression) -> Expression:
        """The formula for u."""

    @classmethod
    @abstractmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        """The inverse of `to_data`. The problem and its linear solution are saved anyway, so a law need not be."""

    def express_about(self, x: Expression, reference: Reference) -> Expression:
        """The same in deviations from the equilibrium of a set-point. Only a tracker's law depends on which."""
        return self.express(x)

    def __call__(self, x: Array) -> Array:
        """u at a point (n,) or a batch (n, k) of floats."""
        return self.function(x)

    def jacobian(self, x: Array) -> Array:
        return self.function.jacobian(x)

    @cached_property
    def function(self) -> Function:
        return Function.of(self.express, self.nvariables)

    def truncate(self, degree: int) -> "Law":
        """The law of a lower degree. One that is no series is the same at every degree."""
        return self

    def under_hold(self, sampling: Sampling) -> "Law":
        """The law as it runs behind a zero-order hold."""
        return self

    def for_single_precision(self) -> "Law":
        """The same law, with any tolerances of its own set for floats."""
        return self

    def express_higher_parts(self, x: Expression) -> dict[int, Expression] | None:
        """The homogeneous parts that the law adds to LQR, by degree, if it is made of such."""
        return None

    def failure(self, x: Array) -> str | None:
        """Why it has no value at this point, if that is more than an overflow."""
        return None

    @property
    def tracking(self) -> Tracking | None:
        """The solution that it is made from, if it follows set-points."""
        return None

    @property
    def timetable(self) -> Timetable | None:
        """The solution that it is made from, if it changes with time."""
        return None

    @property
    def reach(self) -> Array | None:
        """How far along each state it was made to be used, if it knows."""
        return None

    @property
    def adjectives(self) -> list[str]:
        """Words that set it apart from a plain series, for titles: "guarded", say."""
        return [self.kind]

    def notes(self, outputs: list[str]) -> list[str]:
        """The same at more length, for a controller's printout."""
        return self.adjectives


@dataclass(frozen=True, eq=False)
class LawWrapper(Law):
    """A law that is built around any other."""

    inner: Law

    @property
    def nvariables(self) -> int:
        return self.inner.nvariables

    @property
    def tracking(self) -> Tracking | None:
        return self.inner.tracking

    @property
    def timetable(self) -> Timetable | None:
        return self.inner.timetable

    def under_hold(self, sampling: Sampling) -> Law:
        inner = self.inner.under_hold(sampling)
        return self if inner is self.inner else self.around(inner)

    def for_single_precision(self) -> Law:
        return self.around(self.inner.for_single_precision())

    def around(self, inner: Law) -> Self:
        """The same wrapper on another law."""
        return replace(self, inner=inner)

    def truncate(self, degree: int) -> Law:
        return self.around(self.inner.truncate(degree))

    @property
    def adjectives(self) -> list[str]:
        return [*self.inner.adjectives, self.kind]

    def notes(self, outputs: list[str]) -> list[str]:
        return [*self.inner.notes(outputs), self.kind]


def checked_law(value: Any, problem: ControlProblem) -> Law:
    """Saved data that must be a law for this problem."""
    if not isinstance(value, Law) or (value.nvariables, value.function.size) != (problem.size, problem.m):
        raise ValueError("its law does not fit its plant")
    return value
