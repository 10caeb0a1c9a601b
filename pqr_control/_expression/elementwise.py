"""The operations that act on each entry, in every form that a back end needs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from .._algebra.arrays import Array


class Elementwise(NamedTuple):
    """An operation in NumPy, in Python source and in C. In a source, {0}, {1} and {2} stand for names or numbers."""

    on_arrays: Callable[..., Array]
    python: str
    c: str
    needs_math_header: bool = False

    @property
    def noperands(self) -> int:
        return sum(f"{{{place}}}" in self.python for place in range(3))


def _truth(test: Callable[..., Array]) -> Callable[..., Array]:
    """The test with the floats 1 and 0 as its truth values, so that they can enter arithmetic."""
    return lambda *operands: test(*operands).astype(float)


def _infix(on_arrays: Callable[..., Array], sign: str) -> Elementwise:
    source = f"{{0}} {sign} {{1}}"
    return Elementwise(on_arrays, source, source)


def _comparison(test: Callable[..., Array], sign: str) -> Elementwise:
    return Elementwise(_truth(test), f"1.0 if {{0}} {sign} {{1}} else 0.0", f"{{0}} {sign} {{1}}")


def _extreme(on_arrays: Callable[..., Array], sign: str) -> Elementwise:
    """The minimum or the maximum. As in NumPy, a NaN on either side comes through."""
    return Elementwise(
        on_arrays,
        f"{{0}} if {{0}} {sign} {{1}} or {{0}} != {{0}} else {{1}}",
        f"{{0}} {sign} {{1}} || {{0}} != {{0}} ? {{0}} : {{1}}",
    )


def _library(on_arrays: Callable[..., Array], name: str, operands: str = "{0}") -> Elementwise:
    return Elementwise(on_arrays, f"math.{name}({operands})", f"{name}({operands})", needs_math_header=True)


ELEMENTWISE: dict[str, Elementwise] = {
    "add": _infix(np.add, "+"),
    "subtract": _infix(np.subtract, "-"),
    "multiply": _infix(np.multiply, "*"),
    "divide": _infix(np.divide, "/"),
    "negative": Elementwise(np.negative, "-{0}", "-{0}"),
    "abs": Elementwise(np.abs, "abs({0})", "{0} < 0 ? -{0} : {0}"),
    "sqrt": Elementwise(np.sqrt, "math.sqrt({0})", "NAME_root({0})"),
    "minimum": _extreme(np.minimum, "<"),
    "maximum": _extreme(np.maximum, ">"),
    "less": _comparison(np.less, "<"),
    "less_equal": _comparison(np.less_equal, "<="),
    "equal": _comparison(np.equal, "=="),
    "is_finite": Elementwise(_truth(np.isfinite), "1.0 if {0} - {0} == 0 else 0.0", "{0} - {0} == 0"),
    "where": Elementwise(np.where, "{1} if {0} else {2}", "{0} != 0 ? {1} : {2}"),
    "floor": Elementwise(np.floor, "{0} // 1.0 if {0} - {0} == 0 else {0}", "floor({0})", True),
    "power": _library(np.power, "pow", "{0}, {1}"),
    "arctan2": _library(np.arctan2, "atan2", "{0}, {1}"),
    "erf": _library(scipy.special.erf, "erf"),
    "erfc": _library(scipy.special.erfc, "erfc"),
}
for _name in "sin cos tan sinh cosh exp expm1 log log1p cbrt arcsin arccos arctan arcsinh arccosh arctanh".split():
    ELEMENTWISE[_name] = _library(getattr(np, _name), _name.replace("arc", "a"))

# A refined law needs this one, and its C must need no library.
ELEMENTWISE["tanh"] = Elementwise(np.tanh, "math.tanh({0})", "NAME_tanh({0})")

_ANGLE = f"{math.pi!r} * {{0}}"
ELEMENTWISE["sinc"] = Elementwise(
    np.sinc,
    f"math.sin({_ANGLE}) / ({_ANGLE}) if {{0}} else 1.0",
    f"{{0}} != 0 ? sin({_ANGLE}) / ({_ANGLE}) : 1.0",
    needs_math_header=True,
)

# The names that the Python sources above may refer to.
PYTHON_NAMES: dict[str, Any] = {"math": math, "inf": math.inf, "nan": math.nan}
