"""The series of a scheduled controller, interpolated between designs for frozen parameters."""

from dataclasses import replace

import numpy as np
import scipy.optimize

from .._algebra.arrays import Array, Series
from .._algebra.interpolation import Interpolant, interpolate
from .._blocks.design import Design
from .._laws.series import SeriesLaw
from .._problem.scales import signal_scales
from .._runtime import progress
from .._runtime.notices import warn
from .._solvers.horizon import in_units
from .._tracking.scheduled import ScheduledTracking
from .._tracking.solving import solve_tracking
from .frozen_designs import FrozenDesigns

# Relative errors of the law: the one that is aimed at, that above which the user is warned, and the most.
_TOLERANCE, _DOUBTFUL, _WORST = 2e-5, 1e-3, 2e-2
# Higher terms are weighed at the distance where they match the lowest, but at no more than this many state scales.
_FARTHEST = 1e3
# A row of the gain that is smaller than this share of the largest is measured against that.
_SMALL_ROW = 1e-3
# The value function serves only the guard and `at`, and needs fewer digits.
_OF_VALUE = 10.0
# A cost to go that is this many times what it is at the nominal values has no bound.
_UNBOUNDED = 1e8
# The plant is scanned at this many values of each parameter, for this many of its sharpest bends.
_SCANNED, _MOST_BENDS = 1025, 4


def scheduled_tracking(design: Design, frozen: FrozenDesigns) -> ScheduledTracking:
    """The whole solution, from its outline and the designs that the error calls for."""
    template, schedule = frozen.template, frozen.template.schedule
    shapes: list[tuple[int, ...]] = []

    def sample(place: tuple[float, ...]) -> tuple[Array, Array]:
        progress.advance(0)
        law, value = _series_at(design, frozen, schedule.values_at(np.array(place)))
        parts = [*law.values(), *value.values()]
        shapes[:] = [part.shape for part in parts]
        sizes = [*_sizes(law, design.block.input_scales), *(_OF_VALUE * each for each in _sizes(value, np.ones(1)))]
        return np.concatenate([part.ravel() for part in parts]), np.concatenate(sizes)

    found = interpolate(sample, [_bends(design, template, axis) for axis in range(len(schedule.names))], _TOLERANCE)
    if found.error > _DOUBTFUL:
        _explain(design, frozen, found)
    pieces = np.split(found.coefficients, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=1)
    parts = [piece.reshape(-1, shape[1]) for piece, shape in zip(pieces, shapes)]
    return replace(
        template,
        law=dict(enumerate(parts[: design.degree], start=1)),
        value=dict(enumerate(parts[design.degree :], start=2)),
        parameters=replace(schedule, degrees=found.degrees, error=found.error),
    )


@np.errstate(all="ignore")
def _bends(design: Design, template: ScheduledTracking, axis: int) -> list[float]:
    """The places where the plant bends most sharply in one parameter. A dip in a table may lie between all nodes."""
    problem, schedule, places = design.problem, template.schedule, np.linspace(-1, 1, _SCANNED)
    values = np.repeat(schedule.nominal[:, None], _SCANNED, axis=1)
    values[axis] = schedule.values_at(np.outer(places, np.ones(len(values))))[:, axis]
    # The rate at the operating point, and its changes in two directions, stand for the whole plant.
    scales = signal_scales(problem, design.linear)
    moves = 1e-2 * scales * np.random.default_rng(0).normal(size=(2, len(scales)))
    points = problem.operating_point + np.pad(moves, [(1, 0), (0, 0)])
    rates = np.array([template.plant(np.vstack([np.outer(point, np.ones(_SCANNED)), values])) for point in points])
    curves = np.concatenate([rates[0], *(rates[1:] - rates[0])])
    rounding = 1e-6 * np.tile(np.abs(rates).max(axis=(0, 2)), len(rates))
    # A fourth difference is next to nothing wherever the plant is smooth.
    sharpness = np.nan_to_num(np.abs(np.diff(curves, 4)) / (np.ptp(curves, axis=1) + rounding)[:, None]).max(axis=0)
    peaks = 1 + np.flatnonzero(
        (sharpness[1:-1] > np.maximum(sharpness[:-2], 1e-8)) & (sharpness[1:-1] >= sharpness[2:])
    )
    return places[2:-2][peaks[np.argsort(-sharpness[peaks])[:_MOST_BENDS]]].tolist()


def _series_at(design: Design, frozen: FrozenDesigns, values: Array) -> tuple[Series, Series]:
    """The law and the value for frozen parameters, in the outline's units."""
    template, degree, size = frozen.template, design.degree, design.problem.size
    here, sizes = frozen.at(values, 1 if template.ntracked else degree), template.sizes[: size + template.ntracked]
    if template.ntracked:
        plant, outputs = template.plant.with_last(values), template.with_feedthrough or template.outputs
        with progress.muted():
            tracking = solve_tracking(here.problem, here.linear, degree, plant, outputs, None)
        law, value, sizes = tracking.law, tracking.value, sizes / tracking.sizes
    else:
        assert isinstance(here.law, SeriesLaw)
        law = {d: here.law.series.packed(d, size) for d in range(1, degree + 1)}
        value = {d: here.value.packed(d, size) for d in range(2, degree + 2)}

    return in_units(law, sizes), in_units(value, sizes)


def _sizes(series: Series, row_scales: Array) -> list[Array]:
    """For each coefficient, the size at which its term would match the lowest part of its row."""
    lowest, largest = min(series), {d: np.abs(part).max(axis=1) / row_scales for d, part in series.items()}
    first = np.maximum(largest[lowest], _SMALL_ROW * largest[lowest].max() + np.finfo(float).tiny)
    growth = max([1 / _FARTHEST, *((largest[d] / first).max() ** (1 / (d - lowest)) for d in series if d > lowest)])
    return [np.repeat(first * row_scales * growth ** (d - lowest), part.shape[1]) for d, part in series.items()]


def _explain(design: Design, frozen: FrozenDesigns, found: Interpolant) -> None:
    """Say why no grid gave a small error. A place where the plant cannot be stabilized may lie between all nodes."""
    schedule, scales = frozen.template.schedule, design.linear.state_scales

    def reciprocal_cost(place: Array) -> float:
        """The reciprocal of the cost to go."""
        here = frozen.linear_at(schedule.values_at(place))
        return 0.0 if here is None else 1 / float(np.diag(here.linear.S) @ scales**2)

    bounds = len(found.worst) * [(-1, 1)]
    simplex = np.vstack([found.worst, found.worst - 0.05 * np.diag(np.where(found.worst > 0, 1, -1))])
    options = {"xatol": 1e-9, "fatol": 0, "maxfev": 200 * len(found.worst), "initial_simplex": simplex}
    costliest = scipy.optimize.minimize(
        reciprocal_cost, found.worst, method="Nelder-Mead", bounds=bounds, options=options
    )
    if _UNBOUNDED * costliest.fun * np.diag(design.linear.S) @ scales**2 < 1:
        raise ValueError(
            f"the plant stops being stabilizable at {schedule.describe(schedule.values_at(costliest.x))}, where the "
            "cost to go has no bound. Make the range stop short of that."
        )
    message = (
        f"the law changes too abruptly near {schedule.describe(schedule.values_at(found.worst))} to be interpolated "
        f"well: it is off by {found.error:.2%} there. Narrow the range, or smooth the plant's dependence on it."
    )
    if found.error > _WORST:
        raise ValueError(message)
    warn(message)
