"""A polynomial model of any python-control system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import control
import numpy as np
from control import ControlArgument

from .._algebra.arrays import Array
from .._algebra.terms import Terms, linear_group
from .._expansion import taylor
from .._expression import graph
from .._expression.function import Function
from .._runtime import notices
from .._tracing.state_snapshot import StateSnapshot
from .._tracing.user_code import VectorFunction
from . import arguments
from .equilibrium import check_equilibrium, operating_point
from .invariants import Invariants, check_conserved
from .parameters import as_params, with_checked_params
from .plant import Plant
from .plant_choice import own_plant, plant_of
from .polynomial_system import (
    PolynomialSystem,
    dynamics_of,
    names_of,
    origin_of,
    source_of,
    system_about,
    system_from_terms,
    with_source,
)
from .refusals import Trait, refuse
from .simulator import Simulator
from .source import Source
from .system_update import SystemUpdate


def from_nlsys(
    sys: Any,
    xeq: Any,
    ueq: Any = None,
    *,
    degree: int,
    params: Mapping[str, Any] | None = None,
    kinks: str = "refuse",
    invariants: Callable[[Array], Any] | None = None,
    **names: Any,
) -> PolynomialSystem:
    """Expand a python-control system in a Taylor series about an equilibrium: ``control.linearize`` to any degree.

    The coefficients are exact where the update function can be traced as a formula, and are fitted to
    samples where it cannot. Either way the result is checked against the function's own values.

    Parameters
    ----------
    sys : NonlinearIOSystem
        Any system with states and inputs, in either timebase, interconnected or not.
    xeq : array_like or OperatingPoint
        The state at the equilibrium, or the result of ``control.find_operating_point``.
    ueq : array_like, optional
        The input at the equilibrium. The default is the operating point's, or zero.
    degree : int
        The highest degree kept. A design of a higher degree expands `sys` further.
    params : dict, optional
        Parameter values that override the system's own. The model and its designs remember them.
    kinks : {"refuse", "average"}, optional
        What to do if the system has no Jacobian at the point, as with Coulomb friction at rest. "average" takes
        the mean of the expansions on the two sides, with a warning. A kink that leaves the Jacobian alone, as
        that of drag v|v| does, is always averaged.
    invariants : callable, optional
        A function c(x), with one value or several, that the system keeps at its value at `xeq`, as it does the
        norm of a unit quaternion. A design then leaves alone the directions in which the state cannot move.
        Its Q and its controller are still for the whole state.
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``. The default labels are those of `sys`.

    Returns
    -------
    PolynomialSystem
        The model, in deviations from the equilibrium. Unless that is zero, its labels start with ``delta_``.
        Its ``plant`` is `sys`, on which every design for the model is analysed.

    Raises
    ------
    ValueError
        If the point is not an equilibrium, or the system has a kink there that is not to be averaged. Also if
        it does not conserve the invariants. A state that nothing depends on, such as a car's distance, may keep
        moving; a design must then leave it out with ``state_indices``.

    See Also
    --------
    from_sympy : The same model, from expressions.

    Notes
    -----
    The update function is called at many other points, where it may fail. What it keeps between calls,
    such as a solver's last guess, is put back after each.

    Examples
    --------
    >>> import control, math
    >>> plant = control.nlsys(lambda t, x, u, params: [math.sin(x[0]) + u[0]], states=1, inputs=1)
    >>> from_nlsys(plant, 0, degree=3).kron(3)
    array([[-0.16666667]])
    """
    degree = arguments.as_degree(degree)
    rule = taylor.kink_rule(kinks)
    if not isinstance(sys, control.NonlinearIOSystem):
        raise ControlArgument(f"sys must be a system in state-space form, not a {type(sys).__name__}; see control.ss")
    n, m = sys.nstates, sys.ninputs
    if not n or not m:
        raise ControlArgument(f"sys has {n} states and {m} inputs; it needs both, declared with states= and inputs=")
    if invariants is not None and isinstance(sys, PolynomialSystem) and dynamics_of(sys).is_descriptor:
        refuse("invariants=", [Trait.ALGEBRAIC])
    xeq, ueq = operating_point(xeq, ueq, n, m)
    point, mass, surface = np.concatenate([xeq, ueq]), None, None
    labels = {"states": sys.state_labels, "inputs": sys.input_labels}
    plant = _plant_about(sys, xeq, ueq, params)

    if isinstance(sys, control.StateSpace):
        A, B = arguments.real_array(sys.A, "A"), arguments.real_array(sys.B, "B")
        rate, terms = A @ xeq + B @ ueq, Terms([linear_group(A), linear_group(B, n)], n, n + m)
    elif isinstance(sys, PolynomialSystem) and not point.any() and invariants is None:
        rate, terms = np.zeros(n), dynamics_of(sys).terms.of_degree(1, degree)
        if (own_mass := dynamics_of(sys).mass) is not None:
            mass = own_mass.matrix
        surface = dynamics_of(sys).invariants
    elif isinstance(sys, Simulator):
        rate, terms = sys.expand(xeq, ueq, degree, rule)
    else:
        rate, terms = _expand_update(sys, point, degree, params, rule)
    if _outputs_state(sys, point, params):
        labels["outputs"] = sys.output_labels
    drift = check_equilibrium(rate, terms, point, bool(sys.dt), sys.state_labels)
    if invariants is not None:
        surface = expand_invariants(invariants, xeq, degree, sys.state_labels)
        check_conserved(surface, terms, degree, bool(sys.dt))
    if isinstance(sys, PolynomialSystem) and (origin := origin_of(sys)).is_shifted:  # It is in deviations already.
        moved = origin._replace(xeq=origin.xeq + xeq, ueq=origin.ueq + ueq)
        model = system_about(moved, terms, mass, sys.dt, labels | names, surface)
    else:
        model = system_from_terms(terms, mass, sys.dt, labels | names, (xeq, ueq), surface)
    return with_source(model, _source(plant, degree, drift, kinks, invariants))


def model_for_design(system: Any, degree: int, params: Any) -> PolynomialSystem:
    """A model with the terms that a design of this degree needs, under these parameter values."""
    if not isinstance(system, PolynomialSystem):
        return from_nlsys(system, 0, degree=degree, params=params)
    source, params = source_of(system), as_params(params)
    if not params and (source is None or source.degree is None or degree <= source.degree):
        return system
    if source is None or not source.is_recorded:
        raise ControlArgument("params needs a plant that has parameters; a polynomial model has none")
    surface = dynamics_of(system).invariants
    has_lost_invariants = surface is not None and not surface.is_exact and source.invariants is None
    if source.plant is None or has_lost_invariants:
        raise ValueError(
            f"the model is {source.name} truncated at degree {source.degree}, and holds no formula to expand again. "
            f"Expand that plant to degree {degree}{', with these params' if params else ''}."
        )
    plant = with_checked_params(own_plant(system), params)
    options: dict[str, Any] = {"params": plant.params, "kinks": source.kinks, "invariants": source.invariants}
    expanded = from_nlsys(plant.system, plant.xeq, plant.ueq, degree=max(degree, source.degree or 1), **options)
    return _under_names_of(system, expanded, source, params)


def _under_names_of(
    model: PolynomialSystem, expanded: PolynomialSystem, earlier: Source, params: Any
) -> PolynomialSystem:
    """A new expansion of a model's plant, with the model's labels and operating point."""
    dynamics, source = dynamics_of(expanded), source_of(expanded)
    assert source is not None
    chosen = {**earlier.params, **params}  # The system's own values were passed too, but the user did not choose them.
    defaults = {name: value for name, value in source.defaults.items() if name in chosen}
    mass, surface = dynamics.mass and dynamics.mass.matrix, dynamics.invariants or dynamics_of(model).invariants
    origin = origin_of(model)
    renamed = system_about(
        origin if origin.is_shifted else None, dynamics.terms, mass, model.dt, names_of(model), surface
    )
    return with_source(renamed, replace(source, params=chosen, defaults={**defaults, **earlier.defaults}))


def _plant_about(sys: Any, xeq: Array, ueq: Array, params: Any) -> Plant:
    if isinstance(sys, PolynomialSystem):  # Its coordinates may be deviations already.
        return plant_of(sys, sys.xeq + xeq, sys.ueq + ueq)
    plant = plant_of(sys, xeq, ueq)
    return plant if isinstance(sys, control.StateSpace) else with_checked_params(plant, as_params(params))


def _source(plant: Plant, degree: int, drift: Array | None, kinks: str, invariants: Any) -> Source | None:
    cut = _degree_of_cut(plant, degree)
    earlier = source_of(plant.system) if isinstance(plant.system, PolynomialSystem) else None
    if earlier is None or not earlier.is_recorded or plant.xeq.any() or plant.ueq.any():
        return Source.of(plant, cut, drift=drift, kinks=kinks, invariants=invariants)
    # A model of a model, about the same point, still stands for the first plant.
    cuts = [each for each in (earlier.degree, cut) if each is not None]
    if invariants is not None:  # They read that model's states, which are deviations from the first plant's.
        xeq = plant.system.xeq
        earlier = replace(earlier, invariants=lambda x: invariants(x - xeq))
    return replace(earlier, degree=min(cuts, default=None))


def _degree_of_cut(plant: Plant, degree: int) -> int | None:
    """`degree`, or None if the plant is a polynomial of no higher one."""
    is_whole = plant.polynomial is not None and max(plant.polynomial.terms.groups, default=1) <= degree
    return None if is_whole else degree


def _expand_update(
    sys: Any, point: Array, degree: int, params: Mapping[str, Any] | None, rule: taylor.KinkRule
) -> tuple[Array, Terms]:
    """The update function's value at the point, and its terms."""
    n = sys.nstates

    def update(w: Array, t: float = 0) -> Array:
        return sys.dynamics(t, w[:n].copy(), w[n:].copy(), params)

    traces: list[Function] = []

    def trace(w: Array) -> Function:
        traces.append(SystemUpdate(sys, params).trace((np.zeros(1), w[:n], w[n:]), explores=False))
        return Function.of(lambda z: traces[-1].express(graph.constant(0), z[:n], z[n:]), len(w))

    # This call comes before the record, so that whatever the plant sets up on its first call is kept.
    arguments.real_vector(update(point), "the update function's value at the operating point", n)
    with StateSnapshot(sys, params) as snapshot:
        variables = sys.state_labels + sys.input_labels
        rate, terms = taylor.expand(update, trace, point, degree, sys.state_labels, variables, snapshot, rule)
        # A trace shows a pulse or a late step, which samples at a few times would miss.
        if any(each.depends_on(0) for each in traces) or _depends_on_time(update, point, snapshot):
            notices.warn("sys depends on time; it is expanded at t = 0")
    return rate, terms


def _depends_on_time(update: Callable[[Array, float], Array], point: Array, snapshot: StateSnapshot) -> bool:
    def rate(w: Array, t: float) -> Array:
        with snapshot, taylor.quietly():
            return np.array(update(w, t))

    # Time may multiply a term that vanishes at the point itself, so step off it, but not out of the domain.
    offset = np.cos(np.arange(len(point))) * np.where(point != 0, point, 1)
    for nearby in (point + size * offset for size in (1e-3, 1e-7, 1e-11, 0)):
        try:
            now = rate(nearby, 0)
        except Exception:
            continue
        if np.isfinite(now).all():
            break
    later_times = np.exp(-1), 61.3  # No round frequency has whole cycles in the first.
    try:
        return not all(np.allclose(now, rate(nearby, t), rtol=1e-9, atol=0) for t in later_times)
    except taylor.DOMAIN_ERRORS:  # A table of times that ends early, say.
        return True


def expand_invariants(given: Any, xeq: Array, degree: int, labels: Sequence[str]) -> Invariants:
    """The argument `invariants` of `from_nlsys`."""
    if not callable(given):
        raise ControlArgument(f"invariants must be a function c(x) of the state, not a {type(given).__name__}")
    at_equilibrium = arguments.real_array(given(xeq.copy()), "invariants(xeq)").ravel()
    if not len(at_equilibrium):
        raise ValueError("invariants(xeq) has no entries; return a number, or a list of them")

    def offset(x: Array) -> Array:
        return np.ravel(given(xeq + x)) - at_equilibrium

    rows = [f"invariant {i}" for i in range(len(at_equilibrium))]
    # The mean of two surfaces is not kept by the plant, so no kink is averaged.
    code, rule = VectorFunction(given, len(rows)), taylor.KinkRule(np.inf)
    _, terms = taylor.expand_code(code, xeq, max(degree, 2), rows, labels, rule)
    return Invariants(terms, _agree(terms, offset, np.maximum(np.abs(xeq), 1)), offset)


def _agree(terms: Terms, function: Callable[[Array], Array], sizes: Array) -> bool:
    """Whether the series is the function itself, even far out."""
    points = np.random.default_rng(0).standard_normal((4, len(sizes))) * sizes
    try:
        with taylor.quietly():
            return all(np.allclose(terms(x), function(x), rtol=1e-11, atol=0) for x in points)
    except taylor.DOMAIN_ERRORS:
        return False


def _outputs_state(sys: Any, point: Array, params: Any) -> bool:
    n = sys.nstates
    if isinstance(sys, control.StateSpace):
        return np.array_equal(sys.C, np.eye(n)) and not sys.D.any()
    if sys.noutputs != n or sys.outfcn is None:
        return sys.noutputs == n
    nearby = point + 1e-3 * np.random.default_rng(0).random((2, len(point)))
    try:
        with StateSnapshot(sys, params), taylor.quietly():
            return all(np.array_equal(sys.output(0, w[:n].copy(), w[n:].copy(), params), w[:n]) for w in nearby)
    except taylor.DOMAIN_ERRORS:  # The state itself has no domain to leave.
        return False
