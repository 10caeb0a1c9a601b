"""SymPy expressions in and out."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import control
import numpy as np
from control import ControlArgument, ControlDimension

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.polynomial import Polynomial, unlabelled
from .._algebra.terms import Terms
from .._expansion import taylor
from .._problem import arguments
from .._problem.equilibrium import check_equilibrium, operating_point
from .._problem.plant_choice import plant_of
from .._problem.polynomial_system import (
    PolynomialSystem,
    dynamics_of,
    names_of,
    origin_of,
    system_about,
    system_from_terms,
    true_state_labels,
    with_source,
)
from .._problem.source import Source
from .._runtime.optional import require
from .._tracing.symbol import as_object_array
from .._tracing.user_code import VectorFunction

_MOST_TERMS = 200_000


def from_sympy(
    rhs: Any,
    states: Iterable[Any],
    inputs: Iterable[Any],
    *,
    degree: int | None = None,
    params: Mapping[Any, Any] | None = None,
    xeq: Any = 0,
    ueq: Any = None,
    mass: Any = None,
    dt: float | None = 0,
    kinks: str = "refuse",
    **names: Any,
) -> PolynomialSystem:
    """Build a plant ``mass·ẋ = rhs`` from SymPy expressions.

    Parameters
    ----------
    rhs : list of expressions, or Matrix
        The right-hand side, with one entry for each state.
    states, inputs : list of Symbol
        The variables, in order. They name the signals, and may be functions of time or their derivatives.
    degree : int, optional
        The highest degree kept. It is needed where `rhs` is not polynomial.
    params : dict, optional
        Values for all other symbols, by symbol or by name.
    xeq, ueq : array_like, optional
        The equilibrium to expand about; the default is the origin.
    mass : array_like or Matrix, optional
        A constant mass matrix.
    dt : float, True or None, optional
        The timebase. In discrete time `rhs` is the next state.
    kinks : {"refuse", "average"}, optional
        What to do if `rhs` has no Jacobian at the point, as for `from_nlsys`.
    **names
        ``name`` and ``outputs``.

    Returns
    -------
    PolynomialSystem
        The model, in deviations from the equilibrium. Its ``plant`` is the whole of `rhs` as an ``nlsys``, whose
        ``params`` are those of `params` that are numbers.

    See Also
    --------
    cost_from_sympy : The cost, from an expression in the same variables.
    from_nlsys : The same model, from a python-control system.

    Examples
    --------
    >>> import sympy
    >>> x, u, a = sympy.symbols("x u a")
    >>> from_sympy([a * sympy.sin(x) + u], [x], [u], degree=3, params={a: 6}).kron(3)
    array([[-1.]])
    """
    source = _Symbols(states, inputs, params, xeq, ueq)
    n, rows = source.n, _listed(rhs, "rhs")
    if len(rows) != n:
        raise ControlDimension(f"rhs has {len(rows)} entries; expected {n}, one for each state")
    rate, terms = source.expand(rows, "rhs", source.labels[:n], degree, taylor.kink_rule(kinks))
    given_mass = mass
    if mass is not None and hasattr(mass, "free_symbols"):
        entries = [source.substitute(entry, "mass") for entry in mass]
        if any(entry.free_symbols for entry in entries):
            raise ValueError("mass must be constant; for one that varies, pass mass.LUsolve(rhs) as rhs")
        mass = np.reshape([complex(entry) for entry in entries], mass.shape)
    names |= {"states": source.labels[:n], "inputs": source.labels[n:]}
    model = system_from_terms(terms, mass, dt, names, (source.point[:n], source.point[n:]))
    if model.dt and mass is not None:
        rate = rate + source.point[:n] - model.mass @ source.point[:n]
    drift = check_equilibrium(rate, terms, source.point, bool(model.dt), source.labels)
    return with_source(model, _plant_behind(model, source, rows, given_mass, degree, drift, kinks))


def _plant_behind(
    model: PolynomialSystem,
    source: "_Symbols",
    rows: list[Any],
    mass: Any,
    degree: int | None,
    drift: Array | None,
    kinks: str,
) -> Source | None:
    """The model's record of the expressions, or None if it is those expressions itself."""
    expressions = [source.substitute(row, "rhs") for row in rows]
    whole = None
    if all(expression.is_polynomial(*source.symbols) for expression in expressions):
        _, whole = source.expand(rows, "rhs", source.labels, None, taylor.AVERAGE)
        degree = None if degree is None or max(whole.groups, default=1) <= degree else degree
    origin, name = origin_of(model), "the equations given to from_sympy"
    # A polynomial has no parameters, so only the expressions can be run, or scheduled, with other values.
    is_own_plant = not (origin.is_shifted or source.has_params) or dynamics_of(model).is_descriptor
    if degree is None and drift is None and is_own_plant:
        return None
    if not dynamics_of(model).is_descriptor:
        labels = {"states": true_state_labels(model), "inputs": origin.inputs, "outputs": origin.outputs}
        system = source.as_nlsys(rows, mass, dt=model.dt, **labels)
    elif whole is not None:
        system = system_about(origin, whole, model.mass, model.dt, names_of(model))
    else:  # Only a polynomial can be simulated with algebraic equations.
        return Source(None, name, degree, drift=drift)
    name = name if model._generic_name_check() else model.name
    return Source.of(replace(plant_of(system, model.xeq, model.ueq), name=name), degree, drift=drift, kinks=kinks)


def cost_from_sympy(
    cost: Any,
    states: Iterable[Any],
    inputs: Iterable[Any],
    *,
    degree: int | None = None,
    params: Mapping[Any, Any] | None = None,
    xeq: Any = 0,
    ueq: Any = None,
) -> dict[str, Any]:
    """Turn a running cost into the arguments of `pqr`.

    Parameters
    ----------
    cost : expression
        The running cost. It must have a minimum of zero at the operating point.
    states, inputs : list of Symbol
        The variables, in order. List any integrators after the states.
    degree : int, optional
        The degree of the design, needed where `cost` is not polynomial. The cost is kept to one more.
    params, xeq, ueq
        As for `from_sympy`.

    Returns
    -------
    dict
        ``Q``, ``R``, ``N`` and ``extra_cost``, for ``pqr(sys, **result)``.

    See Also
    --------
    from_sympy : The plant, from expressions in the same variables.

    Examples
    --------
    >>> import sympy
    >>> x, u = sympy.symbols("x u")
    >>> cost_from_sympy(x**2 + u**2 + 3 * x**4, [x], [u])["extra_cost"]
    [(3.0, [0, 0, 0, 0], [])]
    """
    source = _Symbols(states, inputs, params, xeq, ueq)
    n, expressions = source.n, _listed(cost, "cost")
    if len(expressions) != 1:
        raise ControlDimension(f"cost must be one expression, not {len(expressions)}")
    cost_degree = None if degree is None else arguments.as_degree(degree) + 1
    rule = taylor.KinkRule(2, "A cost needs a second derivative at the operating point, which gives Q and R.")
    value, terms = source.expand(expressions, "cost", ["the cost"], cost_degree, rule)
    weight, extra = _split_cost(terms, n)
    _check_minimum(value[0], terms, weight, source)
    return {"Q": weight[:n, :n], "R": weight[n:, n:], "N": weight[:n, n:], "extra_cost": extra}


def _split_cost(terms: Terms, n: int) -> tuple[Array, list[Any]]:
    """The symmetric weight of the quadratic terms, and the higher terms as `extra_cost` takes them."""
    weight, extra = np.zeros((terms.nvariables, terms.nvariables)), []
    for _, coefficient, variables in terms.to_list():
        if len(variables) == 2:
            weight[variables[0], variables[1]] += coefficient / 2
            weight[variables[1], variables[0]] += coefficient / 2
        elif len(variables) > 2:
            state_indices = [j for j in variables if j < n]
            input_indices = [j - n for j in variables if j >= n]
            extra.append((coefficient, state_indices, input_indices))
    return weight, extra


def _check_minimum(value: float, terms: Terms, weight: Array, source: "_Symbols") -> None:
    # The rounding of the operating point leaves this much of a slope and a value.
    slack = np.abs(weight) @ (1e-8 * np.abs(source.point))
    slopes = terms.linear_part()[0]
    is_sloped = np.abs(slopes) > slack
    if is_sloped.any():
        j = int(is_sloped.argmax())
        raise ValueError(
            f"cost has the linear term {slopes[j]:.4g}·{source.labels[j]}; it must be least at the operating point"
        )
    if abs(value) > 1e-6 * slack @ np.abs(source.point):
        raise ValueError(f"cost is {value:.4g} at the operating point; subtract that constant")


def to_sympy(polynomial: Polynomial, states: Iterable[Any] | None = None) -> Any:
    """Write a law or a value function as SymPy expressions.

    Parameters
    ----------
    polynomial : Polynomial
        Such as ``ctrl.law`` or ``ctrl.value``.
    states : list of expressions, optional
        What to write for each variable. The default is symbols with the signals' names.

    Returns
    -------
    Matrix or expression
        A column for a law, and a single expression for a value function. A coefficient that should be
        zero may come out as a rounding error instead.

    See Also
    --------
    from_sympy : A plant from SymPy expressions.
    to_c : A controller as C source.

    Examples
    --------
    >>> import sympy
    >>> from pqr_control import pqr
    >>> to_sympy(pqr(0, 1, 4, 1, degree=1).law, [sympy.Symbol("x")]).evalf(3)
    Matrix([[-2.0*x]])
    """
    sympy = require("sympy", "sympy")
    if not isinstance(polynomial, Polynomial):
        raise ControlArgument(f"polynomial must be ctrl.law or ctrl.value, not a {type(polynomial).__name__}")
    series, names, is_scalar = unlabelled(polynomial)
    symbols = [sympy.Symbol(name) for name in names] if states is None else _listed(states, "states")
    if len(symbols) != len(names):
        raise ControlDimension(f"states has {len(symbols)} entries; expected {len(names)}")
    if (total := monomials.count(len(names) + 1, polynomial.degree)) > _MOST_TERMS:
        raise ValueError(f"that is {total} terms, too many for SymPy; take a part of it, or use to_c")
    terms: list[list[Any]] = [[] for _ in range(series.nrows)]
    for degree in range(1, polynomial.degree + 1):
        coefficients, variables = series.packed(degree, len(names)), monomials.variables(len(names), degree)
        for row, place in np.argwhere(coefficients).tolist():
            terms[row].append(sympy.Mul(coefficients[row, place], *(symbols[j] for j in variables[:, place])))
    rows = [sympy.Add(*row) for row in terms]
    return rows[0] if is_scalar else sympy.Matrix(rows)


class _Symbols:
    """The variables, parameters and operating point that expressions are read against."""

    def __init__(self, states: Any, inputs: Any, params: Mapping[Any, Any] | None, xeq: Any, ueq: Any) -> None:
        self.sympy = sympy = require("sympy", "sympy")
        states, inputs = _listed(states, "states"), _listed(inputs, "inputs")
        given, self.n = [*states, *inputs], len(states)
        kinds = sympy.Symbol, sympy.Indexed, sympy.core.function.AppliedUndef, sympy.Derivative
        if not states or not inputs or len(set(given)) < len(given) or not all(isinstance(s, kinds) for s in given):
            raise ControlArgument(f"states and inputs must each list distinct SymPy symbols, not {states} and {inputs}")
        self.labels = list(map(self._label, given))
        self.symbols = [sympy.Dummy(real=True) for _ in given]
        self._renaming = dict(zip(given, self.symbols))
        self._params = {str(key): value for key, value in (params or {}).items()}
        if clashes := self._params.keys() & set(self.labels):
            raise ValueError(f"params gives values for the variables {sorted(clashes)}")
        self.point = np.concatenate(operating_point(xeq, ueq, self.n, len(inputs)))

    def _label(self, variable: Any) -> str:
        if isinstance(variable, self.sympy.Derivative):
            return f"{self._label(variable.expr)}_{'d' * int(variable.derivative_count)}ot"
        return str(variable.func if isinstance(variable, self.sympy.Function) else variable)

    def substitute(self, expression: Any, name: str) -> Any:
        try:
            expression = self.sympy.sympify(expression, strict=True)
        except self.sympy.SympifyError:
            expression = None
        if not isinstance(expression, self.sympy.Expr):
            raise ControlArgument(f"{name} must hold SymPy expressions, not strings or equations")
        expression = expression.doit()
        # Once its function is renamed to a symbol, such a derivative would be taken for zero.
        rates = expression.atoms(self.sympy.Derivative) - self._renaming.keys()
        if unlisted := sorted(self._label(rate) for rate in rates if rate.expr in self._renaming):
            raise ValueError(
                f"{name} holds the derivatives {unlisted}, which are not among the states or inputs. Solve the "
                "equations for the derivatives of the states. For the derivative of an input, list that input as a "
                "state and its derivative as the input."
            )
        expression = expression.xreplace(self._renaming)
        for _ in range(len(self._params)):  # Parameters may be given in terms of each other.
            if values := {s: self._params[str(s)] for s in expression.free_symbols if str(s) in self._params}:
                expression = expression.subs(values)
        unknown = expression.free_symbols - set(self.symbols) | expression.atoms(self.sympy.core.function.AppliedUndef)
        if unknown:
            raise ValueError(
                f"{name} depends on {sorted(map(str, unknown))}; give their values in params, or list them as variables"
            )
        # x**2.0 is a square.
        return expression.replace(_is_whole_float_power, lambda power: power.base ** int(power.exp))

    @property
    def has_params(self) -> bool:
        return bool(self._params)

    def as_nlsys(self, rows: list[Any], mass: Any, **keywords: Any) -> control.NonlinearIOSystem:
        """mass⁻¹·rows as a python-control system. The parameters that are numbers stay parameters."""
        given = {name: self.sympy.sympify(value) for name, value in self._params.items()}
        numbers = {name: float(value) for name, value in given.items() if value.is_number and value.is_real}
        parameters = [self.sympy.Dummy(real=True) for _ in numbers]
        symbolic = copy(self)
        symbolic._params, symbolic.symbols = self._params | dict(zip(numbers, parameters)), self.symbols + parameters

        def compiled(expressions: Any, name: str) -> Any:
            entries = [symbolic.substitute(expression, name) for expression in expressions]
            return self.sympy.lambdify([self.symbols, parameters], entries, ["scipy", "numpy"], cse=True)

        n, forces = self.n, compiled(rows, "rhs")
        if mass is not None:
            mass = compiled(mass if hasattr(mass, "free_symbols") else arguments.real_array(mass, "mass").flat, "mass")

        def update(t: float, x: Array, u: Array, params: Any) -> Any:
            point, values = [*x, *u], [params[name] for name in numbers]
            force = np.array(forces(point, values))
            if mass is None:
                return force
            # A parameter in the mass matrix may be traced as a variable.
            matrix = np.array(mass(point, values)).reshape(n, n)
            return np.linalg.inv(as_object_array(matrix) if matrix.dtype == object else matrix) @ force

        return control.nlsys(update, None, params=numbers, **keywords)

    def expand(
        self, expressions: list[Any], name: str, rows: list[str], degree: int | None, rule: taylor.KinkRule
    ) -> tuple[Array, Terms]:
        """The values at the operating point, and the terms in deviations from it."""
        expressions = [self.substitute(expression, name) for expression in expressions]
        if degree is not None:
            degree = arguments.as_degree(degree)
        is_polynomial = [bool(expression.is_polynomial(*self.symbols)) for expression in expressions]
        if all(is_polynomial):
            return self._shift_polynomials(expressions, name, degree)
        if degree is None:
            row = rows[is_polynomial.index(False)]
            raise ValueError(f"{name} is not polynomial for {row}; pass degree= to expand it")
        return self._expand_as_code(expressions, name, rows, degree, rule)

    def _shift_polynomials(self, expressions: list[Any], name: str, degree: int | None) -> tuple[Array, Terms]:
        # Rational numbers keep the shift free of rounding.
        coordinates = zip(self.symbols, self.point.tolist())
        shift = {symbol: symbol + self.sympy.Rational(value) for symbol, value in coordinates if value}
        listed = []
        for row, expression in enumerate(expressions):
            for coefficient, variables in self._monomials(expression.xreplace(shift), name):
                listed.append((row, coefficient, variables))
        terms = Terms.from_list(listed, len(expressions), len(self.symbols))
        values = terms.of_degree(0, 0)(np.zeros(len(self.symbols)))
        return values, terms.of_degree(1, degree or max(terms.groups, default=1))

    def _expand_as_code(
        self, expressions: list[Any], name: str, rows: list[str], degree: int, rule: taylor.KinkRule
    ) -> tuple[Array, Terms]:
        """Jets on the trace of compiled expressions are far quicker than SymPy's own derivatives."""
        function = self.sympy.lambdify([self.symbols], expressions, ["scipy", "numpy"], cse=True)
        with np.errstate(all="ignore"):
            arguments.real_vector(function(self.point), f"{name} at the operating point", len(rows))
        return taylor.expand_code(VectorFunction(function, len(rows)), self.point, degree, rows, self.labels, rule)

    def _monomials(self, expression: Any, name: str) -> Iterator[tuple[float, list[int]]]:
        present = [j for j, symbol in enumerate(self.symbols) if symbol in expression.free_symbols] or [0]
        for powers, coefficient in self.sympy.Poly(expression, *(self.symbols[j] for j in present)).terms():
            yield arguments.real_array(complex(coefficient), name).item(), np.repeat(present, powers).tolist()


def _is_whole_float_power(expression: Any) -> bool:
    return bool(expression.is_Pow and expression.exp.is_Float and float(expression.exp).is_integer())


def _listed(items: Any, name: str) -> list[Any]:
    if isinstance(items, set | frozenset | Mapping):
        raise ControlArgument(f"{name} must be a list, so that its order is explicit")
    return list(items) if np.iterable(items) and not isinstance(items, str) else [items]
