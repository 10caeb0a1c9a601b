"""A model from a CasADi function."""

from collections.abc import Callable, Mapping
from typing import Any

from .._algebra.arrays import Array
from .._problem.casadi_system import casadi_system, warn_if_called
from .._problem.expansion import from_nlsys
from .._problem.polynomial_system import PolynomialSystem


def from_casadi(
    f: Any,
    xeq: Any,
    ueq: Any = None,
    *,
    degree: int,
    params: Mapping[str, Any] | None = None,
    dt: float | None = 0,
    kinks: str = "refuse",
    invariants: Callable[[Array], Any] | None = None,
    **names: Any,
) -> PolynomialSystem:
    """Expand the plant ``ẋ = f(x, u, …)`` about an equilibrium, where f is a ``casadi.Function``.

    The function becomes a formula, so the coefficients are exact, and the plant can be proved, saved and written in C.
    If a part has no formula, as a rootfinder has none, the function is called as it is, with a warning.

    Parameters
    ----------
    f : casadi.Function
        A function in SX or MX. The state and the input are its inputs named x and u, or else its first two. Any further
        inputs are parameters. The right-hand side is its first output, unless one has a name such as xdot or ode.
    xeq : array_like or OperatingPoint
        The state at the equilibrium.
    ueq : array_like, optional
        The input at the equilibrium. The default is the operating point's, or zero.
    degree : int
        The highest degree kept. A design of a higher degree expands `f` further.
    params : dict, optional
        A value for each parameter, under the name of its input. ``params=`` in a later call can change them.
    dt : float, True or None, optional
        The timebase. In discrete time `f` gives the next state.
    kinks, invariants : optional
        As for `from_nlsys`.
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``. The default labels are the names of the symbols.

    Returns
    -------
    PolynomialSystem
        The model, in deviations from the equilibrium. Its ``plant`` is an ``nlsys`` that calls `f`.

    Raises
    ------
    ValueError
        If the shapes do not fit, a parameter has no value, or the point is not an equilibrium.

    See Also
    --------
    from_nlsys : The same model, from an update function, which may itself call a ``casadi.Function``.
    to_casadi : A controller as a CasADi function.

    Examples
    --------
    >>> import casadi
    >>> x, u, a = (casadi.SX.sym(name) for name in "xua")
    >>> f = casadi.Function("f", [x, u, a], [a * casadi.sin(x) + u], ["x", "u", "a"], ["xdot"])
    >>> from_casadi(f, 0, degree=3, params={"a": 6}).kron(3)
    array([[-1.]])
    """
    system = casadi_system(f, params, dt)
    # The labels are the plant's, so that the model puts its prefix for deviations before them.
    system.update_names(**{kind: names.pop(kind) for kind in ("states", "inputs") if kind in names})
    system.set_outputs(system.state_labels)
    model = from_nlsys(system, xeq, ueq, degree=degree, kinks=kinks, invariants=invariants, **names)
    warn_if_called(system, model.xeq, model.ueq)
    return model
