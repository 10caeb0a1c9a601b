"""Parameters that are drawn at random: the distributions in the argument `params`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import control
import numpy as np

from .._algebra.arrays import Array


def is_distribution(value: Any) -> bool:
    """Whether it is from `scipy.stats`, which is slow to import, and so is known by its methods."""
    return hasattr(value, "rvs") or hasattr(value, "icdf")


@dataclass(frozen=True, eq=False)
class Distributions:
    by_name: Mapping[str, Any]

    @classmethod
    def split_from(cls, params: Any) -> tuple[Self, Any]:
        """The distributions in `params`, and the same `params` with the median in place of each."""
        if not isinstance(params, Mapping):
            return cls({}), params
        found = cls({name: value for name, value in params.items() if is_distribution(value)})
        medians = found._quantiles(np.full((len(found.names), 1), 0.5))[:, 0]
        return found, {**params, **dict(zip(found.names, medians.tolist()))}

    def __bool__(self) -> bool:
        return bool(self.by_name)

    @property
    def names(self) -> list[str]:
        return list(self.by_name)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent values, with a row for each parameter."""
        return self._quantiles(rng.random((count, len(self.names))).T)

    def _quantiles(self, shares: Array) -> Array:
        rows = [_quantiles(name, self.by_name[name], row) for name, row in zip(self.names, shares)]
        return np.array(rows).reshape(shares.shape)


def _quantiles(name: str, distribution: Any, shares: Array) -> Array:
    inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        is_scalar = inverse is not None and np.ndim(inverse(0.5)) == 0
    except TypeError:  # A family such as `scipy.stats.beta`, with its shapes still to be given.
        is_scalar = False
    if inverse is None or not is_scalar:
        raise control.ControlArgument(
            f"params[{name!r}] must be the distribution of one number, such as scipy.stats.uniform(low, width)"
        )
    values = np.asarray(inverse(shares), float)
    if not np.isfinite(values).all():
        raise ValueError(f"the distribution params[{name!r}] gives values that are not finite. Check its arguments.")
    return values
