"""For model predictive control: a terminal cost, and our functions in CasADi."""

from typing import Any

import control
from numpy.typing import ArrayLike

from .._algebra.polynomial import Polynomial, as_points, unlabelled
from .._blocks.exported import ExportedFunctions, set_points_of
from .._controllers.controller import Controller, design_of
from .._controllers.regulator import regulator_of
from .._controllers.terminal import express_terminal_cost
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._problem.refusals import refuse
from .._runtime.optional import require
from .hold_check import checked_sample_time, require_stable_under_zoh


class _TerminalCost:
    """The result of `terminal_cost`."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: ArrayLike, u: Any = None) -> Any:
        """At a point (n,), or a batch (n, k). It does not depend on u."""
        values = self.function(as_points(x, self.function.sizes[0], control.ControlDimension))[0]
        return values if values.ndim else float(values)


def terminal_cost(
    ctrl: Controller,
    *,
    r: ArrayLike | None = None,
) -> Any:
    """The cost to go, as a terminal cost for ``control.optimal``.

    Near the operating point it is ``ctrl.value``. Unlike that series it is positive everywhere, and rises along
    every ray from the point, so that an optimiser cannot exploit it.

    Parameters
    ----------
    ctrl : Controller
        The design. The cost takes the state in the same coordinates as `ctrl` does, with its own states last.
    r : float or array_like, optional
        The set-point, if `ctrl` is a tracker. The result is that of ``ctrl.at(r)``.

    Returns
    -------
    callable
        A function of (x, u), which ignores u.

    See Also
    --------
    to_casadi : The same function for CasADi.
    Controller.value : The series itself.

    Notes
    -----
    Far out it is a multiple of xᵀSx along each ray. It knows nothing of limits. Where S is singular, a thousandth of
    each state's own cost is added, to make it definite.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> ctrl = pqr([[0]], [[1]], 1, 1, nonlinear={3: [[-1]]}, degree=3)
    >>> [round(v, 4) for v in (ctrl.value([0.1]), terminal_cost(ctrl)([0.1], 0))]
    [0.01, 0.01]
    >>> ctrl.value([3]) < 0 < terminal_cost(ctrl)([3], 0)
    True
    """
    ctrl = regulator_of(ctrl, r, "terminal_cost")
    design = design_of(ctrl)
    refuse("terminal_cost", design.traits)

    def formula(x: Expression) -> Expression:
        error = x - design.problem.operating_state if design.is_absolute else x
        return express_terminal_cost(design, design.problem.express_wrapped(error))

    return _TerminalCost(Function.of(formula, design.problem.size))


def to_casadi(obj: Any, *, sample_time: float | None = None) -> Any:
    """Write a controller, a polynomial or a terminal cost as a CasADi function.

    It needs CasADi, from the extra ``casadi`` or ``refine``.

    Parameters
    ----------
    obj : Controller, Polynomial or terminal cost
        A controller comes with all that is around its law, such as limits, an observer or a set-point. If it
        changes with time, t follows its inputs.
    sample_time : float, optional
        For a continuous controller: write it as it runs at this interval, as `to_c` does.

    Returns
    -------
    casadi.Function
        From the column x to the column u, or to a scalar v. It takes numbers, SX and MX. As in a call of the
        controller, x holds its inputs and then its states z. If there are states, a second result, ``z_update``, is ż,
        or the next z if it is discrete or sampled. In place of a set-point that it refuses, a tracker aims at the
        nearest that it can follow, or at its operating point if r is not finite.

    See Also
    --------
    terminal_cost : A value function that is safe to minimise.
    to_c, to_sympy : Other forms.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> to_casadi(pqr([[0]], [[1]], 1, 1, nonlinear={3: [[1]]}))(2)
    DM(-10)
    """
    require("casadi", "refine")
    from .._expression.in_casadi import casadi_function

    if sample_time is not None and not isinstance(obj, Controller):
        raise ValueError("sample_time is for a controller, and obj is a polynomial or a terminal cost. Leave it out.")
    if isinstance(obj, _TerminalCost):
        return casadi_function("terminal_cost", obj.function, ["x"], "v")
    if isinstance(obj, Polynomial):
        series, _, is_scalar = unlabelled(obj)
        function = Function.of(lambda x: graph.call(series, x), series.nvariables)
        return casadi_function("polynomial", function, ["x"], "v" if is_scalar else "u")
    if not isinstance(obj, Controller):
        raise control.ControlArgument(
            f"obj must be a controller, a Polynomial or a terminal cost, not a {type(obj).__name__}"
        )
    design = design_of(obj)
    design.require_traced("to_casadi")
    sample_time = checked_sample_time(sample_time, design)
    require_stable_under_zoh(design, obj.state_labels, sample_time, 0.0)
    block = design.sampled(None if design.problem.is_discrete else sample_time).block
    step, set_points = ExportedFunctions(block).step, set_points_of(block)

    ninputs = block.nmeasured + block.nreferences

    def formula(x: Expression) -> Expression:
        result = step.express(x[ninputs:], set_points.given_alone(x[:ninputs]))
        return graph.concatenate([result[obj.nstates :], result[: obj.nstates]])

    results = {"u": obj.noutputs} | ({"z_update": obj.nstates} if obj.nstates else {})
    return casadi_function("law", Function.of(formula, ninputs + obj.nstates), ["x"], results)
