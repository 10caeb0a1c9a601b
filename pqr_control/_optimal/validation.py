"""The comparison of a law with optimal paths during its training, and the choice of its safety filter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._expression.function import Function
from .._laws.law import Law
from .._runtime import progress
from .filter_tuning import FilterPlant, SafetyFilterTuning
from .guesses import with_guesses
from .mesh import OptimalPath
from .rollouts import Rollouts
from .training_data import (
    FIRST_MARGIN,
    WEIGHT_IF_COSTLY,
    WEIGHT_IF_LOST,
    TrainingData,
    costs_of,
    jacobian_of,
)
from .training_set import TrainingSet, improvement_targets

# A run that costs this much more than the best path is in another family, or has nearly been lost.
_LARGE_EXCESS = 0.05
# The largest share by which the fit tightens a bound.
_WIDEST_MARGIN = 0.08
_STARTS_FOR_FILTER = 150


class Validation(NamedTuple):
    """How a law compares with the optimal paths."""

    excess: float  # the mean share by which a start costs more than its best path
    lost: int  # starts that can be saved, and were not
    beyond_bounds: int = 0  # those of them that left the bounds, with no filter that could help
    saved_by_filter: int = 0  # starts that only the filter saved, which it does at a cost


class Validator:
    """Looks for the starts from which a law does badly, and adds their optimal paths to `data`.

    `plant` is the formula on which a safety filter predicts, if the plant's states have bounds. A validation makes
    `nruns` runs, and solves `npaths` paths of each kind.
    """

    def __init__(self, data: TrainingData, plant: FilterPlant | None, nruns: int, npaths: int) -> None:
        self._data, self._plant, self._nruns, self._npaths = data, plant, nruns, npaths
        self._filtered_states: list[int] | None = None

    def validate_uncorrected(self, count: int) -> Validation | None:
        """The validation of the uncorrected law; None if it saves some start but the solver fails from all.

        Its `count` paths start the training set, and show how many multistart guesses pay on this plant.
        """
        law, starts = self._data.uncorrected_command, self._data.draw(count)
        paths, gains = self._data.solve(law, starts)
        if not any(paths):
            self._data.needs_horizons = True
            paths, gains = self._data.solve(law, starts)
        costs = [path.cost for path in paths if path is not None]
        if not costs and self._data.saves_any(law, starts):
            return None
        if not costs:
            raise ValueError(
                f"no path to the equilibrium was found from any of {len(paths)} starts in the region, by the solver "
                "or by the law. Allow more time with timepts, make the region smaller, or widen the limits and bounds."
            )
        share_helped = np.mean(gains > 0.01)
        self._data.extra_guesses = 0 if share_helped == 0 else 2 if share_helped < 0.3 else 4
        self._data.add_paths(paths, 1)
        if np.isfinite(self._data.ocp.bounds).any():
            self._data.typical_cost = float(np.median(costs))
            self._data.set_margin(FIRST_MARGIN)

        excess = _excess(costs_of(self._data.roll_out(law, starts)), paths)
        return Validation(_mean_of_finite(excess), int(np.isinf(excess).sum()))

    def validate(self, refined: Law) -> Validation:
        """Compare a law with optimal paths, and add those to the training set.

        They are solved from random starts, from starts that the law loses, and from those with the most to gain.
        """
        law, starts, count = self._data.limited(refined), self._data.draw(self._nruns), self._npaths
        runs = self._data.roll_out(law, starts)
        chosen = np.concatenate([np.arange(count), self._worst_runs(law, starts, runs)])

        with progress.muted():
            paths, _ = self._data.solve(law, starts[:, chosen], is_fitted=refined is not self._data.uncorrected)
        excess = _excess(costs_of(runs)[chosen], paths)
        is_lost, is_hard = np.isinf(excess), excess > _LARGE_EXCESS
        self._data.add_paths(paths, np.select([is_lost, is_hard], [WEIGHT_IF_LOST, WEIGHT_IF_COSTLY], 1))
        self._data.hard_starts = np.hstack([self._data.hard_starts, starts[:, chosen[is_hard]]])
        # The starts that were picked out are the worst of many, and count only as their share of those.
        of_picked = _mean_of_finite(excess[count:]) * (len(chosen) - count) / (starts.shape[1] - count)
        has_left = is_lost & runs.has_left_bounds[chosen]
        if has_left.any() and self._plant is not None and refined is not self._data.uncorrected:
            is_lost[has_left] = self._is_lost_behind_filter(refined, starts[:, chosen[has_left]])
        mean_excess = _mean_of_finite(excess[:count]) + of_picked
        return Validation(
            mean_excess, int(is_lost.sum()), int((is_lost & has_left).sum()), int((has_left & ~is_lost).sum())
        )

    def with_safety_filter(self, design: Design) -> Design:
        """The fitted design, with a safety filter on each bound for which that loses no more runs."""
        if self._plant is None or not self._data.paths:
            return design
        return self._filter_tuning.filtered(design, self._states_to_filter(design.law))

    def widen_margins(self) -> bool:
        """Double the margin of each bound that has no safety filter, and return whether any margin grew."""
        margins, has_no_filter = self._data.ocp.margin, np.zeros((self._data.ocp.size, 1), bool)
        has_no_filter[: self._data.ocp.loop.size, 0] = np.isfinite(self._data.ocp.bounds).any(axis=0)
        has_no_filter[self._filtered_states or []] = False
        self._data.set_margin(np.minimum(np.where(has_no_filter, 2 * margins, margins), _WIDEST_MARGIN))
        return bool(np.any(self._data.ocp.margin > margins))

    def _worst_runs(self, law: Function, starts: Array, runs: Rollouts) -> Array:
        """The numbers of some runs that are lost, and of those with the most to gain, other than the first few."""
        count = self._npaths
        _, gains = improvement_targets(self._data.ocp, runs, runs.adjoint_samples(jacobian_of(law)), np.inf)
        largest = gains.max()
        for run, (saving, _) in self._data.better_runs(law, starts, runs).items():
            gains[run] = largest + saving  # A saving that was seen comes before any that is predicted.
        others = np.arange(count, starts.shape[1])
        lost = others[runs.is_lost[others]]
        if len(lost) > count:  # Those just outside the law's basin are the likeliest to be within the plant's.
            fractions = np.array(
                [each.arriving_fraction for each in with_guesses(self._data.ocp, law, starts[:, lost], 0)]
            )
            lost = lost[np.argsort(-fractions, kind="stable")[:count]]
        return np.union1d(others[np.argsort(-gains[others])[:count]], lost)

    @property
    def _filter_tuning(self) -> SafetyFilterTuning:
        assert self._plant is not None
        return SafetyFilterTuning(
            self._data.true_ocp,
            self._plant,
            self._data.starts.parameters,
            TrainingSet.joined(self._data.paths),
            self._data.sizes,
        )

    def _states_to_filter(self, law: Law) -> list[int]:
        starts = np.hstack([self._data.draw(_STARTS_FOR_FILTER), self._data.hard_starts])
        return self._filter_tuning.helpful_states(self._data.ocp.loop.design.with_law(law), starts)

    def _is_lost_behind_filter(self, law: Law, starts: Array) -> Array:
        if self._filtered_states is None:
            self._filtered_states = self._states_to_filter(law)
        return self._filter_tuning.is_lost(self._data.ocp.loop.design.with_law(law), self._filtered_states, starts)


def _excess(costs: Array, paths: Sequence[OptimalPath | None]) -> Array:
    """The share by which each run costs more than its path: infinite if it is lost, and NaN if there is no path."""
    return costs / np.array([np.nan if path is None else path.cost for path in paths]) - 1


def _mean_of_finite(excess: Array) -> float:
    finite = excess[np.isfinite(excess)]
    return float(np.maximum(finite, 0).mean()) if len(finite) else 0.0
