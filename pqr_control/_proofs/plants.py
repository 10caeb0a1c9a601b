"""A plant's equations, on enclosures."""

from collections.abc import Iterable
from functools import cache
from typing import Protocol

import numpy as np

from .._algebra.arrays import Array
from .._problem.plant import PolynomialSystem, dynamics_of
from .._problem.problem import ControlProblem
from .._problem.true_plant import Plant
from .._runtime.deadline import check_deadline
from .._tracing.branches import Trace
from . import enclosures, exact, formulas
from .enclosures import ZERO, Enclosure
from .intervals import Interval
from .scope import refusal


class EnclosedPlant(Protocol):
    """A plant in its own coordinates, in which the operating point is `xeq` and `ueq`."""

    xeq: Interval
    ueq: Interval

    def rates(self, x: list[Enclosure], u: list[Enclosure]) -> list[Enclosure]:
        """ẋ, or the next x, for the states that the design keeps."""


def enclosed_plant(plant: Plant, problem: ControlProblem) -> EnclosedPlant:
    if plant.trace is not None:
        return _Formula(plant.trace, problem)
    return _Polynomial(plant.system, problem)


class _Formula:
    def __init__(self, trace: Trace, problem: ControlProblem) -> None:
        self.xeq, self.ueq = Interval(problem.origin.xeq), Interval(problem.origin.ueq)
        self._trace, self._kept = trace, problem.kept
        # Only a continuous step is sure to stay in one part of a level set.
        self._may_jump = not problem.is_discrete

    def rates(self, x: list[Enclosure], u: list[Enclosure]) -> list[Enclosure]:
        rates = formulas.enclose(self._trace, [[ZERO], x, u], self._may_jump)
        return [rates[state] for state in self._kept]


class _Polynomial:
    def __init__(self, system: PolynomialSystem, problem: ControlProblem) -> None:
        # A plant that is itself a model in deviations has its own origin.
        self.xeq = Interval(problem.origin.xeq) - Interval(system.xeq)
        self.ueq = Interval(problem.origin.ueq) - Interval(system.ueq)
        self._monomials, self._weights = _as_matrix(dynamics_of(system).terms.to_list(), problem.n)
        self._kept, self._inverse_mass = problem.kept, None
        if system.mass is not None:
            try:
                self._inverse_mass = exact.inverse(system.mass)[problem.kept]
            except ZeroDivisionError:
                raise refusal("a plant with a singular mass matrix") from None

    def rates(self, x: list[Enclosure], u: list[Enclosure]) -> list[Enclosure]:
        variables = x + u

        @cache
        def product(factors: tuple[int, ...]) -> Enclosure:
            check_deadline()
            last = variables[factors[-1]]
            return product(factors[:-1]) * last if len(factors) > 1 else last

        terms = list(map(product, self._monomials))
        product.cache_clear()  # It refers to itself, and would hold them until the next garbage collection.
        if self._inverse_mass is None:
            return enclosures.times_matrix(self._weights[self._kept], terms)
        return enclosures.times_matrix(self._inverse_mass, enclosures.times_matrix(self._weights, terms))


def _as_matrix(terms: Iterable[tuple[int, float, list[int]]], rows: int) -> tuple[list[tuple[int, ...]], Interval]:
    """The distinct monomials, and the coefficients with a column for each."""
    columns: dict[tuple[int, ...], Array] = {}
    for row, coefficient, factors in terms:
        columns.setdefault(tuple(factors), np.zeros(rows))[row] = coefficient
    return list(columns), Interval(np.reshape(list(columns.values()), (-1, rows)).T)
