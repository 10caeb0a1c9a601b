"""The value of a real number, whichever type holds it."""

from numbers import Integral, Number, Real
from typing import Any

import numpy as np


def plain_number(value: Any) -> Any:
    """The Python bool, int or float that a real number equals. Any other value is returned as it is.

    This covers NumPy's scalars and 0-d arrays, fractions, decimals, SymPy's constants, and complex numbers whose
    imaginary part is zero, such as the real roots that ``np.roots`` gives.
    """
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 and value.dtype.kind in "biufcO":
        value = value.item()
    if type(value) in (bool, int, float):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, Number) or getattr(value, "is_number", False) is True:
        number = complex(value)
        return value if number.imag else number.real
    return value
