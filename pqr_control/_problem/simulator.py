"""A plant that a simulator computes. It has no formula, but it evaluates a whole batch in one call."""

from typing import Any

import control
import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._expansion import taylor
from .._expansion.checks import Labels


class Simulator(control.NonlinearIOSystem):
    """ẋ = f(x, u), which depends on neither time nor parameters, and keeps nothing from one call to the next.

    Its output is its state. An adapter gives `rates` and `for_expansion`.

    Attributes
    ----------
    input_range : ndarray
        The lower and the upper limits (2, m) at which the simulator clips its inputs. They may be infinite.
    """

    def __init__(self, input_range: Array, **names: Any) -> None:
        self.input_range = input_range
        super().__init__(self._update, None, dt=0, **names)

    def rates(self, x: Array, u: Array) -> Array:
        """ẋ at each column of x and u. It is NaN where the simulator fails."""
        raise NotImplementedError

    def for_expansion(self, x: Array, u: Array) -> tuple["Simulator", Array]:
        """The smooth plant whose series stands for this one at a point, and typical changes of [x; u] there.

        Raises `ValueError` if no series can stand for it.
        """
        raise NotImplementedError

    def expand(self, x: Array, u: Array, degree: int, rule: taylor.KinkRule) -> tuple[Array, Terms]:
        """The rate at the point, and the terms in deviations from it."""
        smooth, sizes = self.for_expansion(x, u)
        labels = Labels(self.state_labels, self.state_labels + self.input_labels)
        return taylor.expand_batched(
            lambda points: smooth.rates(*np.vsplit(points, [len(x)])), np.append(x, u), sizes, degree, labels, rule
        )

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self.rates(np.asarray(x, float).reshape(-1, 1), np.asarray(u, float).reshape(-1, 1))[:, 0]
