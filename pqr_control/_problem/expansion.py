"""A polynomial model of any python-control system."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import control
import numpy as np
from control import ControlArgument

from .._algebra.arrays import Array
from .._algebra.terms import Terms, linear_group
from .._tracing import taylor
from .._tracing.standins import tolerant_copy
from . import arguments
from .plant import PolynomialSystem


def from_nlsys(
    sys: Any, xeq: Any, ueq: Any = None, *, degree: int, params: Mapping[str, Any] | None = None, **names: Any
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
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``. The default labels are those of `sys`.

    Returns
    -------
    PolynomialSystem
        The model, in deviations from the equilibrium. Unless that is zero, its labels start with ``delta_``.

    Raises
    ------
    ValueError
        If the point is not an equilibrium, or the system has a kink there.

    Examples
    --------
    >>> import control, math
    >>> plant = control.nlsys(lambda t, x, u, params: [math.sin(x[0]) + u[0]], states=1, inputs=1)
    >>> from_nlsys(plant, 0, degree=3).kron(3)
    array([[-0.16666667]])
    """
    degree = arguments.as_degree(degree)
    if not isinstance(sys, control.NonlinearIOSystem):
        raise ControlArgument(f"sys must be a system in state-space form, not a {type(sys).__name__}; see control.ss")
    n, m = sys.nstates, sys.ninputs
    if not n or not m:
        raise ControlArgument(f"sys has {n} states and {m} inputs; it needs both, declared with states= and inputs=")
    xeq, ueq = operating_point(xeq, ueq, n, m)
    point, mass = np.concatenate([xeq, ueq]), None
    labels = {"states": sys.state_labels, "inputs": sys.input_labels}
    if _outputs_state(sys, point, params):
        labels["outputs"] = sys.output_labels

    if isinstance(sys, control.StateSpace):
        A, B = arguments.real_array(sys.A, "A"), arguments.real_array(sys.B, "B")
        terms, rate = Terms([linear_group(A), linear_group(B, n)], n, n + m), A @ xeq + B @ ueq
    elif isinstance(sys, PolynomialSystem) and not point.any():
        terms, rate, mass = sys._terms.of_degree(1, degree), np.zeros(n), sys._mass and sys._mass.matrix
    else:

        def update(w: Array, t: float = 0) -> Array:
            return sys.dynamics(t, w[:n].copy(), w[n:].copy(), params)

        rate = arguments.real_vector(update(point), "the update function's value at the operating point", n)
        versions = (_jet_version(sys, params, adapt) for adapt in (lambda function: function, tolerant_copy))
        terms = taylor.expand(update, versions, point, degree, sys.state_labels, sys.state_labels + sys.input_labels)
        nearby = point + 1e-3 * np.cos(np.arange(n + m)) * np.where(point != 0, point, 1)
        if _depends_on_time(update, nearby):
            warnings.warn("sys depends on time; it is expanded at t = 0", stacklevel=2)
    check_equilibrium(rate, terms, point, bool(sys.dt), sys.state_labels)
    if isinstance(sys, PolynomialSystem) and (origin := sys._shift):  # It is in deviations already.
        model = PolynomialSystem._from_terms(terms, mass, sys.dt, labels | names)
        model._shift = origin._replace(xeq=origin.xeq + xeq, ueq=origin.ueq + ueq)
        return model
    return PolynomialSystem._from_terms(terms, mass, sys.dt, labels | names, (xeq, ueq))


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
    n, slopes = len(rate), terms.linear_part()
    drift = rate - discrete * point[:n]
    slopes[:, :n] -= discrete * np.eye(n)
    allowed = rest_tolerance(slopes, point) + 1e-14 * discrete * np.abs(point[:n])
    for row in np.flatnonzero(np.abs(drift) > np.where(allowed > 0, allowed, 1e-12)).tolist():
        raise ValueError(
            f"the point is not an equilibrium: {labels[row]} changes by {drift[row]:.4g} per "
            f"{'step' if discrete else 'unit of time'} there. Find one with control.find_operating_point, "
            "and expand about it with from_nlsys(sys, xeq, ueq, degree=…)."
        )


def _depends_on_time(update: Callable[[Array, float], Array], point: Array) -> bool:
    try:
        now = np.array(update(point, 0))
        return not all(np.allclose(now, update(point, t), rtol=1e-9, atol=0, equal_nan=True) for t in (0.37, 61.3))
    except taylor.DOMAIN_ERRORS:  # A table of times that ends early, say.
        return True


def _outputs_state(sys: Any, point: Array, params: Any) -> bool:
    n = sys.nstates
    if isinstance(sys, control.StateSpace):
        return np.array_equal(sys.C, np.eye(n)) and not sys.D.any()
    if sys.noutputs != n or sys.outfcn is None:
        return sys.noutputs == n
    nearby = point + 1e-3 * np.random.default_rng(0).random((2, len(point)))
    return all(np.array_equal(sys.output(0, w[:n].copy(), w[n:].copy(), params), w[:n]) for w in nearby)


def _jet_version(sys: Any, params: Any, adapt: Callable[[Any], Any]) -> taylor.Function:
    return lambda w: _evaluate(sys, w[: sys.nstates], w[sys.nstates :], dict(params or {}), adapt, False)


def _evaluate(sys: Any, x: Array, u: Array, params: dict[str, Any], adapt: Callable[[Any], Any], output: bool) -> Array:
    """A system's update or output on arrays of jets, which python-control's own code would refuse."""
    if isinstance(sys, control.StateSpace):
        return sys.C @ x + sys.D @ u if output else sys.A @ x + sys.B @ u
    if output and sys.outfcn is None:
        return x
    if isinstance(sys, PolynomialSystem):
        return _polynomial_on_jets(sys, np.concatenate([x, u]))
    params = sys.params | params
    if not isinstance(sys, control.InterconnectedSystem):
        return np.ravel(adapt(sys.outfcn if output else sys.updfcn)(0, copy(x), copy(u), adapt(params)))

    def each(inputs: Array, output: bool) -> Array:
        states = np.split(x, np.cumsum([part.nstates for part in sys.syslist]))
        signals = np.split(inputs, np.cumsum([part.ninputs for part in sys.syslist]))
        parts = (part for part in zip(sys.syslist, states, signals) if output or part[0].nstates)
        return np.concatenate([_evaluate(*part, params, adapt, output) for part in parts])

    # With no algebraic loop, a signal has passed through every subsystem after this many rounds.
    inputs = sys.input_map @ u
    for _ in sys.syslist:
        inputs = sys.connect_map @ each(inputs, True) + sys.input_map @ u
    return sys.output_map @ np.concatenate([each(inputs, True), inputs]) if output else each(inputs, False)


def _polynomial_on_jets(sys: PolynomialSystem, w: Array) -> Array:
    force = np.zeros(sys.nstates, object)
    for row, coefficient, variables in sys._terms.to_list():
        force[row] += coefficient * np.prod(w[variables])
    return force if sys._mass is None else sys._mass.inverse @ force
