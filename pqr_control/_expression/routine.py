"""A function that formulas call without copying its steps, once or in a loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._algebra.arrays import Array
from .._runtime.locks import cached_property
from . import derivative, graph
from .function import Function
from .graph import Expression

# A batch of at most this many columns is quicker as separate points.
_NARROW_BATCH = 4


@dataclass(frozen=True, eq=False)
class Routine:
    """A `Function` of one argument, as a callee for `graph.call`.

    In a loop the argument is [carried; fixed], the function gives the next `carried`, and the callee gives the last.
    With `stops_early`, a pass is made only while carried[0] is zero, and `repeats` is the most that are made.

    Make a routine once and call it often: its derivative is kept with it, and shared by every call.
    """

    function: Function
    repeats: int = 1
    stops_early: bool = False

    def __post_init__(self) -> None:
        if len(self.function.sizes) != 1:
            raise ValueError(f"a routine has one argument, not {len(self.function.sizes)}")
        if not isinstance(self.repeats, int | np.integer) or self.repeats < 1:
            raise ValueError(f"repeats must be a whole number of at least 1, not {self.repeats!r}")
        if self.is_loop and not 0 < self.nrows <= self.nvariables:
            raise ValueError(f"a loop cannot carry {self.nrows} values in an argument of {self.nvariables}")

    @property
    def nrows(self) -> int:
        return self.function.size

    @property
    def nvariables(self) -> int:
        return self.function.sizes[0]

    @property
    def is_loop(self) -> bool:
        return self.repeats > 1 or self.stops_early

    def __call__(self, x: Array) -> Array:
        if x.ndim == 2 and 0 < x.shape[1] <= _NARROW_BATCH:
            return np.stack([self(point) for point in x.T], axis=1)
        if not self.is_loop:
            return self.function(x)
        return self._loop_at_point(x) if x.ndim == 1 else self._loop_on_batch(x)

    def jacobian(self, x: Array) -> Array:
        return self.derivative(x).reshape(self.nrows, *x.shape)

    @cached_property
    def derivative(self) -> "Routine":
        """The Jacobian, row by row. That of a loop is of the passes that are made."""
        if self.is_loop:
            return Routine(Function.of(self._express_loop_jacobian, self.nvariables))
        return Routine(Function.of(lambda x: derivative.jacobian(self.function.express(x), x), self.nvariables))

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "repeats": self.repeats, "stops_early": self.stops_early}

    def _loop_at_point(self, x: Array) -> Array:
        argument, ncarried = np.array(x, float), self.nrows
        for _ in range(self.repeats):
            if self.stops_early and argument[0] != 0:
                break
            argument[:ncarried] = self.function(argument)
        return argument[:ncarried]

    def _loop_on_batch(self, x: Array) -> Array:
        argument, ncarried = np.array(x, float), self.nrows
        for _ in range(self.repeats):
            if not self.stops_early or not argument[0].any():
                argument[:ncarried] = self.function(argument)
                continue
            going = np.flatnonzero(argument[0] == 0)
            if not len(going):
                break
            argument[:ncarried, going] = self.function(argument[:, going])
        return argument[:ncarried]

    def _express_loop_jacobian(self, x: Expression) -> Expression:
        """The Jacobian of the loop. A longer loop carries it behind the values, and extends it by the chain rule."""
        ncarried, n = self.nrows, self.nvariables
        end = ncarried + ncarried * n
        once = Routine(self.function)

        def one_pass(longer: Expression) -> Expression:
            carried, so_far, fixed = longer[:ncarried], longer[ncarried:end], longer[end:]
            argument = graph.concatenate([carried, fixed])
            of_argument = graph.concatenate([so_far, np.eye(n)[ncarried:]])
            extended = graph.matmul(graph.call(once.derivative, argument), of_argument, ncarried)
            return graph.concatenate([graph.call(once, argument), extended])

        loop = Routine(Function.of(one_pass, end + n - ncarried), self.repeats, self.stops_early)
        start = graph.concatenate([x[:ncarried], np.eye(ncarried, n), x[ncarried:]])
        return graph.call(loop, start)[ncarried:]
