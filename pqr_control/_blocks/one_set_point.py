"""A design that follows set-points, as an ordinary design about the equilibrium of one of them."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from .._algebra.arrays import Array
from .._algebra.terms import Terms
from .._estimation.filters import filter_of
from .._expansion.jet import Jet
from .._expansion.on_jets import terms_on_jets
from .._expression import graph
from .._expression.affine import is_affine
from .._expression.function import Function
from .._laws.guarded import GuardedLaw
from .._laws.law import Law
from .._laws.refined import RefinedLaw
from .._laws.series import SeriesLaw
from .._laws.set_point_guard import guard_at
from .._problem.integrators import OutputIntegrators
from .._problem.plant_choice import own_plant
from .._problem.polynomial_system import (
    PolynomialSystem,
    dynamics_of,
    source_of,
    system_from_terms,
    true_state_labels,
    with_source,
)
from .._problem.problem import ControlProblem
from .._problem.source import Source
from .._problem.states import ControllerStates
from .._problem.surface import invariants_about
from .._solvers import elimination
from .._solvers.pipeline import plain_form
from .._solvers.solution import LQRSolution
from .._solvers.standard_form import DescriptorForm, StandardForm
from .._tracking.tracking import Reference, Tracking
from .._tracking.turns import Turns
from .block import Block, Feedback
from .design import Design
from .feedforward import Feedforward
from .input_state import InputState
from .output_feedback import OutputFeedback
from .reference_generator import ReferenceGenerator


def design_at(design: Design, set_point: Array, deviation: Array) -> Design:
    """`set_point` is r − r₀, and `deviation` that of its equilibrium [x; u]. The feedback is the tracker's."""
    tracking = design.law.tracking
    assert tracking is not None
    bounds = design.problem.bounds
    if bounds is not None:  # They stay where they are in the plant's coordinates.
        bounds = bounds - np.pad(deviation[: design.problem.n], (0, design.problem.size - design.problem.n))
    integrators = _integrators_at(design, tracking, set_point, deviation)
    # The series know only the short way round from the operating point.
    turns = Turns.of(tracking, design.problem)
    count = turns.whole(set_point)
    set_point, deviation = set_point - turns.of_set_point @ count, deviation - turns.of_point @ count
    model = _model_about(design, tracking, set_point, deviation, turns.of_point @ count)
    problem = replace(design.problem, model=model, controller_states=integrators, bounds=bounds)
    sizes = tracking.sizes[: problem.size]
    law, value = tracking.at(tracking.law, set_point), tracking.at(tracking.value, set_point)
    linear = _linear_solution(problem, -law.pop(1) / sizes, design)

    to_z = np.diag(
        np.isin(np.arange(problem.size), problem.augmented_states) / sizes
    )  # No term holds a state that is left out.
    higher_value = {degree: part for degree, part in value.items() if degree > 2}
    reference = Reference(*map(graph.constant, [set_point, deviation[: problem.n], deviation[problem.n :]]))

    def law_here(of_tracker: Law) -> Law:
        if isinstance(of_tracker, RefinedLaw):
            return of_tracker.at_set_point(law_here(of_tracker.inner), set_point, linear.K)
        if isinstance(of_tracker, GuardedLaw):
            return guard_at(of_tracker, tracking, reference, law_here(of_tracker.inner), problem, linear)
        return SeriesLaw(linear.feedback_series(law, to_z))

    block: Block = Feedback(law_here(design.law), problem, linear)
    for wrapper in design.without(ReferenceGenerator).wrappers:
        frozen = (
            wrapper if tracking.schedule is None else wrapper.frozen((tracking.r0 + set_point)[tracking.ntracked :])
        )
        block = frozen.at_set_point(block)

    # The limits stay where they are in the plant's coordinates, which are those of a tracker's output.
    return replace(
        replace(design, block=block).wrapped(Feedforward, problem.origin.is_shifted),
        value=linear.value_series(higher_value, to_z),
        variables=(*problem.model.output_labels, *design.variables[problem.n :]),
    )


def settled_states(tracker: Design, regulator: Design) -> Array:
    """A tracker's states at the equilibrium of `regulator`, which is from `design_at`."""
    states, owners = np.zeros(tracker.block.nstates), np.array(tracker.block.owners, str)
    if tracker.find(InputState):
        states[owners == InputState.kind] = regulator.problem.operating_input - tracker.problem.operating_input
    ours, theirs = tracker.find(OutputFeedback), regulator.find(OutputFeedback)
    if ours is not None and theirs is not None:
        states[owners == OutputFeedback.kind] = ours.filter.states_at(filter_of(theirs.observer, ours.sample_time))
    return states


def _integrators_at(design: Design, tracking: Tracking, set_point: Array, deviation: Array) -> ControllerStates:
    integrators = tracking.integrators(design.problem)
    if not isinstance(integrators, OutputIntegrators):
        return integrators
    xeq, r = integrators.xeq + deviation[: design.problem.n], integrators.r + set_point[: len(integrators.r)]
    moved = replace(integrators, xeq=xeq, r=r)
    sensors = Function.of(design.block.express_sensors, design.problem.n)
    return moved.linearised() if is_affine(tracking.outputs.function) and is_affine(sensors) else moved


def _model_about(
    design: Design, tracking: Tracking, set_point: Array, deviation: Array, turns: Array
) -> PolynomialSystem:
    """The expansion about a deviation [x; u]. Its operating point is whole `turns` further on."""
    problem, model, n = design.problem, design.problem.model, design.problem.n
    origin, states = problem.origin, true_state_labels(model)
    degree = max(design.degree, *dynamics_of(model).terms.groups)
    names = states + [origin.inputs[j] for j in problem.controls]
    _, terms = tracking.plant_at(set_point).expand(problem.operating_point + deviation, degree, states, names)

    variables = np.append(np.arange(n), n + problem.controls)
    whole = np.zeros(n + model.ninputs)
    whole[variables] = deviation
    groups = [group._replace(indices=variables[group.indices]) for group in terms.groups.values()]
    if problem.m < model.ninputs:
        groups += _terms_of_other_inputs(model, whole, variables, degree).groups.values()
    labels = {"states": states, "inputs": origin.inputs, "outputs": origin.outputs}
    point = origin.xeq + whole[:n] + turns[:n], origin.ueq + whole[n:]
    surface = dynamics_of(model).invariants
    if surface is not None and tracking.invariants is not None:
        surface = invariants_about(surface, tracking.invariants, point[0], states)
    moved = system_from_terms(Terms(groups, n, len(whole)), None, model.dt, labels, point, surface)
    source = source_of(model) or Source.of(own_plant(model), None)
    if tracking.schedule is not None:
        source = source.with_params(tracking.schedule.as_params((tracking.r0 + set_point)[tracking.ntracked :]))
    return with_source(moved, source)


def _terms_of_other_inputs(model: PolynomialSystem, deviation: Array, known: Array, degree: int) -> Terms:
    """The tracker's copy of the plant lacks the inputs that it does not set, so their terms come from the model."""
    dynamics = dynamics_of(model)
    jets = [Jet.variable(degree, j, float(value)) for j, value in enumerate(deviation)]
    rates = terms_on_jets(dynamics.terms, jets)
    if dynamics.mass is not None:
        rates = dynamics.mass.inverse @ rates
    listed = [(row, c, key) for row, jet in enumerate(rates) if isinstance(jet, Jet) for key, c in jet.terms.items()]
    others = (term for term in listed if not set(term[2]) <= set(known.tolist()))
    return Terms.from_list(others, model.nstates, len(deviation))


def _linear_solution(problem: ControlProblem, K: Array, tracker: Design) -> LQRSolution:
    """The poles under this gain, and its cost. The gain is a series in the set-point, and so only near LQR's."""
    form, free, to_state, to_free = _in_free_states(problem, tracker.problem)
    at_origin, data = tracker.linear, plain_form(form, 1)
    sizes = at_origin.state_scales[free]
    balanced, gain = data.linear.scaled(sizes, np.ones(problem.m)), K @ to_state * sizes
    closed, cross = balanced.A - balanced.B @ gain, balanced.N @ gain
    weight = balanced.Q + gain.T @ balanced.R @ gain - cross - cross.T
    if data.discrete:
        cost = scipy.linalg.solve_discrete_lyapunov(closed.T, weight)
    else:
        cost = scipy.linalg.solve_continuous_lyapunov(closed.T, -weight)
    S = to_free.T @ (cost / sizes / sizes[:, None]) @ to_free
    linear = replace(at_origin, K=K, S=(S + S.T) / 2, E=np.sort_complex(np.linalg.eigvals(closed)))
    # The guard weighs each state by decay / scale², which must stay what it is in the tracker.
    slowing = GuardedLaw.decay(problem, linear) / GuardedLaw.decay(problem, at_origin)
    return replace(linear, state_scales=at_origin.state_scales * np.sqrt(slowing))


def _in_free_states(problem: ControlProblem, of_tracker: ControlProblem) -> tuple[StandardForm, Array, Array, Array]:
    """The problem with no constraints, the places of its states, and the matrices from those to all and back."""
    form, identity = problem.standard_form(), np.eye(problem.size)
    surface, at_origin = dynamics_of(problem.model).invariants, dynamics_of(of_tracker.model).invariants
    if surface is None or at_origin is None:
        return form, problem.augmented_states, identity[:, problem.augmented_states], identity[problem.augmented_states]
    assert isinstance(form, DescriptorForm)
    states, coordinates = elimination.free_states(form.pencil)
    free = np.append(states, np.arange(form.n, problem.size))
    to_state = scipy.linalg.block_diag(coordinates.to_x, np.eye(problem.size - form.n))
    # Other states may be free here. S must be in those of the tracker, which the value's higher terms are in.
    theirs = np.setdiff1d(np.arange(problem.size), at_origin.dependent)
    scales = np.append(surface.sizes, np.ones(problem.size - problem.n))
    inverse = np.linalg.pinv(to_state[theirs] * scales[free] / scales[theirs, None])
    to_free = (inverse * scales[free, None] / scales[theirs]) @ identity[theirs]
    return elimination.eliminate(form, states, coordinates, 1), free, to_state, to_free
