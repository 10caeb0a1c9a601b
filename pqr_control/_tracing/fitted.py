"""The fitted route to an expansion, for functions that work only on floats."""

import numpy as np

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from . import checks
from .checks import Labels, NotSmoothError, Series
from .sampling import Estimate, Sampler

# Relative errors in a fitted coefficient: warn, refuse.
_DOUBTFUL, _WRONG = 1e-6, 1e-2
_ROUGH_CAUSES = (
    "A table, or a solver with a loose tolerance, inside the function does this: fit a smooth formula to the table, "
    "tighten the tolerance, lower the degree, or use from_sympy."
)


def from_samples(sampler: Sampler, labels: Labels) -> Series:
    """The series. If there are kinks, it holds no terms."""
    _check_domain(sampler, labels)
    if sampler.kinks:
        return Series(sampler.centre, Terms([], len(sampler.centre), len(sampler.point)), _kinks(sampler, labels), [])
    sampler.survey()
    terms, errors = _expand_at_all_scales(sampler).as_terms(len(sampler.point))
    misfits = checks.misfit_across(sampler, checks.random_directions(sampler.radii), terms, errors)
    if sampler.kinks:
        return Series(sampler.centre, terms, _kinks(sampler, labels), [])
    doubts = _judge(terms, errors, misfits, sampler, labels)
    return Series(sampler.centre, terms, {}, doubts)


def _check_domain(sampler: Sampler, labels: Labels) -> None:
    for j, axis in enumerate(sampler.axes):
        if axis.is_defined:
            continue
        step = 1e-9 * (abs(sampler.point[j]) or 1.0)
        either_side = sampler.ladder(np.eye(len(sampler.point))[j]).curve(np.array([-step, step]))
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


def _expand_at_all_scales(sampler: Sampler) -> Estimate:
    """Products of variables, like powers of one, may show only very near the point or very far from it."""
    estimate = sampler.expand(sampler.radii)
    if (sampler.near_radii < sampler.radii / 100).any():
        estimate = estimate.merged(sampler.expand(sampler.near_radii))
    if (sampler.far_radii > sampler.radii).any() and _misses_terms_far_out(estimate, sampler):
        with sampler.far_out():
            estimate = estimate.merged(sampler.expand(sampler.far_radii))
    return estimate


def _misses_terms_far_out(estimate: Estimate, sampler: Sampler) -> bool:
    terms, _ = estimate.as_terms(len(sampler.point))
    with sampler.far_out():
        return bool(checks.misfit_across(sampler, checks.random_directions(sampler.far_radii)[:2], terms).any())


def _judge(terms: Terms, errors: Terms, misfits: Array, sampler: Sampler, labels: Labels) -> list[str]:
    """Refuse a fit that is wrong, and give the doubts about one that is not."""
    shares = _relative_errors(terms, errors, sampler.radii)
    if shares.max() > _WRONG or misfits.max() > _DOUBTFUL:
        unexplained = np.maximum(shares, misfits)
        if unexplained.max() > _WRONG:
            raise NotSmoothError(
                f"the equation of {labels.rows[unexplained.argmax()]} is not smooth enough at this point to expand to "
                f"degree {sampler.degree}: the best fit leaves {min(unexplained.max(), 1):.2g} of its size unexplained. "
                + _ROUGH_CAUSES
            )
        shares = unexplained
    doubts = _doubts_about_breaks(sampler, labels)[:1]
    if shares.max() > _DOUBTFUL:
        doubts.append(
            f"the equation of {labels.rows[shares.argmax()]} had to be fitted to samples, and its coefficients may be "
            f"off by {shares.max():.0e} of the largest. " + _ROUGH_CAUSES
        )
    return doubts


def _doubts_about_breaks(sampler: Sampler, labels: Labels) -> list[str]:
    doubts = []
    for j, axis in enumerate(sampler.axes):
        if not axis.ends_abruptly.any():
            continue
        distance = max(axis.lengths[axis.ends_abruptly].min(), sampler.radii[j])
        is_table = axis.ends_abruptly & sampler.tabulated_outputs(j, distance)
        if is_table.any():
            doubts.append(
                f"the equation of {labels.rows[is_table.argmax()]} is made of pieces in {labels.variables[j]}, like a "
                f"table. The expansion is that of one piece, which ends about {distance:.1g} away, and misses the "
                "table's curvature. Fit a smooth formula to the table."
            )
        elif checks.is_narrow(distance, sampler.point[j]):
            doubts.append(labels.narrow_branch(j, distance))
    return doubts


def _relative_errors(terms: Terms, errors: Terms, radii: Array) -> Array:
    """Each output's worst error, against its largest term in the same variables, where those are of size `radii`."""
    largest = np.zeros((terms.nrows, terms.nvariables))
    for rows, indices, coefficients in terms.groups.values():
        sizes = np.abs(coefficients) * radii[indices].prod(axis=1)
        np.maximum.at(largest, (rows[:, None], indices), sizes[:, None])
    # A variable that an output hardly has is judged against its others, and an output with no terms against the rest.
    of_output = largest.max(axis=1, keepdims=True)
    of_output[of_output == 0] = largest.max() or 1.0
    largest = np.where(largest > 0, np.maximum(largest, 1e-3 * of_output), of_output)
    worst = np.zeros(terms.nrows)
    for rows, indices, bounds in errors.groups.values():
        np.maximum.at(worst, rows, bounds * radii[indices].prod(axis=1) / largest[rows[:, None], indices].max(axis=1))
    return worst
