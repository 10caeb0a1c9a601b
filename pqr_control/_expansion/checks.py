"""The result of an expansion, its messages, and the check of its terms against fitted lines."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, power_of_two
from .._algebra.formula import formula
from .._algebra.terms import Terms
from .line import SIGNIFICANT, Line
from .sampling import Sampler

_CHECKS = 4
# A branch this near, against the variable's size or 1, gets a warning.
_NARROW = 1e-3


class NotSmoothError(ValueError):
    """The function has no Taylor expansion at the point."""


class Kink(NamedTuple):
    """An output has no Taylor terms from `degree` on. That is 0 for a jump, 1 for |x|, 2 for x|x|, 1.5 for |x|^1.5."""

    degree: float
    description: str
    outcome: str = "The model is the mean of the two sides"


class TaylorExpansion(NamedTuple):
    """An expansion, with what the user must be told about it."""

    value: Array
    terms: Terms  # of degree one and up
    kinks: dict[int, Kink]  # by output
    warnings: list[str]

    def with_rows(self, rows: Array, part: "TaylorExpansion") -> "TaylorExpansion":
        """This series, in which the outputs numbered `rows` are replaced by those of `part`."""
        value, (nrows, n) = self.value.copy(), (self.terms.nrows, self.terms.nvariables)
        value[rows] = part.value
        groups = [group.select(~np.isin(group.rows, rows)) for group in self.terms.groups.values()]
        groups += [group._replace(rows=rows[group.rows]) for group in part.terms.groups.values()]
        kinks = {row: kink for row, kink in self.kinks.items() if row not in rows}
        kinks |= {int(rows[row]): kink for row, kink in part.kinks.items()}
        return TaylorExpansion(value, Terms(groups, nrows, n), kinks, self.warnings + part.warnings)


class Labels(NamedTuple):
    """The names of the outputs and the variables, and the messages that use them."""

    rows: Sequence[str]
    variables: Sequence[str]

    def of_rows(self, rows: Array) -> "Labels":
        return self._replace(rows=[self.rows[row] for row in rows])

    def kink(self, row: int, monomial: Sequence[int], jump: float) -> Kink:
        what = f"its coefficient of {formula([(1.0, monomial)], self.variables)}" if monomial else "its value"
        return Kink(
            len(monomial),
            f"the equation of {self.rows[row]} has a kink at this point: {what} jumps by {abs(jump):.4g} from one "
            "side to the other",
        )

    def kink_across(self, row: int, degree: int, variables: Sequence[int]) -> Kink:
        """A kink on a line along which several variables move. They may be unknown."""
        names = f" in {', '.join(self.variables[j] for j in variables)}" if variables else ""
        return Kink(
            degree,
            f"the equation of {self.rows[row]} has a kink at this point: its terms of degree {degree}{names} "
            "differ from one side to the other",
        )

    def root(self, row: int, power: float) -> Kink:
        return Kink(
            power,
            f"the equation of {self.rows[row]} is not smooth at this point: it has a term of degree {power:.4g}",
            "The model leaves out fractional powers of what is zero there",
        )

    def too_rough(self, row: int, degree: int) -> Kink:
        return Kink(
            degree,
            f"the equation of {self.rows[row]} is not smooth enough at this point to fit terms of degree {degree}",
            f"The model has no terms above degree {degree - 1} there",
        )

    def narrow_branch(self, j: int, distance: float) -> str:
        return (
            f"the function takes another branch only {distance:.2g} away in {self.variables[j]}. The expansion is "
            "that of the branch at the point, and holds no farther."
        )

    def guard(self, j: int, width: float) -> str:
        return (
            f"the function takes another branch within about {width:.1g} of the point in {self.variables[j]}. That is "
            "taken to guard a division by zero, and the expansion is that of the smooth curve around it."
        )

    def pieces(self, row: int, j: int, distance: float) -> str:
        return (
            f"the equation of {self.rows[row]} is made of pieces in {self.variables[j]}, like a table. The expansion "
            f"is that of one piece, which ends about {distance:.1g} away. Fit a smooth formula to the table, or "
            "tighten the tolerance of any solver inside the function."
        )


def mean_of(all_terms: Sequence[Terms]) -> Terms:
    """The mean, in which terms that cancel leave no rounding behind."""
    values = defaultdict(list)
    for terms in all_terms:
        for row, coefficient, variables in terms.to_list():
            values[row, tuple(variables)].append(coefficient)
    means = [(row, math.fsum(found) / len(all_terms), variables) for (row, variables), found in values.items()]
    return Terms.from_list(means, all_terms[0].nrows, all_terms[0].nvariables)


def warnings_about_piece(sampler: Sampler, j: int, distance: float, labels: Labels) -> list[str]:
    """A warning, if the piece that ends this far along an axis is one of many, or too short to be of use."""
    axis = sampler.axes[j]
    is_table = ((axis.pieces > 0) | (axis.noise > 0)) & sampler.tabulated_outputs(j, distance)
    if is_table.any():
        return [labels.pieces(int(is_table.argmax()), j, distance)]
    # If plain calls are smooth well past the branch, its two sides are the same function.
    is_a_break = sampler.radii[j] < 4 * distance
    is_narrow = distance <= _NARROW * (abs(sampler.point[j]) or 1.0)
    return [labels.narrow_branch(j, distance)] if is_a_break and is_narrow and not axis.shows_its_scale else []


def random_directions(radii: Array) -> Array:
    """A few random directions, with so few binary digits that steps along them are exact."""
    odd_numbers = 2 * np.random.default_rng(1).integers(-8, 8, (_CHECKS, len(radii))) + 1
    return odd_numbers / 16 * radii


def along(terms: Terms, direction: Array, degree: int) -> Array:
    """[degree − 1, output]: the terms' coefficients in s on the line s·direction."""
    totals = np.zeros((degree, terms.nrows))
    for d, (rows, indices, coefficients) in terms.groups.items():
        np.add.at(totals[d - 1], rows, coefficients * direction[indices].prod(axis=1))
    return totals


def misfit(line: Line, predicted: Array, errors: Array | float = 0.0) -> Array:
    """For each output, the share by which the line contradicts these coefficients, or 0 if it does not."""
    powers = line.lengths ** np.arange(1.0, len(predicted) + 1)[:, None]
    measured = line.coefficients[1:]
    size = (np.maximum(np.abs(predicted), np.abs(measured)) * powers).max(axis=0)
    gaps = np.abs(predicted - measured) * powers
    is_wrong = (gaps > SIGNIFICANT * (line.errors[1:] + errors) * powers + 1e-9 * size).any(axis=0)
    return np.where(is_wrong, gaps.max(axis=0) / size, 0.0)


def misfit_across(sampler: Sampler, directions: Array, terms: Terms, errors: Terms | None = None) -> Array:
    """The worst `misfit` of each output on these lines. It is 1 where a line is too rough to bear the terms out."""
    worst = np.zeros(terms.nrows)
    for direction in directions:
        line = sampler.line(direction)
        allowed = 0.0 if errors is None else along(errors, np.abs(direction), sampler.degree)
        shares = misfit(line, along(terms, direction, sampler.degree), allowed)
        if not line.is_found.all():
            shares[~line.is_found & ~_remainder_vanishes(terms, sampler, direction)] = 1.0
        worst = np.maximum(worst, shares)
    return worst


def _remainder_vanishes(terms: Terms, sampler: Sampler, direction: Array) -> Array:
    """Whether what the terms leave falls faster than their highest power, as it does for |x|^1.5 at degree 1."""
    steps = direction[:, None] * [1e-1, -1e-1, 1e-2, -1e-2]
    values = np.array([sampler.function(step) for step in steps.T]).T - sampler.centre[:, None]
    far, near = np.abs(values - terms(steps)).reshape(-1, 2, 2).max(axis=2).T
    return near <= far * 0.1 ** (sampler.degree + 0.4)


def balanced_signs(count: int, least: int = 1) -> Array:
    """Rows of `count` signs. Taken with their negatives, they hold all patterns of any three columns equally often."""
    size = max(int(power_of_two(count, round_up=True)), min(2 ** (count - 1), 16), least)
    # In Sylvester's Hadamard matrix the columns 0, 1, 2, 4, … are independent, so they come first.
    columns = sorted(range(size), key=int.bit_count)[:count]
    return scipy.linalg.hadamard(size)[:, columns]
