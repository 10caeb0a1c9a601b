"""For model predictive control: a terminal cost, and our functions in CasADi."""

from typing import Any

import control
from numpy.typing import ArrayLike

from .._algebra.polynomial import Polynomial, as_points, unlabelled
from .._controllers.controller import Controller, design_of
from .._controllers.terminal import express_terminal_cost
from .._expression import graph
from .._expression.function import Function
from .._expression.graph import Expression
from .._runtime.optional import require


class _TerminalCost:
    """What `terminal_cost` returns."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: ArrayLike, u: Any = None) -> Any:
        """At a point (n,), or a batch (n, k). It does not depend on u."""
        values = self.function(as_points(x, self.function.sizes[0], control.ControlDimension))[0]
        return values if values.ndim else float(values)


def terminal_cost(ctrl: Controller) -> Any:
    """The cost to go, as a terminal cost for ``control.optimal``.

    Near the operating point it is the value series. Unlike that series it is positive everywhere, and rises along
    every ray from the point, so that an optimiser cannot exploit it.

    Parameters
    ----------
    ctrl : Controller
        The design. The cost takes the state in the same coordinates as `ctrl` does, with any integrators last.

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
    design = design_of(ctrl)
    design.as_designed().require_state_feedback("terminal_cost")
    design.require_ordinary("terminal_cost")

    def formula(x: Expression) -> Expression:
        return express_terminal_cost(design, x - design.problem.rest_state if design.is_absolute else x)

    return _TerminalCost(Function.of(formula, design.problem.size))


def to_casadi(obj: Any) -> Any:
    """Write a controller, a polynomial or a terminal cost as a CasADi function of the state.

    It needs CasADi, the extra ``refine``.

    Parameters
    ----------
    obj : Controller, Polynomial or terminal cost
        A controller must have no states of its own. Its guard and limits come along.

    Returns
    -------
    casadi.Function
        From the column x to the column u, or to a scalar v. It takes numbers, SX and MX.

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
    design_of(obj).require_state_feedback("to_casadi")
    if design_of(obj).core.may_fail:
        raise ValueError(f"to_casadi cannot write {design_of(obj).core.kind}, which solves an equation at each call")
    if obj.nstates:
        noun = design_of(obj).problem.own_states.noun
        raise ValueError(f"to_casadi takes a static controller, and this one has {noun} (from integral_action)")
    return casadi_function("law", design_of(obj).command, ["x"], "u")
