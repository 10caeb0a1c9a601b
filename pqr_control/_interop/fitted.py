"""Models that were fitted to data, by opinf or PySINDy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from control import ControlArgument

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms, kronecker_group, linear_group
from .._problem import arguments
from .._problem.polynomial_system import PolynomialSystem, system_from_terms
from .._runtime.notices import warn
from .._runtime.optional import require
from .equilibrium import find_equilibrium
from .features import as_monomials

_CONSTANT_POLICIES = ("shift", "drop")
_OPINF_DEGREES = {"Constant": 0, "Linear": 1, "Quadratic": 2, "Cubic": 3, "Quartic": 4}
# Predictions are compared at points of these sizes, so that each degree is the largest part of one.
_CHECKED_SIZES = (1e-12, 1e-6, 1, 1e6, 1e12)


def from_opinf(model: Any, *, constant: str = "shift", dt: float | None = None, **names: Any) -> PolynomialSystem:
    """Build a plant from a model fitted by operator inference.

    Parameters
    ----------
    model : opinf.models.ContinuousModel, DiscreteModel or opinf.ROM
        A fitted model with inputs and polynomial operators. The plant's state is its reduced state,
        which for a ROM is what ``encode`` gives.
    constant : {"shift", "drop"}, optional
        What to do with a fitted constant term. "shift" warns, and moves the origin to the nearby
        equilibrium, which becomes ``xeq``. "drop" leaves the term out.
    dt : float, optional
        The sampling time of a discrete model. The default is True, for an unspecified one.
    **names
        ``name``, ``inputs``, ``outputs`` and ``states``.

    Returns
    -------
    PolynomialSystem
        The plant.

    See Also
    --------
    from_sindy : For a sparse regression.
    from_nlsys : For a model that is not polynomial.

    Examples
    --------
    >>> import numpy as np, opinf
    >>> x, u = np.random.default_rng(0).uniform(-1, 1, (2, 1, 50))
    >>> model = opinf.models.ContinuousModel("AHB").fit(x, x - x**2 + u, u)
    >>> from_opinf(model).dynamics(0, [3], [1]).round(6).tolist()
    [-5.0]
    """
    opinf = require("opinf", "opinf")
    if isinstance(model, opinf.ROM):
        # With a basis, nobody takes the state for that of the data.
        if model.basis is None and (model.transformer is not None or model.lifter is not None):
            warn("the ROM transforms its data, so the plant's state is model.encode(x), and not x")
        model = model.model
    operators = getattr(model, "operators", None)
    if not type(model).__module__.startswith("opinf.") or operators is None:
        raise ControlArgument(f"model must be an opinf model or ROM, not a {type(model).__name__}")
    if hasattr(model, "evaluate"):
        raise ControlArgument("model is parametric; pass model.evaluate(parameter)")
    if any(getattr(operator, "entries", 0) is None for operator in operators):
        raise ValueError("model has not been fitted; call its fit() first")
    n, m = model.state_dimension, model.input_dimension
    _require_inputs(m, "an InputOperator ('B')")

    terms = Terms([_operator_terms(operator, opinf.operators, n, m) for operator in operators], n, n + m)
    _check_against(terms, lambda x, u: sum(operator.apply(x, u) for operator in operators), "opinf")
    is_discrete = "Discrete" in type(model).__name__
    return _plant(terms, constant, _timebase(is_discrete, dt), names)


def _operator_terms(operator: Any, kinds: Any, n: int, m: int) -> Group:
    """The terms of one operator, where `kinds` is the module ``opinf.operators``."""
    kind = type(operator)
    degrees = {getattr(kinds, f"{name}Operator"): degree for name, degree in _OPINF_DEGREES.items()}
    degree = degrees.get(kind, getattr(operator, "polynomial_order", None))
    if degree is None and kind not in (kinds.InputOperator, kinds.StateInputOperator):
        raise ValueError(f"model has a {kind.__name__}, which is not a known polynomial operator")

    entries = arguments.real_array(operator.entries, kind.__name__).reshape(n, -1)
    if degree is not None:  # A column for each monomial in x, in our own order.
        rows, places = np.nonzero(entries)
        return Group(rows, monomials.variables(n, degree).T[places], entries[rows, places])
    if kind is kinds.InputOperator:
        return linear_group(entries, n)
    return kronecker_group(entries, [m, n], [n, 0])  # u ⊗ x


def from_sindy(model: Any, *, constant: str = "shift", dt: float | None = None, **names: Any) -> PolynomialSystem:
    """Build a plant from a model fitted by PySINDy.

    Parameters
    ----------
    model : pysindy.SINDy or pysindy.DiscreteSINDy
        A model that was fitted with ``u=``, and whose active features are all monomials.
    constant, dt, **names
        As for `from_opinf`. The default labels are the model's feature names, which may name only the states.

    Returns
    -------
    PolynomialSystem
        The plant.

    See Also
    --------
    from_opinf : For operator inference.
    from_nlsys : For a model with other features.

    Notes
    -----
    A feature counts as a monomial if it equals one at some 2,500 points, of both signs and of sizes from
    1e-18 to 1e18. One that is clipped, or has a dead zone, is refused.

    Examples
    --------
    >>> import numpy as np, pysindy
    >>> x, u = np.random.default_rng(0).uniform(-1, 1, (2, 50, 1))
    >>> model = pysindy.SINDy().fit(x, t=0.1, x_dot=x - x**2 + u, u=u, feature_names=["level", "flow"])
    >>> plant = from_sindy(model)
    >>> plant.state_labels, plant.dynamics(0, [3], [1]).round(6).tolist()
    (['level'], [-5.0])
    """
    pysindy = require("pysindy", "sindy")
    if not isinstance(model, pysindy.SINDy | pysindy.DiscreteSINDy):
        raise ControlArgument(f"model must be a SINDy or a DiscreteSINDy, not a {type(model).__name__}")
    if not hasattr(model.optimizer, "coef_"):
        raise ValueError("model has not been fitted; call its fit() first")
    coefficients = arguments.real_array(model.coefficients(), "the model's coefficients")
    n, m = len(coefficients), model.n_control_features_
    _require_inputs(m, "u=")

    terms = _sindy_terms(model, coefficients, n + m)
    _check_against(terms, lambda x, u: model.predict(x[None], u=u[None])[0], "PySINDy")
    is_discrete = isinstance(model, pysindy.DiscreteSINDy)
    return _plant(terms, constant, _timebase(is_discrete, dt), _sindy_labels(model, n, m, names))


def _sindy_terms(model: Any, coefficients: Array, nvariables: int) -> Terms:
    library = model.feature_library
    try:
        found = as_monomials(lambda points: np.asarray(library.transform(points), float), nvariables)
    except (IndexError, ValueError) as error:
        raise ValueError(
            f"the model's {type(library).__name__} cannot be evaluated at points. "
            "Pass its coefficients to PolynomialSystem.from_monomials."
        ) from error

    listed = []
    for row, feature in np.argwhere(coefficients).tolist():
        if not found.is_monomial[feature]:
            raise ValueError(
                f"the feature {_feature_name(model, feature, nvariables)!r} is not a monomial. "
                "Wrap model.predict in control.nlsys, and expand that with from_nlsys."
            )
        variables = np.repeat(np.arange(nvariables), found.powers[feature])
        listed.append((row, found.factors[feature] * coefficients[row, feature], variables))
    return Terms.from_list(listed, len(coefficients), nvariables)


def _variable_names(model: Any) -> list[str]:
    """The names given to ``fit``. PySINDy checks neither how many they are nor that they differ."""
    for attribute in "feature_names_", "feature_names":  # The second is its name up to PySINDy 2.1.
        given = getattr(model, attribute, None)
        if given is not None:
            return [str(name) for name in given]
    return []


def _feature_name(model: Any, feature: int, nvariables: int) -> str:
    names = _variable_names(model)[:nvariables]
    names += [f"x{k}" for k in range(len(names), nvariables)]
    try:
        return model.feature_library.get_feature_names(names)[feature]
    except (IndexError, TypeError):  # A custom library's naming functions are the user's, and may not fit.
        return f"number {feature}"


def _sindy_labels(model: Any, n: int, m: int, given: dict[str, Any]) -> dict[str, Any]:
    """The names that the caller gave, and the model's own for the rest."""
    labels = [name.replace(".", "_") for name in _variable_names(model)]  # python-control keeps the dot for itself.
    own: dict[str, list[str]] = {}
    for kind, size, part in ("states", n, labels[:n]), ("inputs", m, labels[n:]):
        if kind in given or not part:
            continue
        # Signals are wired by name, so an input may not share a state's.
        is_taken = kind == "inputs" and not set(part).isdisjoint(own.get("states", ()))
        if len(set(part)) == len(part) == size and all(part) and not is_taken:
            own[kind] = part
        else:
            warn(f"the model calls its {size} {kind} {part}, not a distinct name each; pass {kind}= to label them")
    return own | given


def _check_against(terms: Terms, predict: Callable[[Array, Array], Any], library: str) -> None:
    """The layout of the coefficients is the library's to change, so compare with what it predicts."""
    n, sizes = terms.nrows, terms.abs()
    direction = np.random.default_rng(0).uniform(-1, 1, terms.nvariables)
    points = [size * direction for size in _CHECKED_SIZES] + [np.abs(direction)]
    agreements = []
    for point in points:
        with np.errstate(all="ignore"):
            try:
                predicted = np.ravel(predict(point[:n], point[n:]))
            except (ArithmeticError, ValueError):  # An unused feature, such as a logarithm, is undefined here.
                continue
            error = np.abs(terms(point) - predicted)
            if np.isfinite(error).all():
                agreements.append((error <= 1e-10 * sizes(np.abs(point))).all())
    if not agreements or not all(agreements):
        raise ValueError(
            f"the model's coefficients do not reproduce {library}'s own prediction. Wrap the model in "
            "control.nlsys, and expand that with from_nlsys."
        )


def _require_inputs(m: int, how: str) -> None:
    if not m:
        raise ValueError(f"model has no inputs, so there is nothing to control; fit it with {how}")


def _timebase(is_discrete: bool, dt: Any) -> Any:
    if dt is not None and bool(dt) != is_discrete:
        raise ValueError(f"timebase mismatch: model is {'discrete' if is_discrete else 'continuous'}, but dt={dt}")
    if not is_discrete:
        return 0
    return True if dt is None else dt


def _plant(terms: Terms, constant: str, dt: Any, names: dict[str, Any]) -> PolynomialSystem:
    """The plant of these terms, with any constant among them shifted away or dropped."""
    if constant not in _CONSTANT_POLICIES:
        raise ControlArgument(f"constant must be one of {_CONSTANT_POLICIES}, not {constant!r}")
    xeq, ueq = np.zeros(terms.nrows), np.zeros(terms.nvariables - terms.nrows)
    if constant == "shift" and 0 in terms.groups:
        xeq = _announced_equilibrium(terms, is_discrete=bool(dt))
        terms = terms.shift(np.concatenate([xeq, ueq]))
    without_constant = terms.of_degree(1, max(terms.groups, default=1))
    return system_from_terms(without_constant, None, dt, names, (xeq, ueq))


def _announced_equilibrium(terms: Terms, is_discrete: bool) -> Array:
    size = np.abs(terms.groups[0].coefficients).max()
    xeq = find_equilibrium(terms, is_discrete)
    if xeq is None:
        raise ValueError(
            f"the model has a constant term of size {size:.3g}, and no equilibrium was found for it with u = 0. "
            'If the term is only noise, pass constant="drop"; or fit without it.'
        )
    warn(
        f"the model has a constant term of size {size:.3g}, so the plant is in deviations from its equilibrium "
        f'xeq, at {np.abs(xeq).max():.3g} from the origin. If the term is only noise, pass constant="drop".'
    )
    return xeq
