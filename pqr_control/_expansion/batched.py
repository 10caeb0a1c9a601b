"""The fitted route for a function that takes batches, and whose variables have known scales, as a simulator's do.

`sampling` must search for the scales, one call at a time and out to where a simulator's rounding swamps its terms. Here
all lines are fitted together, and none is longer than the scales. The lines are the same: a form of degree d is fixed
by its values in the directions of its own exponents.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg
from numpy.polynomial import Chebyshev, chebyshev

from .._algebra import monomials
from .._algebra.arrays import Array, chunks
from .._algebra.terms import Terms
from .checks import Kink, Labels, NotSmoothError, TaylorExpansion
from .sampling import lattice_matrix

# Errors in a coefficient, as shares of its output's size: good enough to stop at, worth a warning, refused.
_GOOD, _INACCURATE, _WRONG = 1e-10, 1e-6, 1e-2
# A fit whose last Chebyshev coefficients are below this share of the output's size is exact but for rounding.
_ROUNDING = 1e-13
_MOST_HALVINGS = 14
_LINES_PER_BATCH = 500
_WHOLE, _AHEAD, _BEHIND = (-1, 1), (0, 1), (-1, 0)


class _Fits(NamedTuple):
    """Taylor coefficients along lines, and their likely errors. The axes are the power, the output and the line."""

    coefficients: Array
    errors: Array


def from_batches(
    function: Callable[[Array], Array], point: Array, sizes: Array, degree: int, labels: Labels
) -> TaylorExpansion:
    """The series of the rates of the leading variables. At a kink it is the mean of the two sides of each line.

    `function` takes a column for each point. `sizes` are changes of the variables that have comparable effects.
    """
    value, n = function(point[:, None])[:, 0], len(point)

    def along(directions: Array, places: Array) -> Array:
        """The change of each output, on each line, at each place."""
        steps = ((directions * sizes[:, None])[..., None] * places).reshape(n, -1)
        return (function(point[:, None] + steps) - value[:, None]).reshape(len(value), -1, len(places))

    # An output that hardly moves is judged by the rate of the others, since it may hold their rounding.
    scales = np.nan_to_num(np.abs(along(np.eye(n), np.array([-1, -0.1, 0.1, 1]))), posinf=0).max(axis=(1, 2))
    scales = np.maximum(scales, 1e-3 * sizes[: len(value)] * ((scales / sizes[: len(value)]).max() or 1))

    series, worst, kinks = {}, np.zeros(len(value)), dict[int, Kink]()
    for d in range(1, degree + 1):
        variables = monomials.variables(n, d).T
        on_lines, errors = np.empty((2, len(variables), len(value)))
        for part in chunks(len(variables), _LINES_PER_BATCH):
            directions = (variables[part, :, None] == np.arange(n)).mean(axis=1).T
            # Each line starts as long as the sizes allow, since its high terms then stand out most from the rounding.
            shares = directions.max(axis=0)
            fits = _fits_or_means(along, directions / shares, d, scales, labels, kinks)
            on_lines[part], errors[part] = (fits.coefficients[d] * shares**d).T, (fits.errors[d] * shares**d).T
        _check_is_fitted(errors / scales, variables, labels)
        coefficients, errors = _form(on_lines, errors, n, d)
        series[d] = (coefficients / sizes[variables].prod(axis=1)[:, None]).T
        worst = np.maximum(worst, errors.max(axis=0) / np.maximum(scales, np.abs(coefficients).max(axis=0)))

    warnings = []
    if worst.max() > _INACCURATE:
        warnings.append(
            f"the equation of {labels.rows[int(worst.argmax())]} had to be fitted to samples, and its coefficients may "
            f"be off by {worst.max():.0e} of the largest. A lower degree is more accurate."
        )
    return TaylorExpansion(value, Terms.from_packed(series, len(value), n), kinks, warnings)


def _fits_or_means(
    along: Callable[[Array, Array], Array],
    directions: Array,
    degree: int,
    scales: Array,
    labels: Labels,
    kinks: dict[int, Kink],
) -> _Fits:
    """The fits through the point, or the means of those on its two sides if they are better. Adds to `kinks`."""
    fits = _best_fits(along, directions, degree, scales, _WHOLE)
    rough = np.flatnonzero((fits.errors[degree] > 100 * _GOOD * scales[:, None]).any(axis=0))
    if not len(rough):
        return fits
    ahead, behind = (_best_fits(along, directions[:, rough], degree, scales, side) for side in (_AHEAD, _BEHIND))
    errors = ahead.errors + behind.errors
    is_better = errors[degree] < fits.errors[degree][:, rough]
    means = (ahead.coefficients + behind.coefficients) / 2
    fits.coefficients[..., rough] = np.where(is_better, means, fits.coefficients[..., rough])
    fits.errors[..., rough] = np.where(is_better, errors, fits.errors[..., rough])
    jumps = np.abs(ahead.coefficients - behind.coefficients) > 100 * errors + _GOOD * scales[:, None]
    for power, row, line in np.argwhere(jumps & is_better).tolist():
        if row not in kinks or power < kinks[row].degree:
            kinks[row] = labels.kink_across(row, power, np.flatnonzero(directions[:, rough[line]]).tolist())
    return fits


def _best_fits(
    along: Callable[[Array, Array], Array], directions: Array, degree: int, scales: Array, span: tuple[int, int]
) -> _Fits:
    """Halve each line until its fit is good, and keep the fit with the least error in the coefficient of `degree`."""
    places, to_chebyshev, to_taylor = _interpolation(degree, span)
    shape = (degree + 1, len(scales), directions.shape[1])
    best, lines = _Fits(np.zeros(shape), np.full(shape, np.inf)), np.arange(shape[2])
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        in_chebyshev = along(directions[:, lines], length * places) @ to_chebyshev.T
        # The last coefficients show what the fit leaves out, and the noise in all of them.
        tails = np.maximum(np.abs(in_chebyshev[..., -4:]).max(axis=2), 1e-16 * scales[:, None])
        stretched = to_taylor / length ** np.arange(degree + 1)[:, None]
        errors = np.linalg.norm(stretched, axis=1)[:, None, None] * tails
        is_better = errors[degree] < best.errors[degree][:, lines]  # It is false outside the domain.
        coefficients = np.moveaxis(in_chebyshev @ stretched.T, 2, 0)
        best.coefficients[..., lines] = np.where(is_better, coefficients, best.coefficients[..., lines])
        best.errors[..., lines] = np.where(is_better, errors, best.errors[..., lines])
        is_done = (tails < _ROUNDING * scales[:, None]) | (best.errors[degree][:, lines] < _GOOD * scales[:, None])
        if not len(lines := lines[~is_done.all(axis=0)]):
            break
    return best


@cache
def _interpolation(degree: int, span: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Chebyshev points in the span, and the matrices from the values there to Chebyshev coefficients to Taylor's."""
    count = (22 if span == _WHOLE else 12) + degree  # At the end of a span, many points would amplify the noise.
    nodes = chebyshev.chebpts1(count)
    to_taylor = np.zeros((degree + 1, count))
    for k in range(count):
        powers = Chebyshev.basis(k, span).convert(kind=np.polynomial.Polynomial).coef[: degree + 1]
        to_taylor[: len(powers), k] = powers
    return np.interp(nodes, _WHOLE, span), np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), to_taylor


def _check_is_fitted(shares: Array, variables: Array, labels: Labels) -> None:
    """Refuse a line whose error, as a share of its output's size, is too large to use."""
    line, row = np.unravel_index(shares.argmax(), shares.shape)
    if shares[line, row] > _WRONG:
        names = " and ".join(labels.variables[j] for j in np.unique(variables[line]))
        raise NotSmoothError(
            f"the equation of {labels.rows[int(row)]} is not smooth enough in {names} to expand to degree "
            f"{variables.shape[1]} at this point. Choose a lower degree, or another point."
        )


def _form(on_lines: Array, errors: Array, n: int, degree: int) -> tuple[Array, Array]:
    """The coefficients of one degree and their errors, from the form's values. What is within its error is zero."""
    solver = scipy.sparse.linalg.splu(lattice_matrix(n, degree))
    coefficients = solver.solve(on_lines)
    # A few draws of signs show how the solve spreads the errors of the lines.
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (6, len(errors), 1))
    spread = np.max([np.abs(solver.solve(errors * signs)) for signs in draws], axis=0)
    return np.where(np.abs(coefficients) > 3 * spread, coefficients, 0.0), spread
