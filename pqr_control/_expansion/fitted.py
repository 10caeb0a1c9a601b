"""The fitted route to an expansion, for functions that work only on floats."""

from contextlib import suppress

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from . import checks
from .checks import Kink, Labels, NotSmoothError, TaylorExpansion
from .sampling import FittedTerms, Sampler

# Relative errors in a fitted coefficient: warn, refuse.
_INACCURATE, _WRONG = 1e-6, 1e-2
SINGLE_PRECISION = (
    "The function seems to compute in float32, which has too few digits. Use float64: for JAX, call "
    'jax.config.update("jax_enable_x64", True) before making any array.'
)
_ROUGH_CAUSES = (
    "A table, or a solver with a loose tolerance, inside the function does this: fit a smooth formula to the table, "
    "or tighten the tolerance."
)


class _TooRoughError(NotSmoothError):
    """No fit of this degree explains these outputs."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows


def from_samples(sampler: Sampler, labels: Labels, refused_degree: float) -> TaylorExpansion:
    """The series, which at a kink is the mean of the sides. It has no terms if a kink's degree is refused.

    An output that is too rough for the sampler's degree is expanded as far as it can be.
    """
    _check_domain(sampler, labels)
    try:
        return along_curves(sampler, labels, refused_degree)
    except _TooRoughError as error:
        if sampler.rounds_to_single():
            raise
        # A table that is too coarse to show its curve still has an expansion in each cell.
        if not sampler.is_averaging and any(axis.noise.any() for axis in sampler.axes):
            sampler.keep_to_one_piece()
            with suppress(NotSmoothError):
                series = along_curves(sampler, labels, refused_degree)
                if series.kinks or series.warnings:
                    return series
        with suppress(NotSmoothError):
            return _with_lower_degree(error.rows, sampler, labels, refused_degree)
        raise


def _with_lower_degree(is_rough: Array, sampler: Sampler, labels: Labels, refused_degree: float) -> TaylorExpansion:
    """The series in which the rough outputs stop at the highest degree that can be fitted."""
    rough, smooth = np.flatnonzero(is_rough), np.flatnonzero(~is_rough)

    def fit_rough(degree: int) -> TaylorExpansion:
        return along_curves(sampler.of_rows(rough, degree), labels.of_rows(rough), refused_degree)

    degree, part = 1, None
    with suppress(NotSmoothError):
        part = fit_rough(1) if sampler.degree > 1 else None
        while degree + 1 < sampler.degree:
            degree, part = degree + 1, fit_rough(degree + 1)
    part = part or _linear_beside_roots(sampler.of_rows(rough, 1))
    for k, row in enumerate(rough.tolist()):
        if degree < sampler.degree and (k not in part.kinks or part.kinks[k].degree > refused_degree):
            part.kinks[k] = labels.too_rough(row, degree + 1)
    series = TaylorExpansion(sampler.centre, Terms([], len(is_rough), len(sampler.point)), {}, []).with_rows(
        rough, part
    )
    if len(smooth):
        part = from_samples(sampler.of_rows(smooth, sampler.degree), labels.of_rows(smooth), refused_degree)
        series = series.with_rows(smooth, part)
    return series


def _linear_beside_roots(sampler: Sampler) -> TaylorExpansion:
    """The Jacobian of outputs that have powers such as |x|^1.5, which no polynomial fits."""
    n = len(sampler.point)
    jacobian = np.column_stack([sampler.slope_beside_roots(unit) for unit in np.eye(n)])
    for direction in checks.random_directions(np.ones(n))[:2]:
        misses = np.abs(sampler.slope_beside_roots(direction) - jacobian @ direction)
        if not (misses <= 1e-4 * np.abs(jacobian) @ np.abs(direction)).all():
            raise NotSmoothError("it has no Jacobian")
    return TaylorExpansion(sampler.centre, Terms.from_matrix(jacobian), {}, [])


def along_curves(sampler: Sampler, labels: Labels, refused_degree: float) -> TaylorExpansion:
    """`from_samples`, which raises `NotSmoothError` in place of falling back on one cell or a lower degree."""

    def is_refused() -> bool:
        return any(kink.degree <= refused_degree for kink in _kinks(sampler, labels).values())

    n = len(sampler.point)
    for j in range(n):
        if not is_refused():
            sampler.survey(j)
    is_found = np.all([axis.is_found for axis in sampler.axes], axis=0)
    if not is_found.all() and not sampler.kinks:
        raise _too_rough(1.0 * ~is_found, sampler, labels)
    if not is_refused():
        for direction in checks.random_directions(sampler.radii):
            sampler.line(direction)  # A kink off the axes shows here, before the long work.
    if not sampler.kinks:
        terms, errors = _expand_at_all_scales(sampler, np.ones(n)).as_terms(n)
        misfits = checks.misfit_across(sampler, checks.random_directions(sampler.radii), terms, errors)
        if not sampler.kinks:
            return TaylorExpansion(sampler.centre, terms, {}, _judge(terms, errors, misfits, sampler, labels))
    if not is_refused():
        return _mean_of_sides(sampler, labels)
    return TaylorExpansion(sampler.centre, Terms([], len(sampler.centre), n), _kinks(sampler, labels), [])


def _mean_of_sides(sampler: Sampler, labels: Labels) -> TaylorExpansion:
    """The mean of the expansions in opposite orthants. One pair is enough, unless kinks multiply, as in |x|·|y|."""
    n, values, all_terms, warnings = len(sampler.point), [], [], []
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
        warnings += _judge(terms, errors, misfits, sampler, labels)
        if len(all_terms) == 1:
            elsewhere = np.resize(directions, (8, n))
            elsewhere *= np.random.default_rng(2).choice([-1, 1], elsewhere.shape)
            if not checks.misfit_across(sampler, elsewhere, terms, errors).any():
                break
    kinks, value = _kinks(sampler, labels), sampler.centre.copy()
    # Some kinks, such as that of |x|·sign(y), show on no line, but only from one orthant to another.
    jacobians = np.array([terms.linear_part() for terms in all_terms]) * sampler.radii
    for row in np.flatnonzero(
        np.ptp(jacobians, axis=0).max(axis=1) > 1e-4 * np.abs(jacobians).max(axis=(0, 2))
    ).tolist():
        if row not in kinks or kinks[row].degree > 1:
            kinks[row] = labels.kink_across(row, 1, [])
    jumping = [row for row, kink in kinks.items() if kink.degree == 0]
    value[jumping] = np.mean(values, axis=0)[jumping]
    return TaylorExpansion(value, checks.mean_of(all_terms), kinks, warnings[:1])


def _check_domain(sampler: Sampler, labels: Labels) -> None:
    for j, axis in enumerate(sampler.axes):
        if axis.is_defined:
            continue
        step = 1e-9 * (abs(sampler.point[j]) or 1.0)
        either_side = sampler.fitter(np.eye(len(sampler.point))[j], stops_outside=False).curve(np.array([-step, step]))
        row = int(np.argmin(np.isfinite(either_side).all(axis=0)))
        raise NotSmoothError(
            f"the equation of {labels.rows[row]} is not defined on both sides of this point in {labels.variables[j]}, "
            "so it has no Taylor expansion there. Choose an operating point inside its domain."
        )


def _kinks(sampler: Sampler, labels: Labels) -> dict[int, Kink]:
    kinks = {}
    for row, (direction, jumps) in sorted(sampler.kinks.items()):
        moved, order = np.flatnonzero(direction).tolist(), int(np.flatnonzero(jumps)[0])
        if len(moved) == 1 or order == 0:
            kinks[row] = labels.kink(row, moved * order, jumps[order] / direction[moved[0]] ** order)
        else:
            kinks[row] = labels.kink_across(row, order, moved)
    return kinks


def _expand_at_all_scales(sampler: Sampler, stretch: Array) -> FittedTerms:
    """The best terms from several radii, since a product may show only very near the point or very far from it."""
    estimate = sampler.expand(sampler.radii * stretch)
    if (sampler.near_radii < sampler.radii / 100).any():
        estimate = estimate.merged(sampler.expand(sampler.near_radii * stretch))
    if (sampler.far_radii > sampler.radii).any() and _misses_terms_far_out(estimate, sampler):
        with sampler.far_out():
            far = sampler.expand(sampler.far_radii * stretch)
        # Far out a product may have been cut off, so those terms must hold near the point as well.
        directions = np.abs(checks.random_directions(sampler.radii)[:2]) * stretch
        is_wrong = checks.misfit_across(sampler, directions, *estimate.merged(far).as_terms(len(stretch))) > 0
        estimate = estimate.merged(far.without(is_wrong))
    return estimate


def _misses_terms_far_out(estimate: FittedTerms, sampler: Sampler) -> bool:
    terms, _ = estimate.as_terms(len(sampler.point))
    with sampler.far_out():
        return bool(checks.misfit_across(sampler, checks.random_directions(sampler.far_radii)[:2], terms).any())


def _judge(terms: Terms, errors: Terms, misfits: Array, sampler: Sampler, labels: Labels) -> list[str]:
    """The warnings about a fit. Raises `NotSmoothError` if the fit is wrong."""
    shares = np.maximum(_relative_errors(terms, errors, sampler), misfits)
    row, share = labels.rows[int(shares.argmax())], shares.max()
    if share > _WRONG:
        raise _too_rough(shares, sampler, labels)
    warnings = _warnings_about_breaks(sampler, labels)[:1]
    if share <= _INACCURATE and sampler.rounds_to_single():
        return [f"the expansion is fitted to samples of only 7 digits. {SINGLE_PRECISION}"]
    if share > _INACCURATE:
        warnings.append(
            f"the equation of {row} had to be fitted to samples, and its coefficients may be off by {share:.0e} "
            f"of the largest. {_rough_causes(sampler)}"
        )
    return warnings


def _too_rough(shares: Array, sampler: Sampler, labels: Labels) -> NotSmoothError:
    return _TooRoughError(
        f"the equation of {labels.rows[int(shares.argmax())]} is not smooth enough at this point to expand to degree "
        f"{sampler.degree}: the best fit leaves {min(shares.max(), 1):.2g} of its size unexplained. "
        f"{_rough_causes(sampler)}",
        shares > _WRONG,
    )


def _rough_causes(sampler: Sampler) -> str:
    return SINGLE_PRECISION if sampler.rounds_to_single() else _ROUGH_CAUSES


def _warnings_about_breaks(sampler: Sampler, labels: Labels) -> list[str]:
    warnings = [labels.guard(j, width) for j, width in sampler.guards.items()]
    for j, axis in enumerate(sampler.axes):
        has_piece = axis.pieces > 0
        if not has_piece.any():
            continue
        distance = axis.pieces[has_piece].min()
        if axis.shows_its_scale and distance < sampler.radii[j] / 64:
            continue  # The fit is of the curve that the pieces follow.
        warnings += checks.warnings_about_piece(sampler, j, distance, labels)
    return warnings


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
