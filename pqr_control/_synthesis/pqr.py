"""`pqr`: check the arguments, solve, and wrap the result as a controller."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any, cast

import control
from control import ControlArgument, ControlDimension

from .._algebra.arrays import Array
from .._controllers.controller import PolynomialController, controller_for
from .._laws.design import Design
from .._laws.series import SeriesLaw
from .._problem import arguments
from .._problem.cost import Cost
from .._problem.expansion import from_nlsys
from .._problem.integrators import Integrators
from .._problem.linear import LinearSolution
from .._problem.plant import PolynomialSystem, snapshot
from .._problem.problem import ControlProblem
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
    For a discrete-time plant the cost is a sum.

    The result is the Taylor series of the optimal feedback at the origin, by Al'brekht's method. **The law
    is local:** far from the origin a higher degree can cost more than LQR, or diverge. Check it with `basin`.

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

    See Also
    --------
    from_nlsys : A polynomial model of any system, about an operating point.
    compare_degrees, basin : Which degree to use, and how far out.
    guard, limit : Fall back on LQR far out, and clip the output.

    Notes
    -----
    The value function v and the feedback k satisfy the Hamilton–Jacobi–Bellman equation ``∇v·f + ℓ = 0``
    degree by degree. The lowest degree is the Riccati equation, and each later one is a linear, N-way
    Lyapunov equation in the closed loop ``A − BK`` [1]_. Work grows as C(n + degree, degree + 1).

    References
    ----------
    .. [1] J. Borggaard and L. Zietsman, "On Approximating Polynomial-Quadratic Regulator Problems".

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
    model = snapshot(_model(given, nonlinear, degree))
    own_states = Integrators.from_argument(integral_action, model.nstates)
    size, m, is_discrete = model.nstates + own_states.size, model.ninputs, bool(model.dt)
    extra = arguments.cost_terms(extra_cost, size, m)
    reduce = _reduction(reduce, size)

    # Before the weights, since a scalar Q becomes a dense matrix that may itself not fit.
    directions = _count_directions(reduce, size)
    regulator.check_memory(size, m, own_states.added_to(model), extra, is_discrete, degree, directions, max_memory)
    Q, R, N = quadratic_weights(given["Q"], given["R"], given.get("N"), size, m, own_states.size, discrete=is_discrete)

    problem = ControlProblem.of_whole_plant(model, own_states, Cost(Q, R, N, extra))
    design = _solve(problem, degree, reduce, method or METHODS[0])
    return cast(PolynomialController, controller_for(design, name=name))


def _solve(problem: ControlProblem, degree: int, reduce: int | Array | None, method: str) -> Design:
    model, cost = problem.model, problem.cost
    taken = model.output_labels + model.state_labels + model.input_labels
    labels = model.output_labels + problem.own_states.labels(taken)
    A, B = problem.linear_part()
    data = ProblemData(
        A, B, problem.inverse_mass(), problem.terms, cost.Q, cost.R, cost.N, cost.extra, problem.is_discrete, labels
    )
    solution = regulator.solve(data, degree, reduce, method)
    linear = LinearSolution(*solution.linear, solution.amplitudes, float(model.dt or 0))
    law = SeriesLaw(linear.feedback_series(solution.law, solution.to_z))
    return Design(problem, linear, law, linear.value_series(solution.value, solution.to_z), degree, tuple(labels))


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


def _reduction(reduce: Any, size: int) -> int | Array | None:
    """A number of directions, a basis, or None for all."""
    if reduce is None:
        return None
    if isinstance(reduce, Number):
        reduce = arguments.positive_integer(reduce, "reduce")
    else:
        reduce = arguments.dense_matrix(reduce, "reduce", size, None, "with a direction of the state in each column")
    if (directions := _count_directions(reduce, size)) > size:
        raise ControlDimension(f"reduce asks for {directions} directions, but there are only {size} states")
    return reduce


def _count_directions(reduce: int | Array | None, size: int) -> int:
    if reduce is None:
        return size
    return reduce if isinstance(reduce, int) else reduce.shape[1]
