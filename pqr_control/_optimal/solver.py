"""The locally optimal path on one mesh: by one run of IPOPT, or at kinks by a sequence of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from cachetools import LRUCache

from .._algebra.arrays import Array
from .._runtime.locks import ForkSafeLock
from .guesses import Scales
from .mesh import OptimalPath, ProgramResult, decision_points
from .problem import OptimalControlProblem

if TYPE_CHECKING:
    from .transcription import NonlinearProgram

# The weight of the penalty on leaving a cell. It is soft at first, so that a poor guess can move far in one round.
_SOFT, _STIFF, _STIFFEST = (10.0, 100.0), 2e3, 1e10
_MOST_ROUNDS = 25
# The share of the cost that makes a round worth another: when refining, and from a first guess.
_LEAST_SAVING = (2e-4, 2e-3)
# The share of the cost that the penalty may make up. Where it stays larger, the plant cannot follow the path.
_MOST_PENALTY = 1e-4
# Jumps of the input are tried while they may save this share of the cost, or the tolerance if that is more.
_WORTH_A_JUMP, _MOST_JUMPS = 2e-3, 8
_TRIAL_INPUTS = 41

# The programs that no thread is using: by problem, number of intervals, and whether they are piecewise.
_idle: LRUCache[tuple[str, int, bool], list["NonlinearProgram"]] = LRUCache(16)
_idle_lock = ForkSafeLock()
_building = ForkSafeLock()  # Not every build of CasADi can make symbols in two threads at once.


class TrajectorySolver:
    """The solver for one initial state. `tolerance` is for the relative error of a cost."""

    def __init__(self, ocp: OptimalControlProblem, start: Array, tolerance: float) -> None:
        self._ocp, self._start, self._tolerance = ocp, start, tolerance
        self.has_met_kink = False
        self._least_saving, self._stiffness = tolerance, _STIFF

    def solve(self, mesh: Array, states: Array, inputs: Array, scales: Scales, is_near: bool) -> OptimalPath | None:
        """The local optimum near a guess on the mesh, or None. A guess `is_near` if it solves a coarser mesh."""
        result = None
        # A path that only ranks its guess among the others need not be polished.
        self._least_saving = max(self._tolerance / 3, _LEAST_SAVING[0 if is_near else 1])
        if not self.has_met_kink:
            with _program(self._ocp, len(mesh) - 1, False) as program:
                result = program.solve(self._ocp, self._start, mesh, states, inputs, scales)
            if self._ocp.pieces is None:
                return None if result is None else result.path
        if result is None:
            self.has_met_kink = True
            result = self._by_pieces(mesh, states, inputs, scales, () if is_near else _SOFT)
        if result is None:
            return None
        return self._after_jumps(result, scales) if is_near else result.path

    def _by_pieces(
        self, mesh: Array, states: Array, inputs: Array, scales: Scales, soft_rounds: Sequence[float]
    ) -> ProgramResult | None:
        """Solve in the cells that the last path was in, until a round saves nothing."""
        best, stiffness, least_scale = None, _STIFF if soft_rounds else self._stiffness, 1e-3 * scales.cost
        with _program(self._ocp, len(mesh) - 1, True) as program:
            for number in range(_MOST_ROUNDS):
                is_soft = number < len(soft_rounds)
                found = program.solve(
                    self._ocp, self._start, mesh, states, inputs, scales, soft_rounds[number] if is_soft else stiffness
                )
                if found is None:
                    if is_soft:
                        continue
                    break
                path = found.path
                states, inputs = path.states, path.inputs
                scales = scales._replace(cost=max(path.cost - found.penalty, least_scale))
                if is_soft:
                    continue
                excess = found.penalty / (max(_MOST_PENALTY, self._tolerance / 10) * scales.cost)
                if excess > 1:  # The penalty falls in proportion to its weight, if the plant can follow the path.
                    stiffness *= float(np.clip(2 * excess, 10, 100))
                    if stiffness > _STIFFEST:
                        break
                    continue
                saving = 1.0 if best is None else (best.path.cost - path.cost) / scales.cost
                if saving > 0:
                    best, self._stiffness = found, stiffness
                if saving < self._least_saving:
                    break
        return best

    def _after_jumps(self, best: ProgramResult, scales: Scales) -> OptimalPath:
        """The path, once no jump of its input to another value helps.

        Within a dead zone or a saturation a small change of the input does nothing, so IPOPT is content there. But by
        Pontryagin's principle an optimal input minimises the Hamiltonian over all of its values.
        """
        path = best.path
        scales = scales._replace(cost=max(path.cost, 1e-3 * scales.cost))
        share = 0.2  # The points whose gain is this share of the largest gain jump together.
        for _ in range(_MOST_JUMPS):
            inputs, gains = _minimisers_of_hamiltonian(self._ocp, best, scales)
            jumps = gains >= share * gains.max()
            if gains[jumps].sum() <= max(_WORTH_A_JUMP, self._tolerance) * scales.cost:
                break
            self.has_met_kink = True
            found = self._by_pieces(path.mesh, path.states, np.where(jumps, inputs, path.inputs), scales, ())
            if found is not None and found.path.cost < (1 - _MOST_PENALTY) * path.cost:
                saving, best, path = path.cost - found.path.cost, found, found.path
                if saving < self._least_saving * scales.cost:
                    break
            elif jumps.sum() > 1 and share < 1:  # Together they went too far.
                share = min(share + 0.4, 1)
            else:
                break
        return path


def _minimisers_of_hamiltonian(
    ocp: OptimalControlProblem, result: ProgramResult, scales: Scales
) -> tuple[Array, Array]:
    """The best input on a grid at each point, one entry at a time; and the predicted decrease of the cost."""
    path = result.path
    times, states = decision_points(ocp, path.mesh, path.start, path.states)

    def hamiltonian(trials: Array) -> Array:
        """From inputs (m, trials, points) to values (trials, points)."""
        count = trials.shape[1]
        dynamics = ocp.dynamics(np.tile(times, count)[None], np.tile(states, count), trials.reshape(ocp.m, -1))
        values = np.einsum("itp,ip->tp", dynamics.reshape(len(dynamics), count, -1), result.sensitivities)
        return np.where(np.isfinite(values), values, np.inf)

    best = path.inputs.copy()
    least = present = hamiltonian(best[:, None])[0]
    reach = 2 * np.maximum(np.abs(best).max(axis=1), scales.inputs)
    for row, (lower, upper) in enumerate(
        np.clip(ocp.system.fixed_limits(path.start[:, None])[..., 0], -reach, reach).T
    ):
        trials = np.repeat(best[:, None], 1 + _TRIAL_INPUTS, axis=1)  # The first stays as it is.
        trials[row, 1:] = np.linspace(lower, upper, _TRIAL_INPUTS)[:, None]
        values = hamiltonian(trials)
        best[row], least = trials[row, values.argmin(axis=0), np.arange(len(times))], values.min(axis=0)
    return best, np.nan_to_num(present - least, posinf=0)


@contextmanager
def _program(ocp: OptimalControlProblem, intervals: int, is_piecewise: bool) -> Iterator["NonlinearProgram"]:
    """A program on loan, since one cannot serve two threads at once, and is slower to build than to run."""
    from .transcription import NonlinearProgram

    with _idle_lock:
        spare = _idle.setdefault((ocp.identity, intervals, is_piecewise), [])
        program = spare.pop() if spare else None
    if program is None:
        with _building:
            program = NonlinearProgram(ocp, intervals, is_piecewise)
    yield program
    spare.append(program)
