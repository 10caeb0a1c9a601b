"""A value function that an optimiser cannot exploit.

The series is q·(1 + Σ a_j), where q = xᵀSx and a_j = v_j/q grows as the power j − 2 of the distance. Far out it
turns negative. So here the bracket is taken at τx, a point drawn in towards the origin:

    v = q·(1 + Σ τ^(j−2)·a_j),    τ = (1 + ρ)^(−1/P),    ρ = Σ |a_j / cap_j|^(P/(j−2)).

Near the origin τ is 1 to a higher order than the series. Far out no a_j passes its cap, and the caps of the
negative ones are low enough that v still rises along every ray.
"""

import numpy as np

from .._algebra.series import SeparateParts
from .._blocks.design import Design
from .._expression import graph
from .._expression.graph import Expression

# v rises along a ray if Σ j·|a_j| over the negative a_j is below 2. Each gets an equal share of this.
_ROOM_BELOW = 1.9
_CAP_ABOVE = 1.0
# The share of each state's own cost that makes a singular S definite, and the condition from which S counts as that.
_FLOOR, _SINGULAR = 1e-3, 1e10
_TINY = 1e-300


def express_terminal_cost(design: Design, x: Expression) -> Expression:
    """`x` is in deviations."""
    quadratic, value = _definite_quadratic(design, x), design.value
    if not value.mapped:
        return quadratic
    # The parts are taken on a bounded multiple of x, where they cannot overflow, and `size` makes up for that.
    size = graph.sqrt(1 + quadratic)
    parts = graph.call(SeparateParts(value.mapped, len(value.to_z)), value.to_z @ x / size)
    ratios = {degree: parts[place] / (quadratic / size**2 + _TINY) for place, degree in enumerate(value.mapped)}

    power = 2 * max(max(ratios) - 2, 2)
    excess = graph.constant(0)
    for degree, ratio in ratios.items():
        cap = graph.where(ratio < 0, _ROOM_BELOW / (degree * len(ratios)), _CAP_ABOVE)
        excess = excess + graph.apply("power", (ratio / cap) ** 2 + _TINY, power / (2 * (degree - 2)))
    drawn_in = graph.apply("power", size**-power + excess, -1 / power)  # τ·size
    return quadratic * sum((drawn_in ** (degree - 2) * ratio for degree, ratio in ratios.items()), graph.constant(1))


def _definite_quadratic(design: Design, x: Expression) -> Expression:
    linear, seen = design.linear, design.problem.augmented_states
    quadratic = graph.dot(x, linear.times_S(x))
    strengths = np.linalg.eigvalsh(linear.projected_S(np.diag(linear.state_scales)[:, seen]))
    if strengths[0] * _SINGULAR > strengths[-1]:
        return quadratic
    diagonal = np.zeros(x.size)
    diagonal[seen] = _FLOOR / linear.state_scales[seen] ** 2
    return quadratic + graph.dot(x * x, diagonal)
