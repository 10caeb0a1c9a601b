"""A polynomial model of any python-control system."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import control
import numpy as np
from control import ControlArgument

from .._algebra.arrays import Array
from .._algebra.terms import Terms, linear_group
from .._runtime import notices
from .._tracing import taylor
from .._tracing.kept_state import KeptState
from . import arguments, tracing
from .invariants import check_conserved, expand_invariants
from .plant import PolynomialSystem, dynamics_of, origin_of, system_about, system_from_terms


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
    """Expand a python-control system about an equilibrium: ``control.linearize``, continued.

    The coefficients are exact where truncated Taylor series can pass through the update function, and
    are fitted to samples where they cannot. Either way they are checked against plain calls.

    Parameters
    ----------
    sys : NonlinearIOSystem
        Any system with states and inputs, in either timebase, interconnected or not.
    xeq : array_like or OperatingPoint
        The state at the equilibrium, or the result of ``control.find_operating_point``.
    ueq : array_like, optional
        The input at the equilibrium. The default is the operating point's, or zero.
    degree : int
        The highest degree kept. A design of degree d needs an expansion of degree d.
    params : dict, optional
        Parameter values that override the system's own. Pass them again wherever you pass ``plant=sys``.
    kinks : {"refuse", "average"}, optional
        What to do if the system has a kink at the point, as drag v|v| and Coulomb friction have at rest.
        "average" takes the mean of the expansions on its two sides, with a warning.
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

    Raises
    ------
    ValueError
        If the point is not an equilibrium, or the system has a kink there that is not to be averaged. Also if
        it does not conserve the invariants.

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
    if not isinstance(kinks, str) or kinks not in ("refuse", "average"):
        raise ValueError(f'kinks must be "refuse" or "average", not {kinks!r}')
    if not isinstance(sys, control.NonlinearIOSystem):
        raise ControlArgument(f"sys must be a system in state-space form, not a {type(sys).__name__}; see control.ss")
    n, m = sys.nstates, sys.ninputs
    if not n or not m:
        raise ControlArgument(f"sys has {n} states and {m} inputs; it needs both, declared with states= and inputs=")
    xeq, ueq = operating_point(xeq, ueq, n, m)
    point, mass, surface = np.concatenate([xeq, ueq]), None, None
    labels = {"states": sys.state_labels, "inputs": sys.input_labels}

    if isinstance(sys, control.StateSpace):
        A, B = arguments.real_array(sys.A, "A"), arguments.real_array(sys.B, "B")
        rate, terms = A @ xeq + B @ ueq, Terms([linear_group(A), linear_group(B, n)], n, n + m)
    elif isinstance(sys, PolynomialSystem) and not point.any() and invariants is None:
        rate, terms = np.zeros(n), dynamics_of(sys).terms.of_degree(1, degree)
        if (own_mass := dynamics_of(sys).mass) is not None:
            mass = own_mass.matrix
        surface = dynamics_of(sys).invariants
    else:
        arguments.warn_of_mistyped_params(params, sys.params)
        rate, terms = _expand_update(sys, point, degree, params, kinks)
    if _outputs_state(sys, point, params):
        labels["outputs"] = sys.output_labels
    check_equilibrium(rate, terms, point, bool(sys.dt), sys.state_labels)
    if invariants is not None:
        surface = expand_invariants(invariants, xeq, degree, sys.state_labels)
        check_conserved(surface, terms, degree, bool(sys.dt))
    if isinstance(sys, PolynomialSystem) and (origin := origin_of(sys)).is_shifted:  # It is in deviations already.
        moved = origin._replace(xeq=origin.xeq + xeq, ueq=origin.ueq + ueq)
        return system_about(moved, terms, mass, sys.dt, labels | names, surface)
    return system_from_terms(terms, mass, sys.dt, labels | names, (xeq, ueq), surface)


def _expand_update(
    sys: Any, point: Array, degree: int, params: Mapping[str, Any] | None, kinks: str
) -> tuple[Array, Terms]:
    """The update function's value at the point, and its terms."""
    n = sys.nstates

    def update(w: Array, t: float = 0) -> Array:
        return sys.dynamics(t, w[:n].copy(), w[n:].copy(), params)

    # This call comes before the record, so that whatever the plant sets up on its first call is kept.
    arguments.real_vector(update(point), "the update function's value at the operating point", n)
    with tracing.kept_state(sys, params) as kept:
        versions, variables = tracing.traceable_updates(sys, params), sys.state_labels + sys.input_labels
        rate, terms = taylor.expand(update, versions, point, degree, sys.state_labels, variables, kept, kinks)
        if _depends_on_time(update, point, kept):
            notices.warn("sys depends on time; it is expanded at t = 0")
    return rate, terms


def operating_point(xeq: Any, ueq: Any, n: int, m: int) -> tuple[Array, Array]:
    is_pair = isinstance(xeq, tuple) and len(xeq) == 2 and ueq is None and np.ndim(xeq[0]) > 0
    if isinstance(xeq, control.OperatingPoint) or is_pair:
        xeq, ueq = xeq[0], xeq[1] if ueq is None else ueq
    if xeq is None:
        raise ControlArgument("xeq is None, as find_operating_point returns when it fails; give it a better guess")
    return arguments.real_vector(xeq, "xeq", n), arguments.real_vector(0 if ueq is None else ueq, "ueq", m)


def rest_tolerance(slopes: Array, point: Array) -> Array:
    """The drift that an error in the point's last digits explains, as a root finder leaves."""
    return np.abs(slopes) @ (1e-6 * np.abs(point) + 1e-8)


def check_equilibrium(rate: Array, terms: Terms, point: Array, discrete: bool, labels: Sequence[str]) -> None:
    """Refuse a point at which the update function, whose value there is `rate`, does not rest."""
    n, slopes = len(rate), terms.linear_part()
    drift, rounding = rate, np.zeros(n)
    if discrete:
        drift, rounding = rate - point[:n], 1e-14 * np.abs(point[:n])
        slopes[:, :n] -= np.eye(n)
    allowed = rest_tolerance(slopes, point) + rounding
    is_drifting = np.abs(drift) > np.where(allowed > 0, allowed, 1e-12)
    if is_drifting.any():
        row = int(is_drifting.argmax())
        raise ValueError(
            f"the point is not an equilibrium: {labels[row]} changes by {drift[row]:.4g} per "
            f"{'step' if discrete else 'unit of time'} there. Find one with control.find_operating_point, "
            "and expand about it with from_nlsys(sys, xeq, ueq, degree=…)."
        )


def _depends_on_time(update: Callable[[Array, float], Array], point: Array, kept: KeptState) -> bool:
    def rate(w: Array, t: float) -> Array:
        with kept, taylor.quietly():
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


def _outputs_state(sys: Any, point: Array, params: Any) -> bool:
    n = sys.nstates
    if isinstance(sys, control.StateSpace):
        return np.array_equal(sys.C, np.eye(n)) and not sys.D.any()
    if sys.noutputs != n or sys.outfcn is None:
        return sys.noutputs == n
    nearby = point + 1e-3 * np.random.default_rng(0).random((2, len(point)))
    try:
        with tracing.kept_state(sys, params), taylor.quietly():
            return all(np.array_equal(sys.output(0, w[:n].copy(), w[n:].copy(), params), w[:n]) for w in nearby)
    except taylor.DOMAIN_ERRORS:  # The state itself has no domain to leave.
        return False
