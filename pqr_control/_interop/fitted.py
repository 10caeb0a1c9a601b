"""Models that were fitted to data, by opinf or PySINDy."""

import warnings
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import scipy.optimize
from control import ControlArgument

from .._algebra import monomials
from .._algebra.arrays import Array
from .._algebra.terms import Group, Terms, kronecker_group, linear_group
from .._problem import arguments
from .._problem.plant import PolynomialSystem
from .optional import require

_CONSTANT_POLICIES = ("shift", "drop")


def from_opinf(model: Any, *, constant: str = "shift", dt: float | None = None, **names: Any) -> PolynomialSystem:
    """Build a plant from a model fitted by operator inference.

    Parameters
    ----------
    model : opinf.models.ContinuousModel, DiscreteModel or opinf.ROM
        A fitted model with inputs and polynomial operators. The plant's state is its reduced state.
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
    """
    opinf = require("opinf", "opinf")
    model = model.model if isinstance(model, opinf.ROM) else model
    operators = getattr(model, "operators", None)
    if not type(model).__module__.startswith("opinf.") or operators is None:
        raise ControlArgument(f"model must be an opinf model or ROM, not a {type(model).__name__}")
    if hasattr(model, "evaluate"):
        raise ControlArgument("model is parametric; pass model.evaluate(parameter)")
    if any(getattr(operator, "entries", 0) is None for operator in operators):
        raise ValueError("model has not been fitted; call its fit() first")
    n, m = model.state_dimension, model.input_dimension
    _require_inputs(m, "an InputOperator ('B')")

    kinds, groups = opinf.operators, []
    degrees = {"Constant": 0, "Linear": 1, "Quadratic": 2, "Cubic": 3, "Quartic": 4}
    in_states = {getattr(kinds, f"{name}Operator"): degree for name, degree in degrees.items()}
    for operator in operators:
        degree = in_states.get(type(operator), getattr(operator, "polynomial_order", None))
        if degree is None and type(operator) not in (kinds.InputOperator, kinds.StateInputOperator):
            raise ValueError(f"model has a {type(operator).__name__}, which is not a known polynomial operator")
        entries = arguments.real_array(operator.entries, type(operator).__name__).reshape(n, -1)
        if degree is not None:
            rows, places = np.nonzero(entries)
            groups.append(Group(rows, monomials.variables(n, degree).T[places], entries[rows, places]))
        elif type(operator) is kinds.InputOperator:
            groups.append(linear_group(entries, n))
        else:
            groups.append(kronecker_group(entries, [m, n], [n, 0]))
    terms = Terms(groups, n, n + m)
    _check_against(terms, lambda x, u: sum(operator.apply(x, u) for operator in operators), "opinf")
    return _plant(terms, constant, _timebase("Discrete" in type(model).__name__, dt), names)


def from_sindy(model: Any, *, constant: str = "shift", dt: float | None = None, **names: Any) -> PolynomialSystem:
    """Build a plant from a model fitted by PySINDy.

    Parameters
    ----------
    model : pysindy.SINDy or pysindy.DiscreteSINDy
        A model that was fitted with ``u=``, and whose active features are all monomials.
    constant, dt, **names
        As for `from_opinf`. The default labels are the model's feature names.

    Returns
    -------
    PolynomialSystem
        The plant.
    """
    pysindy = require("pysindy", "sindy")
    if not isinstance(model, pysindy.SINDy | pysindy.DiscreteSINDy):
        raise ControlArgument(f"model must be a SINDy or a DiscreteSINDy, not a {type(model).__name__}")
    if not hasattr(model.optimizer, "coef_"):
        raise ValueError("model has not been fitted; call its fit() first")
    coefficients, m = (
        arguments.real_array(model.coefficients(), "the model's coefficients"),
        model.n_control_features_,
    )
    _require_inputs(m, "u=")
    n, features = len(coefficients), model.get_feature_names()

    listed = []
    for feature, (factor, powers) in enumerate(_feature_monomials(model.feature_library, n + m)):
        for row in np.flatnonzero(coefficients[:, feature]).tolist():
            if powers is None:
                raise ValueError(
                    f"the feature {features[feature]!r} is not a monomial. Wrap model.predict in control.nlsys, "
                    "and expand that with from_nlsys."
                )
            listed.append((row, factor * coefficients[row, feature], np.repeat(np.arange(n + m), powers)))
    terms = Terms.from_list(listed, n, n + m)
    _check_against(terms, lambda x, u: model.predict(x[None], u=u[None])[0], "PySINDy")
    labels = [str(label).replace(".", "_") for label in model.feature_names]
    given = {"states": labels[:n], "inputs": labels[n:]} if len(labels) == n + m else {}
    return _plant(terms, constant, _timebase(isinstance(model, pysindy.DiscreteSINDy), dt), given | names)


def _feature_monomials(library: Any, size: int) -> Iterator[tuple[float, Array | None]]:
    """Each feature's factor and powers, read off its values: not every library says what they are."""
    probes = np.random.default_rng(0).uniform(0.5, 1.5, (8, size)) * np.resize([[1], [-1], [1]], (8, size))
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(library.transform(np.vstack([np.ones(size), 1 + np.eye(size), probes])), float)
        except (IndexError, ValueError) as error:
            raise ValueError(
                f"the model's {type(library).__name__} cannot be evaluated at points. "
                "Pass its coefficients to PolynomialSystem.from_monomials."
            ) from error
        exponents = np.nan_to_num(np.log2(values[1 : size + 1] / values[0]), posinf=0, neginf=0)
    for factor, powers, seen in zip(values[0], exponents.round().clip(0).astype(int).T, values[size + 1 :].T):
        is_monomial = np.allclose(seen, factor * (probes**powers).prod(axis=1), rtol=1e-10, atol=0)
        yield factor, powers if is_monomial else None


def _check_against(terms: Terms, predict: Any, library: str) -> None:
    """The layout of the coefficients is the library's to change, so compare with what it predicts."""
    point, n = np.random.default_rng(0).uniform(-1, 1, terms.nvariables), terms.nrows
    magnitudes = Terms((g._replace(coefficients=np.abs(g.coefficients)) for g in terms.groups.values()), n, len(point))
    if (np.abs(terms(point) - np.ravel(predict(point[:n], point[n:]))) > 1e-10 * magnitudes(np.abs(point))).any():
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
    return (dt or True) if is_discrete else 0


def _plant(terms: Terms, constant: str, dt: Any, names: dict[str, Any]) -> PolynomialSystem:
    if constant not in _CONSTANT_POLICIES:
        raise ControlArgument(f"constant must be one of {_CONSTANT_POLICIES}, not {constant!r}")
    n, point = terms.nrows, np.zeros(terms.nvariables)
    if constant == "shift" and 0 in terms.groups:
        size = np.abs(terms(point)).max()
        point[:n] = _equilibrium(terms, bool(dt), size)
        warnings.warn(
            f"the model has a constant term of size {size:.3g}, so the plant is in deviations from its equilibrium "
            f'xeq, at {np.abs(point).max():.3g} from the origin. If the term is only noise, pass constant="drop".',
            stacklevel=3,
        )
        terms = _shifted(terms, point)
    return PolynomialSystem._from_terms(
        terms.of_degree(1, monomials.MAX_DEGREE), None, dt, names, (point[:n], point[n:])
    )


def _equilibrium(terms: Terms, discrete: bool, size: float) -> Array:
    n, rest = terms.nrows, np.zeros(terms.nvariables - terms.nrows)

    def drift(x: Array) -> tuple[Array, Array]:
        point = np.concatenate([x, rest])
        return terms(point) - discrete * x, terms.jacobian(point)[:, :n] - discrete * np.eye(n)

    found = scipy.optimize.root(drift, np.zeros(n), jac=True, tol=1e-14).x
    if not np.abs(drift(found)[0]).max() <= 1e-8 * size:
        raise ValueError(
            f"the model has a constant term of size {size:.3g}, and no equilibrium was found for it with u = 0. "
            'If the term is only noise, pass constant="drop"; or fit without it.'
        )
    return found


def _shifted(terms: Terms, point: Array) -> Terms:
    """The terms in deviations from a point: each factor is either the deviation or the point."""
    groups = []
    for degree, (rows, indices, coefficients) in terms.groups.items():
        for kept in (list(subset) for size in range(degree + 1) for subset in combinations(range(degree), size)):
            groups.append(
                Group(rows, indices[:, kept], coefficients * point[np.delete(indices, kept, axis=1)].prod(axis=1))
            )
    return Terms(groups, terms.nrows, terms.nvariables)
