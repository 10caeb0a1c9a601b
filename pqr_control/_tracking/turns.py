"""Set-points that are the same, because they differ by whole turns of the plant's angles.

A turn of one angle may move several outputs, as that of a shoulder moves a forearm. So turns are counted for the
angles, and not for each output alone: with the outputs θ₁ + θ₂ and θ₁ − θ₂, adding 2π to one is another posture.
"""

from typing import NamedTuple, Self

import numpy as np

from .._algebra.arrays import Array
from .._expression import graph
from .._expression.graph import Expression
from .._problem.angles import shifts_per_turn
from .._problem.problem import ControlProblem
from .tracking import Tracking

_ROUNDING = 1e-9


class Turns(NamedTuple):
    """The changes of set-point that equal whole turns.

    Each angle that the set-point determines has a column, or in `counting` a row.
    """

    of_set_point: Array  # the change of r in one turn
    of_point: Array  # and that of its equilibrium [x; u]
    counting: Array  # from ρ to the turns that it holds, with their fractions

    @classmethod
    def of(cls, tracking: Tracking, problem: ControlProblem) -> Self:
        if not tracking.ntracked:
            none = np.zeros((tracking.nreferences, 0))
            return cls(none, np.zeros((problem.n + problem.m, 0)), none.T)
        p, q, scales = tracking.outputs.size, tracking.nreferences, tracking.sizes[: problem.n]
        sizes, xeq = tracking.sizes[tracking.nstates :], problem.origin.xeq
        shifts = shifts_per_turn(tracking.outputs, xeq, problem.periods, scales) / sizes[:p, None]
        # Under an exosystem, a turn must be a change of r that stands still.
        steady = tracking.steady_part * sizes / sizes[:, None]
        of_set_point = steady @ np.linalg.pinv(steady[:p], _ROUNDING) @ np.nan_to_num(shifts)
        lengths = np.linalg.norm(shifts, axis=0)  # which is NaN where a turn does not just add a constant
        is_shown = np.linalg.norm(of_set_point[:p] - shifts, axis=0) < _ROUNDING * lengths
        # Of angles that move the outputs alike, the one that moves them least gives the period.
        angles = _independent(shifts.T, np.flatnonzero(is_shown)[np.argsort(lengths[is_shown], kind="stable")])

        # Turns are read from outputs that depend on angles alone, where there are such.
        is_mixed = np.nan_to_num(tracking.outputs.jacobian(xeq))[:, problem.periods == 0].any(axis=1)
        outputs = _independent(shifts[:, angles], np.argsort(is_mixed, kind="stable"))
        counting = np.linalg.solve(shifts[np.ix_(outputs, angles)], steady[outputs] / sizes).reshape(len(angles), q)
        of_point = np.pad(np.diag(problem.periods), [(0, problem.m), (0, 0)])
        return cls(sizes[:, None] * of_set_point[:, angles], of_point[:, angles], counting)

    def whole(self, set_point: Array) -> Array:
        """The whole turns in ρ, or in each of its columns."""
        return np.floor(self.counting @ set_point + 0.5)

    def express_wrapped(self, set_point: Expression) -> Expression:
        """The same set-point, the short way round from the operating point."""
        if not len(self.counting):
            return set_point
        return set_point - self.of_set_point @ graph.apply("floor", self.counting @ set_point + 0.5)

    def unwrapped(self, samples: Array) -> Array:
        """The same set-points, with each column the short way round from the next. The last is left as it is."""
        jumps = np.round(self.counting @ np.diff(samples, append=samples[:, -1:]))
        return samples + self.of_set_point @ np.cumsum(jumps[:, ::-1], axis=1)[:, ::-1]


def _independent(rows: Array, order: Array) -> Array:
    """The numbers of the rows, taken in this order, that are no combination of those before."""
    chosen: list[int] = []
    for row in order[rows[order].any(axis=1)].tolist():
        trial = rows[[*chosen, row]]
        if np.linalg.matrix_rank(trial / np.linalg.norm(trial, axis=1, keepdims=True), _ROUNDING) > len(chosen):
            chosen.append(row)
    return np.array(chosen, int)
