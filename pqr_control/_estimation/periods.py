"""The period of each sensor that reads an angle, found from h itself.

A reading that advances by the same amount in every turn has that amount as its period: 2π|c| if its slope is c. The
amount is the integral of the slope, so it is the same whether or not h wraps itself. A reading such as sin θ has none.
"""

import numpy as np

from .._algebra.arrays import Array
from .._expression.function import Function
from .._problem.angles import TURN
from .._problem.formula import Formula
from .._problem.problem import ControlProblem

# A turn is followed from this many starts, in a number of steps that is prime, so that no harmonic hides between them.
_STARTS, _STEPS = 3, 127
# Relative errors: of a slope, which may be a difference, and of a jump, which is known only to within a step's bend.
_SLOPE_ERROR, _JUMP_ERROR = 1e-6, 1e-2
# The most periods in the least of a reading's advances. There are two for 2θ₁ + 3θ₂.
_MOST_PARTS = 12


def reading_periods(sensors: Formula, point: Array, problem: ControlProblem, scales: Array) -> Array:
    """For each sensor its period, or 0. `point` is their argument at the equilibrium, and `scales` are the states'."""
    spreads = np.where(problem.periods > 0, np.pi, 0.1 * np.minimum(scales, 0.1 * np.abs(problem.origin.xeq) + 1))
    starts = np.repeat(point[:, None], _STARTS, axis=1)
    starts[: problem.n] += spreads[:, None] * np.random.default_rng(0).uniform(-1, 1, (problem.n, _STARTS))
    turns = [_over_a_turn(sensors, starts, angle) for angle in problem.angles]

    periods = np.zeros(sensors.size)
    for sensor in range(sensors.size):
        advances = np.array([_advance(values[sensor], slopes[sensor]) for values, slopes in turns])
        if not advances.any():
            continue
        period = _common_divisor(advances[advances != 0], _SLOPE_ERROR)
        if period is None:
            angles = " and ".join(problem.origin.outputs[angle] for angle in problem.angles[advances != 0])
            raise ValueError(
                f"entry {sensor} of outputs tells one turn of {angles} from the next, but angles= says that a whole "
                "turn changes nothing. A reading must repeat in each turn, or advance by a whole number of its "
                "periods. Write it so, or leave that state out of angles."
            )
        # A geared encoder may wrap several times in a turn.
        jumps = [_jumps(values[sensor], slopes[sensor]) for (values, slopes), each in zip(turns, advances) if each]
        shortest = _common_divisor(np.concatenate([[period], *jumps]), _JUMP_ERROR) or period
        periods[sensor] = period / round(period / shortest)
    return periods


def _over_a_turn(sensors: Formula, starts: Array, angle: int) -> tuple[Array, Array]:
    """The readings and their slopes in this angle, as [sensor, start, step]."""
    points = np.repeat(starts[:, :, None], _STEPS + 1, axis=2)
    points[angle] += TURN * (np.arange(_STEPS + 1) / _STEPS - 0.5)
    slope = Function.of(lambda point: sensors.express_jacobian(point, np.array([angle])).entries, len(starts))
    batch, shape = points.reshape(len(starts), -1), (sensors.size, *points.shape[1:])
    return sensors(batch).reshape(shape), slope(batch).reshape(shape)


@np.errstate(invalid="ignore")
def _advance(values: Array, slopes: Array) -> float:
    """How far one reading moves on in a turn: 0 if it merely repeats, and NaN if it does neither."""
    integrals = np.abs(TURN * slopes[:, :-1].mean(axis=1))
    is_monotonic = (slopes > 0).all() or (slopes < 0).all()
    if is_monotonic and np.ptp(integrals) <= _SLOPE_ERROR * integrals[0]:
        return float(integrals[0])
    changes, size = values[:, -1] - values[:, 0], np.abs(values[np.isfinite(values)]).max(initial=0)
    if not (np.abs(changes) > 1e-9 * size).any():
        return 0.0
    return float(abs(changes[0])) if np.ptp(changes) <= 1e-9 * size else np.nan


def _jumps(values: Array, slopes: Array) -> Array:
    """The sizes of the jumps at which one reading wraps."""
    steps = TURN / _STEPS * (slopes[:, 1:] + slopes[:, :-1]) / 2
    unexplained = np.abs(np.diff(values) - steps)
    return unexplained[unexplained > np.abs(steps).max() / 2]


def _common_divisor(lengths: Array, error: float) -> float | None:
    """The greatest length of which all of these are whole multiples, unless that is far shorter than any of them."""
    for parts in range(1, _MOST_PARTS + 1):
        multiples = lengths / lengths.min() * parts
        if (np.abs(multiples - np.round(multiples)) <= error).all():
            return float(lengths.min() / parts)
    return None
