"""The parameters that a controller is scheduled on: their ranges, and the Chebyshev polynomials over those."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.problem import ControlProblem
from .._problem.savable import Savable, checked_array
from .._solvers.solution import LQRSolution

# A range whose ends differ by more than this factor is spanned in the logarithm, in which gains vary far more evenly.
_WIDE = 2.0
# A value may be beyond an end by this share of the numbers that it comes from, which is a float's rounding.
_ROUNDING = 3e-7


@dataclass(frozen=True, eq=False)
class Schedule(Savable, kind="schedule"):
    """The scheduling parameters. A *deviation* is from `nominal`; *normalised*, each spans its range from −1 to 1."""

    names: tuple[str, ...]
    range: Array  # the lower ends, and then the upper
    nominal: Array  # the values at the design's own operating point
    degrees: Array  # with a row for each polynomial: its degree in each normalised parameter
    error: float = 0.0  # of the interpolated law, as measured against separate designs

    def describe(self, values: Array) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, values))

    def describe_range(self) -> str:
        return " and ".join(f"{name} from {low:g} to {high:g}" for name, (low, high) in zip(self.names, self.range.T))

    def as_params(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(values, float).tolist()))

    def values_at(self, normalised: Array) -> Array:
        """The parameters at each row of normalised values."""
        (low, high), shares, is_wide = self.range, (normalised + 1) / 2, self._is_wide
        ratios = np.divide(high, low, out=np.ones(len(low)), where=is_wide)
        return np.clip(np.where(is_wide, low * ratios**shares, low + shares * (high - low)), low, high)

    def grid(self) -> Array:
        """Columns of values that are spread over the ranges, with all of their corners."""
        normalised = np.linspace(-1, 1, 33 if len(self.names) == 1 else 7)
        return self.values_at(np.array(list(product(normalised, repeat=len(self.names))))).T

    def express_normalised(self, deviation: Expression) -> Expression:
        normalised = []
        for j, (low, high) in enumerate(self.range.T):
            value = deviation[j] + self.nominal[j]
            if self._is_wide[j]:
                normalised.append(graph.apply("log", value * (1 / low)) * (2 / np.log(high / low)) - 1)
            else:
                normalised.append((value - (low + high) / 2) * (2 / (high - low)))
        return graph.concatenate(normalised)

    def express_basis(self, deviation: Expression) -> Expression:
        """The value of each polynomial."""
        normalised, basis = self.express_normalised(deviation), graph.constant(np.ones(len(self.degrees)))
        for j, degrees in enumerate(self.degrees.T):
            basis = basis * _chebyshev(normalised[j], int(degrees.max()))[degrees]
        return basis

    def basis(self, deviation: Array) -> Array:
        return Function.of(self.express_basis, len(deviation))(deviation)

    def express_is_outside(self, deviation: Expression) -> Expression:
        """1 if a parameter is outside its range, and otherwise 0."""
        low, high = self.range - self.nominal + [[-_ROUNDING], [_ROUNDING]] * (abs(self.range) + abs(self.nominal))
        return graph.total((deviation < low) + (deviation > high)) > 0

    def express_nearest(self, deviation: Expression) -> Expression:
        """The nearest deviation within the ranges."""
        low, high = self.range - self.nominal
        return graph.minimum(graph.maximum(deviation, low), high)

    def to_data(self) -> dict[str, Any]:
        data = {"names": list(self.names), "range": self.range, "nominal": self.nominal}
        return data | {"degrees": self.degrees.astype(float), "error": self.error}

    @classmethod
    def from_data(cls, data: dict[str, Any], problem: ControlProblem, linear: LQRSolution) -> Self:
        names = tuple(map(str, data["names"]))
        ends, degrees = checked_array(data["range"], "range", 2, len(names)), data["degrees"]
        if (
            not (ends[0] < ends[1]).all()
            or not np.isin(checked_array(degrees, "degrees", None, len(names)), range(257)).all()
        ):
            raise ValueError("its schedule has a wrong range or wrong degrees")
        nominal = checked_array(data["nominal"], "nominal", len(names))
        return cls(names, ends, nominal, degrees.astype(int), float(data["error"]))

    @property
    def _is_wide(self) -> Array:
        low, high = self.range
        return (low * high > 0) & (np.maximum(abs(low), abs(high)) > _WIDE * np.minimum(abs(low), abs(high)))


def _chebyshev(s: Expression, degree: int) -> Expression:
    """T₀ to T_degree at least. Each pass doubles their number, by T(n + j) = 2·T(n)·T(j) − T(n − j)."""
    known = graph.concatenate([1, s])
    while (n := known.size - 1) < degree:
        j = np.arange(1, min(n, degree - n) + 1)
        known = graph.concatenate([known, 2 * known[n] * known[j] - known[n - j]])
    return known
