"""`pqr`: check the arguments, solve, and wrap the result as a controller."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import control
import numpy as np
from control import ControlArgument, ControlDimension

from .._algebra.arrays import Array
from .._controllers.controller import PolynomialController
from .._problem import arguments
from .._problem.design import Design, inverse_mass, polynomials, with_integrators, without_mass
from .._problem.expansion import from_nlsys
from .._problem.plant import PolynomialSystem
from .._problem.weights import quadratic_weights
from .._solvers import regulator
from .._solvers.problem import ProblemData
from .._solvers.riccati import METHODS

_USAGE = "call pqr(sys, Q, R[, N]) or pqr(A, B, Q, R[, N]), and give the degree as degree="


def pqr(
    *args: Any,
    degree: int = 3,
    nonlinear: Mapping[int, Any] | Sequence[Any] | None = None,
    extra_cost: Iterable[Any] | None = None,
    integral_action: Any = None,
    reduce: Any = None,
    method: str | None = None,
    max_memory: float | None = None,
    name: str | None = None,
    **named_args: Any,
) -> PolynomialController:
    """Design the polynomial feedback that minimises ``∫ xᵀQx + uᵀRu + 2xᵀNu + extra_cost dt``.

    Call it as ``pqr(sys, Q, R[, N])`` or as ``pqr(A, B, Q, R[, N], nonlinear=…)``, like ``control.lqr``.
    The result is the Taylor series of the optimal feedback at the origin. For a discrete-time plant the
    cost is a sum.

    Parameters
    ----------
    *args
        ``sys, Q, R[, N]`` or ``A, B, Q, R[, N]``. `sys` is a `PolynomialSystem`, a ``StateSpace``, or any
        ``NonlinearIOSystem`` at rest at the origin, which is expanded by `from_nlsys`. Q and R are
        symmetric, or scalars that multiply the identity. R is positive definite, and ``[Q N; Nᵀ R]``
        semidefinite.
    degree : int, optional
        The degree of the feedback. The value function has one more, and degree 1 is LQR.
    nonlinear : dict or list, optional
        With A and B, the higher terms of a continuous-time plant, as for `PolynomialSystem`.
    extra_cost : iterable, optional
        Terms of the cost of degree three and up, as ``(coefficient, state_indices, input_indices)``.
        See `power_cost`.
    integral_action : array_like, optional
        A q × n matrix C. The controller then has states z that integrate (or sum) Cx. The weights,
        `extra_cost` and `reduce` act on [x; z].
    reduce : int or array_like, optional
        Compute the terms above the linear one in this many coordinates, or in the span of the columns
        of this n × r matrix. The linear gain stays at full order.
    method : {"slycot", "scipy"}, optional
        The Riccati solver. The default is slycot, with SciPy behind it if its answer fails the checks.
    max_memory : float, optional
        The bytes that the design may use. The default is the memory available.
    name : str, optional
        The controller's system name.
    **named_args
        Any of ``sys``, ``A``, ``B``, ``Q``, ``R`` and ``N``, by name.

    Returns
    -------
    PolynomialController
        A system from x to u. It also unpacks as ``ctrl, value, poles``.

    Raises
    ------
    ValueError
        If a weight is indefinite, the plant is not stabilizable, or the cost misses a marginal mode.
    MemoryError
        If the design would not fit. This is raised before any heavy work.

    Examples
    --------
    >>> ctrl, value, poles = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}, degree=3)
    >>> print(ctrl.law, value, sep="; ")
    u[0] = -x[0] - x[0]^3; v = x[0]^2 + 0.5 x[0]^4
    """
    degree = arguments.as_degree(degree)
    if method not in (None, *METHODS):
        raise ControlArgument(f"method must be one of {METHODS}, not {method!r}")
    given = _bind(args, named_args)
    model = _model(given, nonlinear, degree)
    integrators = np.zeros((0, model.nstates))
    if integral_action is not None:
        meaning = "with a row for each output to integrate and a column for each state"
        integrators = arguments.dense_matrix(integral_action, "integral_action", None, model.nstates, meaning)

    q, n, m = len(integrators), model.nstates + len(integrators), model.ninputs
    dynamics, cost = with_integrators(model, integrators), arguments.cost_terms(extra_cost, n, m)
    reduce, discrete = _reduction(reduce, n), bool(model.dt)
    r = n if reduce is None else reduce if isinstance(reduce, int) else reduce.shape[1]
    regulator.check_memory(n, m, dynamics, cost, discrete, degree, r, max_memory)

    Q, R, N = quadratic_weights(given["Q"], given["R"], given.get("N"), n, m, q)
    labels = model.output_labels + _integrator_labels(q, model.output_labels + model.state_labels + model.input_labels)
    A, B = without_mass(model, dynamics)
    problem = ProblemData(A, B, inverse_mass(model, n), dynamics, Q, R, N, cost, discrete, labels)
    (K, S, E), amplitudes, law, value, to_z = regulator.solve(problem, degree, reduce, method or METHODS[0])
    feedback, cost_to_go = polynomials(K, S, law, value, to_z, labels, model)
    design = Design(
        model=model._snapshot(),
        integrators=integrators,
        Q=Q,
        R=R,
        N=N,
        extra_cost=cost,
        degree=degree,
        K=K,
        S=S,
        E=E,
        amplitudes=amplitudes,
        law=feedback,
        value=cost_to_go,
    )
    return PolynomialController._create(design, name=name)


def _bind(args: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    has_system = "sys" in named or (bool(args) and isinstance(args[0], control.InputOutputSystem))
    names = ["sys", "Q", "R", "N"] if has_system else ["A", "B", "Q", "R", "N"]
    if len(args) > len(names):
        raise ControlArgument(f"too many positional arguments; {_USAGE}")
    if unexpected := set(named) - set(names[len(args) :]):
        hint = "; the timebase and mass matrix belong to a PolynomialSystem" if unexpected & {"dt", "mass"} else ""
        raise ControlArgument(f"unrecognized or repeated keywords {sorted(unexpected)}{hint}; {_USAGE}")
    given = dict(zip(names, args)) | named
    if missing := [name for name in names[:-1] if name not in given]:
        raise ControlArgument(f"not enough arguments, {' and '.join(missing)} missing; {_USAGE}")
    return given


def _model(given: dict[str, Any], nonlinear: Any, degree: int) -> PolynomialSystem:
    if "sys" not in given:
        return PolynomialSystem(given["A"], given["B"], nonlinear)
    if nonlinear is not None:
        raise ControlArgument("nonlinear= goes with A and B; a system carries its own terms")
    plant = given["sys"]
    return plant if isinstance(plant, PolynomialSystem) else from_nlsys(plant, 0, degree=degree)


def _reduction(reduce: Any, n: int) -> int | Array | None:
    if reduce is None:
        return None
    if isinstance(reduce, Number):
        reduce = r = arguments.positive_integer(reduce, "reduce")
    else:
        reduce = arguments.dense_matrix(reduce, "reduce", n, None, "with a direction of the state in each column")
        r = reduce.shape[1]
    if r > n:
        raise ControlDimension(f"reduce asks for {r} directions, but there are only {n} states")
    return reduce


def _integrator_labels(q: int, taken: list[str]) -> list[str]:
    prefix = "z"
    while any(f"{prefix}[{i}]" in taken for i in range(q)):
        prefix += "i"
    return [f"{prefix}[{i}]" for i in range(q)]
