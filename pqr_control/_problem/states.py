"""The states that a controller keeps for itself, and that its design sees. An observer's are not among them."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from .._algebra.terms import Terms
from .._expression.graph import Expression
from .polynomial_system import PolynomialSystem
from .savable import Savable


class ControllerStates(Savable):
    """A controller's own states s, which are all zero at the operating point, and how they move.

    The design sees them as further states of the plant, so its law, value and cost act on [x; s]. Simulation,
    files and C know them only through this interface. Everything is in deviations from the operating point.
    """

    # For messages and comments: what the states are, in the plural.
    noun: str

    @property
    @abstractmethod
    def size(self) -> int:
        """How many there are, which may be none."""

    @abstractmethod
    def express_rate(self, x: Expression, s: Expression) -> Expression:
        """ṡ, or for a discrete-time plant the change of s over one step."""

    def express_rate_about(
        self, error: Expression, s: Expression, x: Expression, set_point: Expression | None
    ) -> Expression:
        """`express_rate` in a tracker, whose state x is off the equilibrium of `set_point` by `error`."""
        return self.express_rate(error, s)

    @abstractmethod
    def added_to(self, model: PolynomialSystem) -> Terms:
        """The model's right-hand side on [x; s; u], with rows for s after those for x."""

    @abstractmethod
    def labels(self, taken: list[str]) -> list[str]:
        """Default names that differ from those `taken`."""

    def is_same_as(self, other: "ControllerStates") -> bool:
        if type(other) is not type(self):
            return False
        ours, theirs = self.to_data(), other.to_data()
        return all(np.array_equal(ours[name], theirs[name]) for name in ours)

    @classmethod
    @abstractmethod
    def from_data(cls, data: dict[str, Any], model: PolynomialSystem) -> Self:
        """The inverse of `to_data`. Data that do not fit the model raise ValueError."""
