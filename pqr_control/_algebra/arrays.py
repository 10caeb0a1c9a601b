"""Array types and habits that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

# Packed coefficients by degree. The last axis runs over monomials; an absent degree is zero.
Series = dict[int, Array]


def read_only(array: Array) -> Array:
    """A view that cannot be written through. Flags do not survive pickle, so take it on the way out."""
    view = array.view()
    view.flags.writeable = False
    return view


def chunks(length: int, step: int) -> list[slice]:
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def places_of_extremes(vector: Array) -> tuple[int, int]:
    """The places of the least and the greatest of the finite entries, or 0 if there are none."""
    least, greatest = vector.argmin(), vector.argmax()
    if not np.isfinite(vector[least] + vector[greatest]):
        is_finite = np.isfinite(vector)
        least, greatest = np.where(is_finite, vector, np.inf).argmin(), np.where(is_finite, vector, -np.inf).argmax()
    return int(least), int(greatest)


def is_in_order(indices: Array, length: int) -> bool:
    """Whether the indices are 0, 1, … up to this length, so that selecting by them changes nothing."""
    return bool(indices.tolist() == list(range(length)))


def unique_rows(table: Array) -> tuple[Array, Array]:
    """The distinct rows of an integer table, sorted, and which of them each row is."""
    if not table.size:
        return table[:1], np.zeros(len(table), np.intp)
    order = np.lexsort(table.T[::-1])
    ordered = table[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    which = np.empty(len(table), np.intp)
    which[order] = np.cumsum(is_new) - 1
    return ordered[is_new], which


def column(vector: Array, like: Array) -> Array:
    """A vector shaped to broadcast against a point (n,) or a batch (n, k)."""
    return vector if like.ndim == 1 else vector[:, None]


def power_of_two(size: ArrayLike, *, round_up: bool = False) -> Array:
    """The nearest powers of two, or the least that are not smaller. Scaling by them adds no rounding error."""
    exponents = np.log2(size)
    return np.exp2(np.ceil(exponents) if round_up else np.round(exponents))


def as_text(values: Array) -> str:
    """An array for a message, as NumPy prints it by default, whatever print options are in force."""
    digits: dict[str, Any] = {"precision": 8, "floatmode": "maxprec", "suppress_small": False, "sign": "-"}
    return np.array2string(values, 120, threshold=12, edgeitems=3, formatter={}, legacy=False, **digits)
