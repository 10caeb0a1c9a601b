"""States that are angles, whose errors are taken the short way round."""

import numpy as np

from .._algebra.arrays import Array, column
from .._expression import graph
from .._expression.graph import Expression
from .._tracing.user_function import collected_domain_errors
from .plant import Plant

TURN = 2 * np.pi
_PROBES = 24
# A rate may change by this share of its largest value after a whole turn, which is the rounding of that turn.
_ROUNDING = 1e-9


def whole_turns(errors: Array, periods: Array) -> Array:
    """The multiple of its period that is nearest to each row of `errors`. A period of 0 marks what is no angle."""
    turns, angles = np.zeros(errors.shape), np.flatnonzero(periods[: len(errors)])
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


def check_periodic(plant: Plant, angles: Array, scales: Array, is_discrete: bool, labels: list[str]) -> None:
    """Refuse an angle in which the plant does not repeat after 2π. `scales` are typical of its states."""
    rng, periods = np.random.default_rng(0), TURN * np.isin(np.arange(len(scales)), angles)
    spreads = np.where(periods > 0, np.pi, np.minimum(scales, 0.1 * np.abs(plant.xeq) + 1))
    x = plant.xeq[:, None] + spreads[:, None] * rng.uniform(-1, 1, (len(scales), _PROBES))
    u = plant.ueq[:, None] + (0.1 * np.abs(plant.ueq[:, None]) + 1) * rng.uniform(-1, 1, (len(plant.ueq), _PROBES))

    def repeats_after(angle: int, turn: float) -> bool:
        shift = column(turn * np.eye(len(x))[angle], x)
        with collected_domain_errors(), np.errstate(all="ignore"):
            before, after = (plant.rate(np.zeros(_PROBES), point, u) for point in (x, x + shift))
        change = after - before
        if is_discrete:  # The next angle is a turn further on too, unless the plant wraps it.
            change = change - whole_turns(change, periods * abs(turn) / TURN)
        allowed = _ROUNDING * np.where(np.isfinite(before), np.abs(before), 0).max(axis=1, keepdims=True)
        return bool(((np.abs(change) <= allowed) | (np.isnan(before) & np.isnan(after))).all())

    for angle in angles.tolist():
        if repeats_after(angle, TURN) and repeats_after(angle, -TURN):
            continue
        remedy = "Leave it out, since a whole turn is then another state, as with a spring, end stops or a polynomial."
        if repeats_after(angle, 360):
            remedy = "It repeats after 360, so write that state in radians."
        raise ValueError(f"angles has {labels[angle]}, but {plant.title} is not periodic in it with 2π. {remedy}")
