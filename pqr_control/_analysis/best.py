"""The choice of a degree and of the guard, by simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._algebra.arrays import Array
from .._blocks.design import Design
from .._controllers.controller import Controller, derived
from .._laws.guarded import USUAL_MAX_GAIN
from .._laws.series import SeriesLaw
from .._runtime import progress
from .._simulation.outcomes import CONVERGED
from .._simulation.run_parameters import RunParameters
from .._simulation.runs import run_many
from .._simulation.simulation import Simulation

# Costs nearer than this are the same to the integrator, and the simpler law wins.
_TIE = 1e-6


class Candidate(NamedTuple):
    """One law, and how it fared from each start."""

    design: Design
    outcomes: Array
    costs: Array


@dataclass
class ModelSelection:
    """The laws that were compared, and what it takes to run the others. `simulation` is any one of theirs."""

    ctrl: Controller
    entries: Sequence[Candidate]
    simulation: Simulation | None
    starts: Array
    parameters: RunParameters | None
    _winner: Design | None = None

    def winner(self) -> Controller:
        self._settle()
        if self._winner is None:
            raise ValueError("no degree converged from any start, so none is best; allow more time, or start nearer")
        return derived(self.ctrl, self._winner)

    def __getstate__(self) -> dict[str, Any]:
        """The plant or the disturbance may not pickle, so the selection is made first."""
        self._settle()
        return vars(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ModelSelection":
        return self  # Its result never changes, and a copy should not cost a simulation.

    def _settle(self) -> None:
        if self.simulation is not None:
            self._winner = _best_of([*self.entries, *self._counterparts()])
            self.simulation = None

    def _counterparts(self) -> list[Candidate]:
        """Each series with a guard if it had none, and without if it had one."""
        assert self.simulation is not None
        designs = []
        for design, _, _ in self.entries:
            if isinstance(design.core, SeriesLaw) and design.core.series.mapped:
                is_guarded = design.is_guarded
                designs.append(design.unguarded() if is_guarded else design.guarded(USUAL_MAX_GAIN))
        if not designs:
            return []
        simulations = [self.simulation.with_design(design) for design in designs]
        with progress.bar("best"):
            results = run_many(simulations, [self.starts] * len(designs), None, parameters=self.parameters)
        return [Candidate(design, each.outcomes, each.costs) for design, each in zip(designs, results)]


def _best_of(entries: list[Candidate]) -> Design | None:
    """The law with the most starts converged, and then the least cost from those. None if no run converged."""
    entries = sorted(entries, key=lambda entry: (entry.design.degree, entry.design.is_guarded))
    converged = np.array([entry.outcomes == CONVERGED for entry in entries])
    if not converged.any():
        return None
    counts = converged.sum(axis=1)
    tied = np.flatnonzero(counts == counts.max())
    costs = np.array([entries[place].costs for place in tied])[:, converged[tied].all(axis=0)]
    costs = costs[:, (costs > 0).all(axis=0)]
    # Each start counts alike, whatever it costs.
    excess = (costs / costs.min(axis=0)).sum(axis=1) / max(costs.shape[1], 1)
    return entries[tied[np.argmax(excess <= excess.min() + _TIE)]].design
