"""`pqr`: check the arguments, solve, and wrap the result as a controller."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Number
from os import PathLike
from typing import Any, cast

import control
import numpy as np
from control import ControlArgument, ControlDimension

from .._algebra.arrays import Array, is_in_order
from .._algebra.terms import Terms
from .._controllers.controller import controller_for
from .._controllers.kinds import PolynomialController
from .._problem import arguments
from .._problem.angles import check_periodic
from .._problem.casadi_system import casadi_system, warn_if_called
from .._problem.cost import Cost
from .._problem.equations import seen_equations
from .._problem.expansion import model_for_design
from .._problem.integrators import Integrators
from .._problem.plant_choice import limits_of_plant, own_plant
from .._problem.polynomial_system import PolynomialSystem, dynamics_of, snapshot, true_state_labels
from .._problem.problem import ControlProblem, traits_of
from .._problem.refusals import Trait, refuse
from .._problem.weights import quadratic_weights, sparse_weights, weight_on_rate
from .._runtime.notices import silenced
from .._solvers import memory
from .._solvers.pipeline import SPARSE, SolverOptions
from .._solvers.riccati import AUTOMATIC, METHODS
from .._tracing.casadi_call import is_casadi_function
from .finite_horizon import design_for_horizon
from .routes import takes_sparse_solver
from .selection import check_equilibrium_of_kept, check_independence, chosen_angles, chosen_signals
from .solving import solve

_USAGE = "call pqr(sys, Q, R[, N]) or pqr(A, B, Q, R[, N]), and give the degree as degree="
_SMALLEST_GAMMA = 1e-150

# The arguments that some plants or other arguments rule out, and the trait that each gives the problem.
_ARGUMENTS = {
    "pqr(sample_time=)": Trait.HELD,
    "state_indices=": Trait.LEAVES_OUT_STATES,
    "rate_weight=": Trait.WEIGHS_RATE,
    "gamma=": Trait.GAME,
    "discount=": Trait.DISCOUNTED,
}


def pqr(
    *args: Any,
    degree: int = 3,
    nonlinear: Mapping[int, Any] | Sequence[Any] | None = None,
    extra_cost: Iterable[Any] | None = None,
    integral_action: Any = None,
    control_indices: Any = None,
    state_indices: Any = None,
    angles: Any = None,
    sample_time: float | None = None,
    rate_weight: Any = None,
    horizon: float | None = None,
    Qf: Any = None,
    gamma: float | None = None,
    discount: float | None = None,
    reduce: Any = None,
    method: str | None = None,
    max_memory: float | None = None,
    name: str | None = None,
    params: Mapping[str, Any] | None = None,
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
        ``NonlinearIOSystem`` with an equilibrium at the origin, which is expanded by `from_nlsys`. It may also be a
        ``casadi.Function`` that gives ẋ, as for `from_casadi`. A model that was truncated below `degree` is expanded
        further. Q and R are symmetric, or scalars that multiply the identity. ``[Q N; Nᵀ R]`` is positive semidefinite.
        R is definite, though in discrete time it is enough that R + BᵀSB is.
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
    control_indices : list, slice or int, optional
        The inputs to design with, by index or label. R, N, `extra_cost` and the controller's outputs are for
        these, in this order. The others stay at their operating values. As in python-control, a bare
        integer k means the first k, or if negative the last −k.
    state_indices : list, slice or int, optional
        The states to keep, by index or label, or as a count. They must not depend on the others. Q, N, `extra_cost`,
        `integral_action` and `reduce` are for these, in this order. The controller still takes the whole state.
        A state that is left out may keep moving, as a car's distance does.
    angles : list, optional
        The states that are angles in radians, by index or label. The plant must repeat after 2π in each. Their errors
        are then taken the short way round: in the law, the cost, outcomes, observers, set-points and C.
    sample_time : float, optional
        For a continuous plant: design the law that is optimal for the same cost when u is held for this long.
        It is the controller's ``dt``, and analyses run it on the continuous plant.
    rate_weight : float or array_like, optional
        A positive definite W. The cost gains ``u̇ᵀWu̇``, and R may then be zero. The inputs become the controller's last
        states, and `K` and the law give their rate. On a discrete plant the increment of u takes the place of u̇, and
        under a hold the increment over `sample_time`.
    horizon : float, optional
        Minimise the cost from t = 0 to this time only. The plant may then change with time, and need not be
        stabilizable. The result is a `TimeVaryingController`, which reads t. Afterwards the law for an infinite
        horizon takes over, if the plant has one; otherwise the last law stays, if it is a stabilizing feedback.
    Qf : float or array_like, optional
        With `horizon`: the cost gains ``xᵀ Qf x`` at its end. The default is 0.
    gamma : float, optional
        For H∞ state feedback. The inputs w that `control_indices` leaves out are disturbances, and the cost gains
        ``−gamma²·wᵀw``. The controller's ``worst_disturbance`` maximises it. A gamma that is too small is
        refused, with the least that the linearised problem allows.
    discount : float, optional
        A rate ρ: the cost at the time t is weighted by exp(−ρt), in the design and in the analyses. In discrete time
        t = k·dt, so a factor β for each step is ρ = −ln(β)/dt. An optimum that is not stable is refused.
    reduce : int or array_like, optional
        Compute the terms above the linear one in this many coordinates, or in the span of the columns
        of this n × r matrix. The linear gain stays at full order. A sparse plant of more than 2,000 states then
        goes to the sparse solver, which forms no n × n array and takes a sparse Q.
    method : {"slycot", "scipy", "sparse"}, optional
        The Riccati solver. The default is slycot, with SciPy behind it if its answer fails the checks; or the
        sparse solver for a large, sparse plant. By default, the doubling algorithm is tried first where it is faster.
    max_memory : float, optional
        The bytes that the design may use. The default is the memory available.
    name : str, optional
        The controller's system name.
    params : dict, optional
        Parameter values that override the plant's own, or those of its expansion. The controller remembers them.
    **named_args
        Any of ``sys``, ``A``, ``B``, ``Q``, ``R`` and ``N``, by name.

    Returns
    -------
    PolynomialController
        A system from x to u. It also unpacks as ``ctrl, value, poles``. For a model from `from_mujoco`, its output is
        limited to the actuators' range.

    Raises
    ------
    ValueError
        If a weight is indefinite, the plant is not stabilizable, or the cost misses a marginal mode. Also
        if a state that is kept depends on one that is not.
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
    if method not in (None, *METHODS, SPARSE):
        raise ControlArgument(f"method must be one of {(*METHODS, SPARSE)}, not {method!r}")
    given = _bind(args, named_args)
    if horizon is None and Qf is not None:
        raise ControlArgument("Qf is the weight at the end of a finite horizon, so it needs horizon=")
    with nullcontext() if horizon is None else silenced("sys depends on time"):  # A horizon allows for that.
        model = snapshot(_model(given, nonlinear, degree, params))
    controls = chosen_signals(control_indices, model.input_labels, "control_indices")
    kept = chosen_signals(state_indices, model.state_labels, "state_indices")
    check_equilibrium_of_kept(model, kept)
    sample_time = None if sample_time is None else arguments.positive_number(sample_time, "sample_time")
    gamma, discount = _gamma(gamma, model, controls), _discount(discount)
    traits = traits_of(model, state_indices is not None, sample_time, gamma, discount, rate_weight is not None)
    for argument, trait in _ARGUMENTS.items():
        if trait in traits:
            refuse(argument, traits)

    # The remaining arguments are for the states kept, the integrators and the controls.
    controller_states = Integrators.from_argument(integral_action, model.state_labels, kept)
    size = len(kept) + controller_states.size
    extra = arguments.cost_terms(extra_cost, size, len(controls))
    reduce = _reduction(reduce, size)
    is_sparse = takes_sparse_solver(model, method, given["Q"], extra, degree, reduce is not None, traits)
    if horizon is not None:
        refuse(
            "horizon=",
            traits
            | {trait for trait, is_so in [(Trait.LOW_RANK, is_sparse), (Trait.REDUCED, reduce is not None)] if is_so},
        )
    options = SolverOptions(degree, reduce, SPARSE if is_sparse else method or AUTOMATIC, max_memory)

    # Memory comes before the weights, since a scalar Q becomes a dense matrix that may itself not fit.
    players = controls if gamma is None else np.arange(model.ninputs)
    _check_memory(model, controller_states, kept, players, extra, sample_time is not None, options)
    cost = _cost(given, extra, model, kept, controls, controller_states.size, is_sparse, rate_weight is not None)
    W = None if rate_weight is None else weight_on_rate(rate_weight, len(controls))

    angles = chosen_angles(angles, model, kept)
    problem = ControlProblem(model, controller_states, cost, controls, kept, sample_time, gamma, discount, W, angles)
    check_independence(problem if gamma is None else problem.as_game())
    design = solve(problem, options) if horizon is None else design_for_horizon(problem, options, horizon, Qf)
    # A model may hold no plant to check. Its analyses then ask for one, and check that.
    if len(angles) and model.plant is not None:
        scales = design.linear.state_scales[: problem.n]
        check_periodic(own_plant(model), problem.periods, scales, bool(model.dt), true_state_labels(model))
    if (limits := limits_of_plant(problem)) is not None:
        design = design.limited(limits, antiwindup=controller_states.size > 0)
    return cast(PolynomialController, controller_for(design, name=name))


def _check_memory(
    model: PolynomialSystem,
    controller_states: Integrators,
    kept: Array,
    inputs: Array,
    extra: Terms,
    is_sampled: bool,
    options: SolverOptions,
) -> None:
    """Refuse a design that is already known not to fit. The solver checks again before each of its stages."""
    n, max_memory = len(kept) + controller_states.size, options.max_memory
    if options.method == SPARSE:
        memory.sparse_solver(n, options.directions(1)).check(max_memory)
        return
    # With constraints, only their elimination tells how large the higher terms are.
    degree = 1 if dynamics_of(model).has_constraints else options.degree
    terms = seen_equations(model, controller_states, kept, inputs).terms
    if is_sampled:
        memory.zero_order_hold(terms, extra, degree, controller_states.size).check(max_memory)
    memory.dense_solver(terms, extra, bool(model.dt), degree, options.directions(n)).check(max_memory)


def _cost(
    given: dict[str, Any],
    extra: Terms,
    model: PolynomialSystem,
    kept: Array,
    controls: Array,
    q: int,
    is_sparse: bool,
    weighs_rate: bool,
) -> Cost:
    """The cost on all the plant's states and the q integrators, from the weights on those that are kept."""
    n, weights, shape = model.nstates, (given["Q"], given["R"], given.get("N")), (len(kept) + q, len(controls))
    try:
        if is_sparse:
            Q, R, N = sparse_weights(*weights, *shape)
        else:
            Q, R, N = quadratic_weights(*weights, *shape, q, allows_singular_R=bool(model.dt) or weighs_rate)
    except ControlDimension as error:
        raise ControlDimension(f"{error}{_selection_hint(model, kept, controls)}") from None
    cost = Cost(Q, R, N, extra)
    if is_in_order(kept, n):
        return cost
    return cost.among_states(np.concatenate([kept, n + np.arange(q)]), n + q)


def _gamma(gamma: Any, model: PolynomialSystem, controls: Array) -> float | None:
    if gamma is None:
        return None
    if len(controls) == model.ninputs:
        raise ValueError(
            "gamma needs a disturbance: name the controls with control_indices, and the other inputs are then the "
            "disturbances"
        )
    gamma = arguments.positive_number(gamma, "gamma")
    if not _SMALLEST_GAMMA < gamma < 1 / _SMALLEST_GAMMA:
        raise ValueError(f"gamma={gamma:g} has no square in double precision. Scale the disturbance or the cost.")
    return gamma


def _discount(discount: Any) -> float:
    if discount is None or (isinstance(discount, Number) and discount == 0):
        return 0.0
    return arguments.positive_number(discount, "discount")


def _selection_hint(model: PolynomialSystem, kept: Array, controls: Array) -> str:
    hint = ""
    if len(kept) < model.nstates:
        hint += f". Only the {len(kept)} of state_indices count as the plant's states"
    if len(controls) < model.ninputs:
        hint += f". Only the {len(controls)} of control_indices count as inputs"
    return hint


def _bind(args: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    first = args[0] if args else named.get("sys")
    has_system = "sys" in named or isinstance(first, control.InputOutputSystem) or is_casadi_function(first)
    if isinstance(first, str | PathLike) or type(first).__name__ in ("MjModel", "MjSpec"):
        raise ControlArgument(
            f"sys must be a python-control system, not a {type(first).__name__}. For a MuJoCo model, or an MJCF or "
            "URDF file, pass from_mujoco(model, degree=…)"
        )
    if args and not has_system and callable(args[0]):
        raise ControlArgument(
            f"sys must be a python-control system, not a {type(args[0]).__name__}. Wrap it with control.nlsys"
        )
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


def _model(given: dict[str, Any], nonlinear: Any, degree: int, params: Any) -> PolynomialSystem:
    if "sys" in given and nonlinear is not None:
        raise ControlArgument("nonlinear= goes with A and B; a system carries its own terms")
    system = given["sys"] if "sys" in given else PolynomialSystem(given["A"], given["B"], nonlinear)
    if is_casadi_function(system):
        system, params = casadi_system(system, params), None
        warn_if_called(system, np.zeros(system.nstates), np.zeros(system.ninputs))
    return model_for_design(system, degree, params)


def _reduction(reduce: Any, size: int) -> int | Array | None:
    """A number of directions, a basis, or None for all."""
    if reduce is None:
        return None
    if isinstance(reduce, Number):
        reduce = directions = arguments.positive_integer(reduce, "reduce")
    else:
        reduce = arguments.dense_matrix(reduce, "reduce", size, None, "with a direction of the state in each column")
        directions = reduce.shape[1]
    if directions > size:
        raise ControlDimension(f"reduce asks for {directions} directions, but there are only {size} states")
    return reduce
