"""Numbers that pass through code written for floats."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np

# The functions of one argument that every kind of number applies, named as in NumPy or scipy.special.
ELEMENTARY = (
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinc"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("exp", "expm1", "log", "log1p", "erf", "erfc", "expit"),
)


def _elementary(name: str) -> Callable[[Any], Any]:
    return lambda number: number.apply(name)


class Traced(ABC):
    """A number that learns what a user's function does to it.

    A kind of number fills in the abstract methods, and gets the rest of arithmetic from them. `standins` then
    carries it through calls that insist on floats, and `kept_state` keeps it from staying behind in the plant.

    A binary method takes a number of its own kind or a constant, and returns NotImplemented for anything else.
    There is no `__float__` and no hash, on purpose: code that needs a float then fails, where it would otherwise
    lose the trace in silence, and no cache can keep one as a key.
    """

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]

    value: float  # what a float would be in its place, at the point that is traced

    @abstractmethod
    def constant(self, value: float) -> Self:
        """A constant in the same trace."""

    @abstractmethod
    def apply(self, name: str) -> Self:
        """One of the `ELEMENTARY` functions."""

    @abstractmethod
    def arctan2(self, x: Any) -> Self: ...

    @abstractmethod
    def logaddexp(self, other: Any) -> Self: ...

    @abstractmethod
    def compare(self, other: Any, signs: tuple[int, ...]) -> bool:
        """Whether the sign of self − other is one of `signs`. Every branch of the function is decided here."""

    @abstractmethod
    def __add__(self, other: Any) -> Self: ...

    @abstractmethod
    def __mul__(self, other: Any) -> Self: ...

    @abstractmethod
    def __pow__(self, power: Any) -> Self: ...

    @abstractmethod
    def __mod__(self, period: Any) -> Self: ...

    def lift(self, other: Any) -> Any:
        """`other` as a number in the same trace."""
        if isinstance(other, Traced):
            return other
        if not is_constant(other):
            raise TypeError(f"{other!r} is not a real number")
        return self.constant(float(other.real))

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __radd__(self, other: Any) -> Self:
        return self.__add__(other)

    def __rmul__(self, other: Any) -> Self:
        return self.__mul__(other)

    def __neg__(self) -> Self:
        return self * -1.0

    def __pos__(self) -> Self:
        return self

    def __sub__(self, other: Any) -> Self:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __truediv__(self, other: Any) -> Self:
        if isinstance(other, Traced):
            return self * other**-1
        return self * (1 / float(other.real) if is_constant(other) else 1 / other)

    def __rtruediv__(self, other: Any) -> Self:
        return self**-1 * other

    def __rpow__(self, base: Any) -> Self:
        if not is_constant(base):
            return NotImplemented
        return (self * math.log(base)).apply("exp")

    def __abs__(self) -> Self:
        return -self if self < 0 else self

    def __bool__(self) -> bool:
        return self != 0

    def __lt__(self, other: Any) -> bool:
        return self.compare(other, (-1,))

    def __le__(self, other: Any) -> bool:
        return self.compare(other, (-1, 0))

    def __gt__(self, other: Any) -> bool:
        return self.compare(other, (1,))

    def __ge__(self, other: Any) -> bool:
        return self.compare(other, (0, 1))

    def __eq__(self, other: Any) -> bool:
        return self.compare(other, (0,))

    # NumPy's functions call the methods of these names on objects.

    sin, cos, tan = map(_elementary, ["sin", "cos", "tan"])
    arcsin, arccos, arctan = map(_elementary, ["arcsin", "arccos", "arctan"])
    sinh, cosh, tanh = map(_elementary, ["sinh", "cosh", "tanh"])
    arcsinh, arccosh, arctanh = map(_elementary, ["arcsinh", "arccosh", "arctanh"])
    exp, expm1, log, log1p = map(_elementary, ["exp", "expm1", "log", "log1p"])

    def log2(self) -> Self:
        return self.apply("log") / math.log(2)

    def log10(self) -> Self:
        return self.apply("log") / math.log(10)

    def sqrt(self) -> Self:
        return self**0.5

    def hypot(self, other: Any) -> Self:
        return (self * self + other * other).sqrt()

    def copysign(self, sign: Any) -> Self:
        return self.fabs() if sign >= 0 else -self.fabs()

    def fabs(self) -> Self:
        return self.__abs__()

    def radians(self) -> Self:
        return self * (math.pi / 180)

    def degrees(self) -> Self:
        return self * (180 / math.pi)

    conjugate, deg2rad, rad2deg = __pos__, radians, degrees


def is_constant(value: Any) -> bool:
    """Whether this is a plain real number, in a complex type or not."""
    if isinstance(value, float | int | Real | np.bool_):
        return True
    return isinstance(value, complex | np.complexfloating) and value.imag == 0
