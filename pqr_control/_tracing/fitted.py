"""The fitted route to an expansion, for functions that work only on floats."""

from contextlib import suppress

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from . import checks
from .checks import Labels, NotSmoothError, Series
from .sampling import Estimate, Sampler

# Relative errors in a fitted coefficient: warn, refuse.
_DOUBTFUL, _WRONG = 1e-6, 1e-2
SINGLE_PRECISION = (
    "The function seems to compute in float32, which has too few digits. Use float64: for JAX, call "
    'jax.config.update("jax_enable_x64", True) before making any array.'
)
_ROUGH_CAUSES = (
    "A table, or a solver with a loose tolerance, inside the function does this: fit a smooth formula to the table, "
    "tighten the tolerance, lower the degree, or use from_sympy."
)


def from_samples(sampler: Sampler, labels: Labels, averages_kinks: bool) -> Series:
    """The series. At a kink it is the mean of the sides if that is asked for, and otherwise holds no terms."""
    _check_domain(sampler, labels)
    try:
        return _fit(sampler, labels, averages_kinks)
    except NotSmoothError:
        # A table that is too coarse to show its curve still has an expansion in each cell.
        if sampler.is_averaging or not any(axis.noise.any() for axis in sampler.axes) or sampler.rounds_to_single():
            raise
        sampler.keep_to_one_piece()
        with suppress(NotSmoothError):
            series = _fit(sampler, labels, averages_kinks)
            if series.kinks or series.doubts:
                return series
        raise


def _fit(sampler: Sampler, labels: Labels, averages_kinks: bool) -> Series:
    n = len(sampler.point)
    for j in range(n):
        if not sampler.kinks or averages_kinks:
            sampler.survey(j)
    is_found = np.all([axis.is_found for axis in sampler.axes], axis=0)
    if not is_found.all() and not sampler.kinks:
        raise _too_rough(labels.rows[int(is_found.argmin())], 1.0, sampler)
    for direction in checks.random_directions(sampler.radii):
        sampler.line(direction)  # A kink off the axes shows here, before the long work.
    if not sampler.kinks:
        terms, errors = _expand_at_all_scales(sampler, np.ones(n)).as_terms(n)
        misfits = checks.misfit_across(sampler, checks.random_directions(sampler.radii), terms, errors)
        if not sampler.kinks:
            return Series(sampler.centre, terms, {}, _judge(terms, errors, misfits, sampler, labels))
    if averages_kinks:
        return _mean_of_sides(sampler, labels)
    return Series(sampler.centre, Terms([], len(sampler.centre), n), _kinks(sampler, labels), [])


def _mean_of_sides(sampler: Sampler, labels: Labels) -> Series:
    """One orthant and its opposite are enough, unless kinks multiply each other, as in |x|·|y|."""
    n, values, all_terms, doubts = len(sampler.point), [], [], []
    # Uneven lengths keep the lines off kinks such as that of sign(x − y).
    stretch = 1 - np.arange(n) / (7.3 * n)
    for orthant in checks.balanced_signs(n):
        values.append(sampler.average_sides(orthant))
        for j in range(n):
            sampler.survey(j)
        terms, errors = _expand_at_all_scales(sampler, orthant * stretch).as_terms(n)
        all_terms.append(terms)
        directions = checks.random_directions(sampler.radii * stretch)
        misfits = checks.misfit_across(sampler, np.abs(directions) * orthant, terms, errors)
        doubts += _judge(terms, errors, misfits, sampler, labels)
        if len(all_terms) == 1:
            elsewhere = np.resize(directions, (8, n))
            elsewhere *= np.random.default_rng(2).choice([-1, 1], elsewhere.shape)
            if not checks.misfit_across(sampler, elsewhere, terms, errors).any():
                break
    kinks, value = _kinks(sampler, labels), sampler.centre.copy()
    value[list(kinks)] = np.mean(values, axis=0)[list(kinks)]
    return Series(value, checks.mean_of(all_terms), kinks, doubts[:1])


def _check_domain(sampler: Sampler, labels: Labels) -> None:
    for j, axis in enumerate(sampler.axes):
        if axis.is_defined:
            continue
        step = 1e-9 * (abs(sampler.point[j]) or 1.0)
        either_side = sampler.ladder(np.eye(len(sampler.point))[j], stops_outside=False).curve(np.array([-step, step]))
        row = int(np.argmin(np.isfinite(either_side).all(axis=0)))
        raise NotSmoothError(
            f"the equation of {labels.rows[row]} is not defined on both sides of this point in {labels.variables[j]}, "
            "so it has no Taylor expansion there. Choose an operating point inside its domain."
        )


def _kinks(sampler: Sampler, labels: Labels) -> dict[int, str]:
    kinks = {}
    for row, (direction, jumps) in sorted(sampler.kinks.items()):
        moved, order = np.flatnonzero(direction).tolist(), int(np.flatnonzero(jumps)[0])
        if len(moved) == 1 or order == 0:
            kinks[row] = labels.kink(row, moved * order, jumps[order] / direction[moved[0]] ** order)
        else:
            names = ", ".join(labels.variables[j] for j in moved)
            kinks[row] = (
                f"the equation of {labels.rows[row]} has a kink at this point: its terms of degree {order} in {names} "
                "differ from one side to the other"
            )
    return kinks


def _expand_at_all_scales(sampler: Sampler, stretch: Array) -> Estimate:
    """Products of variables, like powers of one, may show only very near the point or very far from it."""
    estimate = sampler.expand(sampler.radii * stretch)
    if (sampler.near_radii < sampler.radii / 100).any():
        estimate = estimate.merged(sampler.expand(sampler.near_radii * stretch))
    if (sampler.far_radii > sampler.radii).any() and _misses_terms_far_out(estimate, sampler):
        with sampler.far_out():
            estimate = estimate.merged(sampler.expand(sampler.far_radii * stretch))
    return estimate


def _misses_terms_far_out(estimate: Estimate, sampler: Sampler) -> bool:
    terms, _ = estimate.as_terms(len(sampler.point))
    with sampler.far_out():
        return bool(checks.misfit_across(sampler, checks.random_directions(sampler.far_radii)[:2], terms).any())


def _judge(terms: Terms, errors: Terms, misfits: Array, sampler: Sampler, labels: Labels) -> list[str]:
    """Refuse a fit that is wrong, and give the doubts about one that is not."""
    shares = np.maximum(_relative_errors(terms, errors, sampler), misfits)
    row, share = labels.rows[int(shares.argmax())], shares.max()
    if share > _WRONG:
        raise _too_rough(row, share, sampler)
    doubts = _doubts_about_breaks(sampler, labels)[:1]
    if share <= _DOUBTFUL and sampler.rounds_to_single():
        return [f"the expansion is fitted to samples of only 7 digits. {SINGLE_PRECISION}"]
    if share > _DOUBTFUL:
        doubts.append(
            f"the equation of {row} had to be fitted to samples, and its coefficients may be off by {share:.0e} "
            f"of the largest. {_rough_causes(sampler)}"
        )
    return doubts


def _too_rough(row: str, share: float, sampler: Sampler) -> NotSmoothError:
    return NotSmoothError(
        f"the equation of {row} is not smooth enough at this point to expand to degree {sampler.degree}: "
        f"the best fit leaves {min(share, 1):.2g} of its size unexplained. {_rough_causes(sampler)}"
    )


def _rough_causes(sampler: Sampler) -> str:
    return SINGLE_PRECISION if sampler.rounds_to_single() else _ROUGH_CAUSES


def _doubts_about_breaks(sampler: Sampler, labels: Labels) -> list[str]:
    doubts = []
    for j, axis in enumerate(sampler.axes):
        has_piece = axis.pieces > 0
        if not has_piece.any():
            continue
        distance = axis.pieces[has_piece].min()
        if axis.shows_its_scale and distance < sampler.radii[j] / 64:
            continue  # The fit is of the curve that the pieces follow.
        is_table = has_piece & sampler.tabulated_outputs(j, distance)
        if is_table.any():
            row = labels.rows[int(is_table.argmax())]
            doubts.append(
                f"the equation of {row} is made of pieces in {labels.variables[j]}, like a table. The expansion is "
                f"that of one piece, which ends about {distance:.1g} away. Fit a smooth formula to the table, or "
                "tighten the tolerance of any solver inside the function."
            )
        elif checks.cuts_short(distance, sampler, j):
            doubts.append(labels.narrow_branch(j, distance))
    return doubts


def _relative_errors(terms: Terms, errors: Terms, sampler: Sampler) -> Array:
    """Each output's worst error, against its largest term in the same variables."""
    radii = sampler.radii
    # Some radii are huge, and must not excuse the errors in the powers of other variables.
    modest_radii = np.minimum(radii, np.abs(sampler.point) + 1)
    negligible = 1e-6 * _largest_terms(terms, modest_radii, modest_radii).max(axis=1, keepdims=True)
    for_products, for_powers = _largest_terms(terms, radii, radii), _largest_terms(terms, radii, modest_radii)
    # A variable that an output lacks is judged against its others, and an output with no terms against the rest.
    of_output = for_products.max(axis=1, keepdims=True)
    of_output[of_output == 0] = for_products.max() or 1.0
    for_products = np.where(for_products > 0, np.maximum(for_products, negligible), of_output)
    for_powers = np.where(for_powers > 0, np.maximum(for_powers, negligible), of_output)
    worst = np.zeros(terms.nrows)
    for rows, indices, bounds in errors.groups.values():
        is_power = indices[:, 0] == indices[:, -1]
        sizes = np.where(is_power, for_powers[rows, indices[:, 0]], for_products[rows[:, None], indices].max(axis=1))
        np.maximum.at(worst, rows, bounds * radii[indices].prod(axis=1) / sizes)
    return worst


def _largest_terms(terms: Terms, own_radii: Array, other_radii: Array) -> Array:
    """[output, variable]: the largest term that holds the variable, with it and the others at these sizes."""
    largest = np.zeros((terms.nrows, terms.nvariables))
    for rows, indices, coefficients in terms.groups.values():
        for variable in indices.T:
            factors = np.where(indices == variable[:, None], own_radii[indices], other_radii[indices])
            np.maximum.at(largest, (rows, variable), np.abs(coefficients) * factors.prod(axis=1))
    return largest
