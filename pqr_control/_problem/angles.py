"""States that are angles, whose errors are taken the short way round."""

import numpy as np

from .._algebra.arrays import Array, column
from .._expression import graph
from .._expression.graph import Expression
from .._expression.symbolic_batch import zeros
from .._tracing.user_function import collected_domain_errors
from .formula import Formula
from .plant import Plant

TURN = 2 * np.pi
_PROBES = 24
# A rate may change by this share of its largest value after a whole turn, which is the rounding of that turn.
_ROUNDING = 1e-9


def whole_turns(errors: Array, periods: Array) -> Array:
    """The multiple of its period that is nearest to each row of `errors`. A period of 0 marks what is no angle."""
    turns, angles = zeros(len(errors), like=errors), np.flatnonzero(periods[: len(errors)])
    lengths = periods[angles].reshape(-1, *[1] * (errors.ndim - 1))
    turns[angles] = np.nan_to_num(lengths * np.floor(errors[angles] / lengths + 0.5), posinf=0, neginf=0)
    return turns


def express_whole_turns(errors: Expression, periods: Array) -> Expression:
    """`whole_turns` as a formula. Taking it from an angle leaves that within half a turn of zero."""
    periods = periods[: errors.size]
    if not periods.any():
        return graph.constant(0)
    lengths = np.where(periods > 0, periods, 1)
    return graph.where(periods > 0, lengths * graph.apply("floor", errors / lengths + 0.5), 0)


def shifts_per_turn(function: Formula, xeq: Array, periods: Array, scales: Array) -> Array:
    """The change of each output of h(x) in a whole turn of each state, or NaN where that is not constant.

    It is 2πc for an output with the constant slope c, and 0 for one that repeats, or for a state that is no angle.
    """
    x, shifts = _states_around(xeq, periods, scales, np.random.default_rng(0)), np.zeros((function.size, len(xeq)))
    before, jacobian = function(x), function.jacobian(xeq)
    for angle in np.flatnonzero(periods):
        turn = column(periods[angle] * np.eye(len(xeq))[angle], x)
        with np.errstate(invalid="ignore"):
            changes = np.hstack([function(x + turn) - before, before - function(x - turn)])
        for row, change in enumerate(changes):
            change = change[np.isfinite(change)]
            allowed = _ROUNDING * np.abs(before[row][np.isfinite(before[row])]).max(initial=0)
            # The first two of these are exact, where a difference is rounded.
            candidates = [0, periods[angle] * jacobian[row, angle], *change[:1]] if len(change) else []
            shifts[row, angle] = next((each for each in candidates if np.abs(change - each).max() <= allowed), np.nan)
    return shifts


def unwrapped(function: Formula, xeq: Array, periods: Array, scales: Array) -> Formula:
    """h(x), with each output that wraps an angle, as an encoder does, replaced by its linear extension."""
    if not periods.any():
        return function
    x = _states_around(xeq, periods, scales, np.random.default_rng(0))
    value, jacobian = function(xeq), function.jacobian(xeq)
    # An output wraps if it has a constant slope in an angle, and yet is the same after a whole turn.
    is_straight = np.isclose(function.jacobian(x), jacobian[:, :, None], rtol=_ROUNDING, atol=0).all(axis=(1, 2))
    repeats = ~shifts_per_turn(function, xeq, periods, scales).any(axis=1)
    wraps = is_straight & repeats & jacobian[:, periods > 0].any(axis=1)
    if not wraps.any():
        return function
    rows = np.arange(function.size) + function.size * wraps

    def formula(point: Expression) -> Expression:
        line = value + jacobian @ (point - xeq)
        return line if wraps.all() else graph.concatenate([function.express(point), line])[rows]

    return Formula.built_on([function], formula, scales)


def periods_in(plant: Plant, periods: Array, scales: Array, is_discrete: bool) -> Array:
    """`periods`, with 0 for each angle in which this plant does not repeat. `scales` are typical of its states."""
    kept = periods.copy()
    for angle in np.flatnonzero(periods).tolist():
        kept[angle] *= _repeats(plant, angle, TURN, periods, scales, is_discrete)
    return kept


def check_periodic(plant: Plant, periods: Array, scales: Array, is_discrete: bool, labels: list[str]) -> None:
    """Refuse an angle in which the plant does not repeat after 2π."""
    for angle in np.flatnonzero(periods_in(plant, periods, scales, is_discrete) != periods).tolist():
        remedy = (
            "Leave that state out of angles: a whole turn changes the dynamics, as with a spring, end stops or a "
            "polynomial."
        )
        if _repeats(plant, angle, 360, periods, scales, is_discrete):
            remedy = "The plant repeats after 360, so write that state in radians."
        raise ValueError(f"angles has {labels[angle]}, but {plant.title} is not periodic in it with 2π. {remedy}")


def _repeats(plant: Plant, angle: int, turn: float, periods: Array, scales: Array, is_discrete: bool) -> bool:
    """Whether the plant is the same with this angle a `turn` further either way, at random points."""
    rng = np.random.default_rng(0)
    x = _states_around(plant.xeq, periods, scales, rng)
    u = plant.ueq[:, None] + (0.1 * np.abs(plant.ueq[:, None]) + 1) * rng.uniform(-1, 1, (len(plant.ueq), _PROBES))
    shift = column(turn * (np.arange(len(x)) == angle), x)
    with collected_domain_errors(), np.errstate(all="ignore"):
        before, *turned = (plant.rate(np.zeros(_PROBES), point, u) for point in (x, x + shift, x - shift))
        allowed = _ROUNDING * np.where(np.isfinite(before), np.abs(before), 0).max(axis=1, keepdims=True)
        for after in turned:
            change = after - before
            if is_discrete:  # The next angle is a turn further on too, unless the plant wraps it.
                change = change - whole_turns(change, periods * turn / TURN)
            if not ((np.abs(change) <= allowed) | (np.isnan(before) & np.isnan(after))).all():
                return False
    return True


def _states_around(xeq: Array, periods: Array, scales: Array, rng: np.random.Generator) -> Array:
    """Random columns, in which each angle goes all the way round."""
    spreads = np.where(periods > 0, np.pi, np.minimum(scales, 0.1 * np.abs(xeq) + 1))
    return xeq[:, None] + spreads[:, None] * rng.uniform(-1, 1, (len(scales), _PROBES))
