"""A design made again for frozen values of some parameters, about the equilibrium that goes with them."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array, power_of_two
from .._algebra.bisection import bisect
from .._blocks.design import Design
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.expansion import from_nlsys
from .._problem.formula import Formula
from .._problem.plant import Plant
from .._problem.polynomial_system import source_of, true_state_labels
from .._problem.scales import signal_scales
from .._runtime import progress
from .._runtime.notices import silenced
from .._solvers.pipeline import SolverOptions
from .._tracking.schedule import Schedule
from .._tracking.scheduled import ScheduledTracking
from .._tracking.set_point import SetPointSolver
from .._tracking.stabilised_plant import traced_invariants
from .._tracking.stability import LoopTest
from .._tracking.tracking import Tracking
from . import embedded
from .solving import solve

# In units of the signals' scales, a singular value this small beside the largest is none.
_NEGLIGIBLE = 1e-9
# The share of the largest cost that each signal gets in the choice among equilibria, so that none is free.
_LEAST_WEIGHT = 1e-6
_BISECTIONS = 24


class FrozenDesigns:
    """Designs at any values of the parameters, which are the variables of `plant`.

    `outputs` are held constant, unless the design is a tracker's.
    """

    def __init__(
        self, design: Design, plant: Plant, schedule: Schedule, outputs: Formula | None, tracker: Tracking | None
    ) -> None:
        self._design, self._plant, self._schedule = design, plant, schedule
        problem, n = design.problem, design.problem.n
        with silenced():  # The parameter that has no trace has been named.
            formula = embedded.plant_formula(design, plant)
        self._names_outputs = outputs is not None
        self._outputs = outputs or Formula(Function.of(lambda x: x[problem.design_states], n))
        self._is_tracker = tracker is not None
        fields = (
            vars(tracker)
            if tracker is not None
            else _trim_conditions(design, formula.with_last(schedule.nominal), self._outputs)
        )
        r0, sizes = fields["r0"], np.append(fields["sizes"], power_of_two(np.ptp(schedule.range, axis=0) / 2))
        names = "outputs", "allocation", "integrands", "invariants", "with_feedthrough"
        # A solution with empty series, which is enough to find equilibria.
        self.template = ScheduledTracking(
            **{name: fields[name] for name in names},
            plant=formula,
            r0=np.append(r0, schedule.nominal),
            steady_part=np.eye(len(r0) + len(schedule.names)),
            sizes=sizes,
            law={},
            value={},
            regulator_solution={},
            parameters=schedule,
            held=fields.get("held"),
        )
        solver = SetPointSolver(self.template, problem, design.linear, None, LoopTest(None, lambda point: None))
        self._solved = Function.of(
            lambda steady: graph.concatenate(solver.express_equilibrium(steady)), len(sizes) - problem.size
        )

    def at(self, values: Array, degree: int) -> Design:
        """The plain design for these values. If there is none, the error says where that begins."""
        schedule = self._schedule
        if (deviation := self._equilibrium(values)) is None:
            _, edge = bisect(
                lambda each: np.array(self._equilibrium(each) is not None), schedule.nominal, values, _BISECTIONS
            )
            raise ValueError(
                f"the equilibrium ends at {schedule.describe(edge)}, where it folds back or runs off to infinity, or "
                "where an input loses its effect, so that the plant is not stabilizable. Make the range stop short of "
                "that, or keep other signals constant with outputs=."
            )
        if not self._is_tracker:
            self._check_outputs_held(deviation, values)
        try:
            return self._solve(values, deviation, degree)
        except ValueError as error:
            _, edge = bisect(
                lambda each: np.array(self.linear_at(each) is not None), schedule.nominal, values, _BISECTIONS
            )
            raise ValueError(
                f"there is no design at {schedule.describe(edge)}, so the range must stop short of that. "
                f"At {schedule.describe(values)}: {error}"
            ) from None

    def linear_at(self, values: Array) -> Design | None:
        """The design of degree 1, or None if there is none."""
        deviation = self._equilibrium(values)
        try:
            return None if deviation is None else self._solve(values, deviation, 1)
        except ValueError:
            return None

    def _equilibrium(self, values: Array) -> Array | None:
        """The deviation [x; u] from the design's operating point."""
        solved = self._solved(np.append(np.zeros(self.template.ntracked), values - self._schedule.nominal))
        return solved[1:] if solved[0] else None

    def _solve(self, values: Array, deviation: Array, degree: int) -> Design:
        problem, source = self._design.problem, source_of(self._design.problem.model)
        assert source is not None
        x, u = np.split(problem.operating_point + deviation, [problem.n])
        inputs, params = problem.origin.ueq.copy(), {**self._plant.params, **self._schedule.as_params(values)}
        inputs[problem.controls] = u
        with silenced(), progress.muted():  # The design has warned of what there is to say about the plant.
            options: dict[str, Any] = {"params": params, "kinks": source.kinks, "invariants": source.invariants}
            model = from_nlsys(
                self._plant.system, x, inputs, degree=self._design.degree if self._is_tracker else degree, **options
            )
            return solve(replace(problem, model=model), SolverOptions(degree))

    def _check_outputs_held(self, deviation: Array, values: Array) -> None:
        """Raise if a held output moves at this equilibrium, as it may if there are more of them than inputs."""
        problem, count = self._design.problem, self._outputs.nvariables
        point, scales = problem.operating_point[:count], signal_scales(problem, self._design.linear)
        rounding = np.abs(point) + scales[:count] * np.abs(deviation / scales).max()
        allowed = 1e-8 * np.abs(self._outputs.jacobian(point)) @ rounding
        misses = np.abs(self._outputs(point + deviation[:count]) - self._outputs(point)) - allowed
        if (misses <= 0).all():
            return
        row, place = int((misses / (allowed + np.finfo(float).tiny)).argmax()), self._schedule.describe(values)
        if self._names_outputs:
            raise ValueError(f"at {place} the inputs cannot hold all of outputs where they are: entry {row} moves")
        raise ValueError(
            f"at {place} no input holds all of the states where they are: "
            f"{true_state_labels(problem.model)[problem.design_states[row]]} moves. Name those that are to be held "
            f"with outputs=; there may be {problem.m}."
        )


def _trim_conditions(design: Design, plant: Formula, outputs: Formula) -> dict[str, Any]:
    """The fields of a `Tracking` whose equations have one solution, which holds `outputs` constant if it can.

    The equilibria form a family with a direction for each input. Along those directions that move the outputs, as many
    combinations of the outputs are held. Along the others, the cheapest equilibrium is taken.
    """
    problem, n, point = design.problem, design.problem.n, design.problem.operating_point
    scales = signal_scales(problem, design.linear)
    invariants = traced_invariants(problem, scales, "schedule")
    unknowns = np.append(problem.design_states, n + np.arange(problem.m))

    def scaled_jacobian(formula: Formula) -> Array:
        jacobian = formula.jacobian(point[: formula.nvariables])
        return (np.pad(jacobian, [(0, 0), (0, len(point) - formula.nvariables)]) * scales)[:, unknowns]

    drift = scaled_jacobian(plant) - bool(problem.model.dt) * np.diag(scales)[:n, unknowns]
    rows = np.vstack([drift[problem.design_states], *([scaled_jacobian(invariants)] if invariants else [])])
    directions = scipy.linalg.svd(rows / _lengths(rows))[2][-problem.m :].T
    jacobian = scaled_jacobian(outputs)
    left, strengths, right = scipy.linalg.svd(jacobian / _lengths(jacobian) @ directions)
    count = int((strengths > _NEGLIGIBLE).sum())
    if not count:
        raise ValueError(
            "outputs are the same at every equilibrium, so they do not single one out. Name other signals in outputs=."
        )
    combinations = left[:, :count].T / _lengths(jacobian).T

    def combined(variable: Expression) -> Expression:
        return combinations @ outputs.express(variable)

    weight = (scipy.linalg.block_diag(problem.cost.Q[:n, :n], problem.cost.R) * scales * scales[:, None])[
        np.ix_(unknowns, unknowns)
    ]
    weight += _LEAST_WEIGHT * weight.max() * np.eye(len(weight))
    allocation = (directions @ right[count:].T).T @ weight @ np.diag(1 / scales)[unknowns]
    held = Formula.built_on([outputs], combined, scales[: outputs.nvariables])
    of_state = held.with_last(problem.operating_input) if held.nvariables > n else held
    fields = {"outputs": of_state, "with_feedthrough": None if of_state is held else held, "invariants": invariants}
    sizes, values = power_of_two(design.linear.state_scales), held(point[: held.nvariables])
    return fields | {"allocation": allocation, "integrands": None, "r0": np.zeros(0), "sizes": sizes, "held": values}


def _lengths(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1)
