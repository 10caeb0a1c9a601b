"""The form in which a design holds its feedback and its value function."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._runtime.locks import cached_property
from . import forms
from .arrays import Array, Series
from .evaluation import Evaluator, PartsEvaluator
from .monomials import count


@dataclass(frozen=True, eq=False)
class MappedSeries:
    """A polynomial map of x, with the parts `direct` in x itself and the parts `mapped` in z = to_z·x.

    No degree is in both. The solver's own coordinates serve as z, which spares a substitution that costs
    more than the solve. Arguments are a point (n,) or a batch (n, k), and are not checked.
    """

    direct: Series
    mapped: Series
    to_z: Array
    nrows: int

    @property
    def nvariables(self) -> int:
        return self.to_z.shape[1]

    @property
    def degrees(self) -> list[int]:
        """The degrees that have a part."""
        return sorted({*self.direct, *self.mapped})

    def __call__(self, x: Array) -> Array:
        direct, mapped = self._value_evaluators
        if mapped is None:
            return np.zeros((self.nrows, *x.shape[1:])) if direct is None else direct(x)
        values = mapped(self.to_z.dot(x))
        if direct is not None:
            values += direct(x)
        return values

    def jacobian(self, x: Array) -> Array:
        direct, mapped = self._jacobian_evaluators
        jacobian = np.zeros((self.nrows, *x.shape))
        if direct is not None:
            jacobian += direct(x).reshape(jacobian.shape)
        if mapped is not None:
            in_z = mapped(self.to_z.dot(x)).reshape(self.nrows, len(self.to_z), *x.shape[1:])
            jacobian += in_z @ self.to_z if x.ndim == 1 else self.to_z.T @ in_z
        return jacobian

    def between(self, lowest: int, highest: int) -> "MappedSeries":
        """The parts of these degrees alone."""

        def kept(series: Series) -> Series:
            return {degree: part for degree, part in series.items() if lowest <= degree <= highest}

        return replace(self, direct=kept(self.direct), mapped=kept(self.mapped))

    def packed(self, degree: int, leading: int) -> Array:
        """The coefficients of one part in x, for the monomials in the leading variables."""
        if degree in self.mapped:
            return forms.substitute(self.mapped[degree], self.to_z[:, :leading], degree)
        if degree in self.direct:
            return self.direct[degree][:, : count(leading, degree)]
        return np.zeros((self.nrows, count(leading, degree)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the evaluators, which are copies of the coefficients."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _value_evaluators(self) -> tuple[Evaluator | None, Evaluator | None]:
        return _evaluator(self.direct, self.nvariables), _evaluator(self.mapped, len(self.to_z))

    @cached_property
    def _jacobian_evaluators(self) -> tuple[Evaluator | None, Evaluator | None]:
        n, r = self.nvariables, len(self.to_z)
        return _evaluator(_gradients(self.direct, n), n), _evaluator(_gradients(self.mapped, r), r)


@dataclass(frozen=True, eq=False)
class LowRankValue(MappedSeries):
    """A scalar series whose quadratic part is xᵀSx for an operator S, since its coefficients would be too many."""

    S: Any

    @property
    def degrees(self) -> list[int]:
        return [2, *super().degrees]

    def __call__(self, x: Array) -> Array:
        return super().__call__(x) + (x * (self.S @ x)).sum(axis=0)

    def jacobian(self, x: Array) -> Array:
        return super().jacobian(x) + 2 * (self.S @ x)

    def between(self, lowest: int, highest: int) -> MappedSeries:
        kept = super().between(lowest, highest)
        return kept if lowest <= 2 <= highest else MappedSeries(kept.direct, kept.mapped, kept.to_z, kept.nrows)

    def packed(self, degree: int, leading: int) -> Array:
        if degree != 2:
            return super().packed(degree, leading)
        block = (self.S @ np.eye(self.nvariables, leading))[:leading]
        return forms.from_matrix((block + block.T) / 2)[None]


@dataclass(frozen=True, eq=False)
class SeparateParts:
    """Packed forms in z that are not added up: the rows of each degree follow those of the degree before."""

    parts: Series
    nvariables: int

    @property
    def nrows(self) -> int:
        return sum(len(part) for part in self.parts.values())

    def __call__(self, z: Array) -> Array:
        return self._values(z)

    def jacobian(self, z: Array) -> Array:
        return self._jacobians(z).reshape(self.nrows, *z.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts, "nvariables": self.nvariables}

    @cached_property
    def _values(self) -> PartsEvaluator:
        return PartsEvaluator(self.parts, self.nvariables)

    @cached_property
    def _jacobians(self) -> PartsEvaluator:
        return PartsEvaluator(_gradients(self.parts, self.nvariables), self.nvariables)


def _evaluator(series: Series, n: int) -> Evaluator | None:
    return Evaluator(series, n) if series else None


def _gradients(series: Series, n: int) -> Series:
    """The series of the Jacobian, flattened row by row."""
    return {degree - 1: np.vstack(list(forms.gradient(part, n, degree))) for degree, part in series.items()}
