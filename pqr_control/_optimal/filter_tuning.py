"""The settings of a safety filter: which bounds it serves, which inputs brake each state, and on what scale of time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._blocks.safety_filter import SafetyFilter
from .._problem.formula import Formula
from .._problem.scales import signal_scales
from .open_loop import WHOLE_LINE
from .problem import OptimalControlProblem
from .rollouts import Rollouts
from .training_set import TrainingSet

# The filter's bounds are drawn in by this share of their distance, for the error of its predictions.
_MARGIN = 0.004
# An effect below this share of the strongest at the same relative degree is none.
_NEGLIGIBLE = 1e-6
# An input with no limit brakes with this many times the most that a best path uses.
_AUTHORITY = 3.0
# A prediction's step is at most these shares: of the least time in which a state can reach its bound, and of the time
# in which the plant's quickest oscillation turns by a radian, or its quickest growth reaches e.
_OF_CROSSING, _OF_MODE = 0.2, 0.5
# With no hold, the filter looks ahead by this share of that step. A shorter look makes the loop stiffer.
_LAG = 0.5
# A stand-in for the plant may be off by this share of each state's greatest rate, which the margin on a peak absorbs.
_MODEL_ERROR, _COMPARED_POINTS = 0.005, 300


class FilterPlant(NamedTuple):
    """The formula on which a safety filter predicts, of [x; u] and any scheduled parameters."""

    formula: Formula
    # The plant itself, of a time and such a point, if the formula only stands in for it.
    true_rate: Callable[[float, Array], Array] | None


@dataclass(frozen=True, eq=False)
class SafetyFilterTuning:
    """The safety filters for a problem's bounds. `states` in its methods are those whose bounds a filter serves."""

    ocp: OptimalControlProblem
    plant: FilterPlant
    parameters: Array  # of any set-points that it serves
    paths: TrainingSet  # optimal ones, which show how hard the inputs work and how fast the states move
    sizes: Array  # typical of the states

    def helpful_states(self, design: Design, starts: Array) -> list[int]:
        """The states whose bounds are worth a filter, judged by the runs from these starts.

        Braking for one bound can be the wrong move for another, or for the plant's balance. So each is tried in turn,
        and kept unless more runs are then lost.
        """
        states: list[int] = []
        if not self._predicts_the_plant():
            return states
        fewest = self.is_lost(design, states, starts).sum()
        for state in np.flatnonzero(np.isfinite(self.ocp.bounds[:, : self.ocp.loop.n]).any(axis=0)).tolist():
            if (lost := self.is_lost(design, [*states, state], starts).sum()) <= fewest:
                states, fewest = [*states, state], lost
        return states

    def is_lost(self, design: Design, states: list[int], starts: Array) -> Array:
        """Whether the run from each start leaves the bounds or fails to arrive, behind the filter."""
        law = self.ocp.system.policy(self.filtered(design, states))
        return Rollouts(self.ocp, lambda times, x, runs: law(x), starts, self.sizes, stops_at_bounds=True).is_lost

    def filtered(self, design: Design, states: list[int]) -> Design:
        """The design behind the filter."""
        if not states:
            return design
        ocp, system, loop, n = self.ocp, self.ocp.system, self.ocp.loop, self.ocp.loop.n
        equilibrium = loop.problem.operating_point
        bounds = np.where(np.isin(range(n), states), ocp.bounds[:, :n], WHOLE_LINE)
        room = np.abs(bounds[..., None] - system.equilibria(self.parameters)[:n]).min(axis=2)
        margins = np.where(np.isfinite(bounds), np.minimum(_MARGIN * np.abs(bounds), room / 2), 0)

        scales, plant = signal_scales(loop.problem, loop.linear), self.plant.formula.with_last(self._nominal)
        jacobian = np.nan_to_num(plant.jacobian(equilibrium), posinf=0, neginf=0) * scales / scales[:n, None]
        A, B = jacobian[:, :n] - np.eye(n) * bool(loop.dt), jacobian[:, n:]
        deviations = self._path_points
        points, reach = deviations + equilibrium[:, None], _AUTHORITY * np.abs(deviations[n:]).max(axis=1)

        speeds, poles = np.nanmax(np.abs(plant(points)), axis=1), np.linalg.eigvals(A)
        distances = np.where(np.isfinite(bounds), np.abs(bounds), 0).max(axis=0)
        crossing_rate = np.divide(speeds, distances, out=np.zeros(n), where=distances > 0).max()
        mode_rate = max(np.abs(poles.imag).max(), poles.real.max())
        longest_step = 1 / max(crossing_rate / _OF_CROSSING, mode_rate / _OF_MODE, 1 / (ocp.end - ocp.begin))
        return design.wrapped(
            SafetyFilter,
            self.plant.formula,
            equilibrium[:n] + bounds + margins * [[1], [-1]],
            _quickest_effects(A, B),
            equilibrium[n:] + reach * [[-1], [1]],
            float(longest_step),
            float(_LAG * longest_step),
            self._nominal,
        )

    def _predicts_the_plant(self) -> bool:
        """Whether the formula agrees with the plant at the states of the paths, under any input that may brake them."""
        (formula, true_rate), ocp, loop = self.plant, self.ocp, self.ocp.loop
        if true_rate is None:
            return True
        rng, deviations = np.random.default_rng(0), self._path_points
        reach = _AUTHORITY * np.abs(deviations[loop.n :]).max(axis=1) * [[-1], [1]]
        lowest, highest = reach if loop.limits is None else np.where(np.isfinite(loop.limits), loop.limits, reach)
        states = deviations[: loop.n, rng.integers(deviations.shape[1], size=_COMPARED_POINTS)]
        inputs = rng.uniform(lowest, highest, (_COMPARED_POINTS, len(lowest))).T
        points = np.vstack([states, inputs]) + loop.problem.operating_point[:, None]
        points = np.vstack([points, np.outer(self._nominal, np.ones(_COMPARED_POINTS))])
        times = np.linspace(ocp.begin, ocp.end, _COMPARED_POINTS)
        times = loop.period * np.floor(times / loop.period) if loop.dt else times
        true = np.column_stack([true_rate(t, point) for t, point in zip(times, points.T)])
        rates = np.abs(true - points[: loop.n] if loop.dt else true).max(axis=1)
        return bool((np.abs(formula(points) - true).max(axis=1) <= _MODEL_ERROR * rates).all())

    @property
    def _path_points(self) -> Array:
        """The deviations [x; u] along the paths."""
        system, states = self.ocp.system, self.paths.states
        return np.vstack(
            [system.loop_states(states)[: self.ocp.loop.n], system.plant_inputs(states, self.paths.inputs)]
        )

    @property
    def _nominal(self) -> Array:
        """The values of any scheduled parameters."""
        schedule = self.ocp.loop.design.schedule
        return np.zeros(0) if schedule is None else schedule.nominal


def _quickest_effects(A: Array, B: Array) -> Array:
    """For each state, the signs of its first Markov parameters that are not zero."""
    effects, markov = np.zeros(B.shape), B
    for _ in range(len(A)):
        is_significant = np.abs(markov) > _NEGLIGIBLE * np.abs(markov).max()
        effects = np.where(effects.any(axis=1, keepdims=True), effects, np.sign(markov) * is_significant)
        markov = A @ (markov * is_significant)
    return effects
