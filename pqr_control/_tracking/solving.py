"""From a design and its outputs to the series with which a tracker follows set-points."""

from dataclasses import replace

import numpy as np

from .._algebra import forms, monomials
from .._algebra.arrays import Array, Series, power_of_two
from .._algebra.monomials import count
from .._algebra.terms import Terms
from .._problem.formula import Formula
from .._problem.integrators import Integrators, OutputIntegrators
from .._problem.outputs import depend_on
from .._problem.polynomial_system import dynamics_of
from .._problem.problem import ControlProblem
from .._problem.scales import signal_scales
from .._solvers import elimination, memory, pipeline
from .._solvers.solution import LQRSolution, SeriesSolution
from .._solvers.standard_form import DescriptorForm, StandardForm
from .exosystem import Exosystem, exosystem_about
from .integral_action import split_integrands
from .joint import DAMPING, in_errors, with_exosystem
from .regulator_equations import RegulatorEquations
from .set_point import drift_at_operating_point
from .stabilised_plant import traced_invariants
from .tracking import Tracking

# The share of its own cost that each signal gets in the choice among equilibria, so that none is free.
_LEAST_WEIGHT = 1e-6


def solve_tracking(
    problem: ControlProblem, linear: LQRSolution, degree: int, plant: Formula, outputs: Formula, S: Array | None
) -> Tracking:
    """The tracker's law, value and regulator solution.

    `outputs` is of x or of [x; u]. `S` is the exosystem, or None for constant set-points.
    """
    n, m, kept = problem.n, problem.m, problem.design_states
    sizes, variables = signal_scales(problem, linear), np.append(kept, n + np.arange(m))
    form, invariants = problem.standard_form(), traced_invariants(problem, sizes, "track")
    of_point = Formula.built_on([outputs], lambda point: outputs.express(point[: outputs.nvariables]), sizes)
    rows = [f"outputs[{i}]" for i in range(outputs.size)]
    names = [*problem.origin.outputs, *(problem.origin.inputs[j] for j in problem.controls)]
    y0, output_terms = of_point.expand(problem.operating_point, degree, rows, names)
    # An integrator reads the state alone, so none acts on an output with feedthrough.
    of_state, has_feedthrough = _without_feedthrough(outputs, problem, sizes)
    integrands = _integrands(problem, linear, output_terms.linear_part()[:, :n] * ~has_feedthrough[:, None])
    if integrands is not None:
        integrands[:, n:] *= ~has_feedthrough
    output_terms = output_terms.select(variables=variables)

    rate = linear.slowest_decay * (linear.period if form.discrete else 1)
    y_sizes = np.abs(output_terms.linear_part()) @ sizes[variables]
    S = np.eye(len(y0)) * form.discrete if S is None else S
    exosystem = exosystem_about(S, y0, np.where(y_sizes > 0, y_sizes, 1), form.discrete, rate)
    equations = _regulator_equations(problem, linear, form, output_terms, exosystem)
    if exosystem.steady_part.any():
        equations.check_steady()
    elif drift_at_operating_point(plant, problem).any():
        raise ValueError(
            "the design's operating point is not an equilibrium of plant, and this exosystem has no constant part for "
            "which to solve one. Pass the plant and params of the design, or give r a constant mean."
        )
    regulator_solution = equations.solve(degree)
    if integrands is not None:
        form = _with_integrated_outputs(
            form, output_terms.select(variables=np.arange(len(kept))).premultiply(integrands[:, n:])
        )
    solution, seen = _solve_jointly(form, regulator_solution, exosystem.S, DAMPING * rate, degree)

    # The results are kept in all of the plant's states, each divided by its size.
    state_sizes, q = power_of_two(linear.state_scales), len(exosystem.r0)
    law, value = _scaled_series(problem, linear, solution, problem.augmented_states[seen], state_sizes, degree)

    placed = np.eye(n + m)[:, variables]
    moves = not np.array_equal(exosystem.S, np.eye(q) * form.discrete)
    return Tracking(
        plant=plant,
        outputs=of_state,
        r0=exosystem.r0,
        steady_part=exosystem.steady_part if moves else np.eye(q),
        allocation=equations.allocation() @ placed.T,
        sizes=np.append(state_sizes, exosystem.sizes),
        law=law,
        value=value,
        regulator_solution={d: placed @ part for d, part in regulator_solution.items()} if moves else {},
        integrands=integrands,
        invariants=invariants,
        with_feedthrough=None if of_state is outputs else outputs,
    )


def _without_feedthrough(outputs: Formula, problem: ControlProblem, sizes: Array) -> tuple[Formula, Array]:
    """The outputs under the operating input, and for each whether it depends on the input."""
    n = problem.n
    if outputs.nvariables == n:
        return outputs, np.zeros(outputs.size, bool)
    of_state = outputs.with_last(problem.operating_input)
    return of_state, depend_on(outputs, problem.operating_point, sizes, n + np.arange(problem.m))


def _integrands(problem: ControlProblem, linear: LQRSolution, H: Array) -> Array | None:
    """[C₀ T] in ṡ = C₀·e + T·(h(x) − r), or None if no integrator acts on the outputs, whose Jacobian is H."""
    integrators = problem.controller_states
    if isinstance(integrators, OutputIntegrators):
        raise ValueError(
            "ctrl is from at(r), and its integrators act on the outputs that it tracked. Call track on the controller "
            "from pqr."
        )
    if not isinstance(integrators, Integrators) or not integrators.size:
        return None
    others, T = split_integrands(integrators.C, H, linear.state_scales[: problem.n])
    return np.hstack([others, T]) if T.any() else None


def _with_integrated_outputs(form: StandardForm, integrated: Terms) -> StandardForm:
    """The problem with the higher terms of T·h in the rows of its integrators, which are the last."""
    to_last_rows = np.eye(form.n)[:, form.n - integrated.nrows :]
    return replace(form, terms=form.terms + integrated.of_degree(2).premultiply(to_last_rows))


def _regulator_equations(
    problem: ControlProblem, linear: LQRSolution, form: StandardForm, outputs: Terms, exosystem: Exosystem
) -> RegulatorEquations:
    """The regulator equations of the plant alone, without the controller's states."""
    m, states = form.m, np.arange(len(problem.design_states))
    variables = np.append(states, form.n + np.arange(m))
    surface = dynamics_of(problem.model).invariants
    plant = (form.explicit_terms() if surface is None else form.terms).select(rows=states, variables=variables)
    has_rate = np.isin(states, [] if surface is None else surface.dependent, invert=True).astype(float)

    sizes = signal_scales(problem, linear)[np.append(problem.design_states, problem.n + np.arange(m))]
    weight = form.weight[np.ix_(variables, variables)]
    floor = _LEAST_WEIGHT * (np.diag(weight) * sizes**2).max() / sizes**2
    return RegulatorEquations(
        plant, outputs, exosystem.S, exosystem.sizes, sizes, weight + np.diag(floor), form.discrete, has_rate
    )


def _solve_jointly(
    form: StandardForm, regulator_solution: Series, S: Array, damping: float, degree: int
) -> tuple[SeriesSolution, Array]:
    """The solution in the entries of [e; s] that any constraints leave free, and ρ; and the places of those entries."""
    joint = with_exosystem(form, S, damping)
    # The solver checks too, but expanding the terms about the regulator solution can itself take long.
    memory.dense_solver(joint.terms, joint.extra_cost, joint.discrete, degree, joint.n).check(None)
    joint, seen = in_errors(joint, regulator_solution, degree), np.arange(form.n)
    if isinstance(joint, DescriptorForm):
        states, free = elimination.free_states(joint.pencil)
        memory.elimination(joint, degree, len(states), as_terms=True).check(None)
        joint, seen = elimination.eliminate(joint.truncated(degree), states, free, degree), states[: -len(S)]
    input_states = form.n + np.arange(form.m * (form.rate_weight is not None))
    return pipeline.solve(joint, pipeline.SolverOptions(degree)), np.append(seen, input_states)


def _scaled_series(
    problem: ControlProblem, linear: LQRSolution, joint: SeriesSolution, seen: Array, state_sizes: Array, degree: int
) -> tuple[Series, Series]:
    """The law and the value function, in [x; s] divided by `state_sizes` and in ρ. `joint` has the `seen` states."""
    m, q = problem.m, joint.to_z.shape[1] - len(seen)
    scaling = np.diag(np.append(state_sizes, np.ones(q)))
    to_z = joint.to_z @ scaling[np.append(seen, problem.size + np.arange(q))]
    law = {1: -np.pad(linear.K * state_sizes, [(0, 0), (0, q)])}
    law |= _restated(joint.law, range(2, degree + 1), m, to_z, problem.size, least_states=1)
    value = {2: forms.from_matrix(np.pad(linear.projected_S(np.diag(state_sizes)), (0, q)))[None]}
    value |= _restated(joint.value, range(3, degree + 2), 1, to_z, problem.size, least_states=2)
    return law, value


def _restated(series: Series, degrees: range, rows: int, to_z: Array, nstates: int, least_states: int) -> Series:
    """Parts in z, as parts in the columns of `to_z`. A term with too few states among its factors is only rounding."""
    nvariables, restated = to_z.shape[1], {}
    for degree in degrees:
        restated[degree] = np.zeros((rows, count(nvariables, degree)))
        if degree in series:
            is_real = (monomials.variables(nvariables, degree) < nstates).sum(axis=0) >= least_states
            restated[degree] = forms.substitute(series[degree], to_z, degree) * is_real
    return restated
