"""A design problem, as the solvers see it."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._algebra.arrays import Array
from .._algebra.terms import Terms


@dataclass(frozen=True)
class ProblemData:
    """ẋ, or the next x, is Ax + Bu + inverse_mass·dynamics(x, u); `cost` is the part above quadratic."""

    A: Array
    B: Array
    inverse_mass: Array | None
    dynamics: Terms
    Q: Array
    R: Array
    N: Array
    cost: Terms
    discrete: bool
    labels: Sequence[str]
