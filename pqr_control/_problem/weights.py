"""The weights of the cost, and the covariances of noise, which are checked alike."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from control import ControlDimension
from numpy.typing import ArrayLike

from .._algebra.arrays import Array
from .._runtime.scalars import plain_number
from . import arguments

# Products such as CᵀWC are symmetric and semidefinite only to about this, relative to their diagonal:
# in double precision, and in single.
_ROUNDING, _SINGLE_ROUNDING = 1e-10, 1e-6
# Entries with fewer significant digits were typed, and are meant exactly. Those with more were not printed.
_FEWEST_PRINTED_DIGITS, _MOST_PRINTED_DIGITS = 4, 12

_INDEFINITE_Q = "Q must be positive semidefinite, but it has a negative eigenvalue. Check its signs."
_INDEFINITE_WHOLE = "[Q N; Nᵀ R] must be positive semidefinite, but it is indefinite. Make N smaller."


def quadratic_weights(
    Q: Any, R: Any, N: Any, n: int, m: int, q: int, *, allows_singular_R: bool = False
) -> tuple[Array, Array, Array]:
    """Checked Q, R and N, for n states of which q are integrators.

    A weight that is asymmetric or indefinite only by its rounding is mended. R may be singular where the rate of
    the input has a weight; or in discrete time, where the Riccati solver checks R + BᵀSB instead.
    """
    states = f"state, the {q} of integral_action included" if q else "state"
    given_Q, given_R = _square(Q, "Q", n, states), _square(R, "R", m, "input")
    if N is None and _is_positive_diagonal(given_Q) and _is_positive_diagonal(given_R):  # The usual case needs no more.
        return given_Q, given_R, np.zeros((n, m))
    Q, R = _symmetric(given_Q, "Q"), _symmetric(given_R, "R")
    N = _cross_weight(N, n, m)

    if allows_singular_R:
        message = "R must be positive definite, or semidefinite in discrete time or with rate_weight. Check its signs."
        R = _semidefinite(R, [[given_R]], message)
    else:
        _check_definite(R)
    Q = _semidefinite(Q, [[given_Q]], _INDEFINITE_Q)
    if not N.any():
        return Q, R, N
    whole = _semidefinite(np.block([[Q, N], [N.T, R]]), [[given_Q, N], [N.T, given_R]], _INDEFINITE_WHOLE)
    return whole[:n, :n].copy(), whole[n:, n:].copy(), whole[:n, n:].copy()


def weight_on_rate(W: Any, m: int) -> Array:
    W = _symmetric(_square(W, "rate_weight", m, "input"), "rate_weight")
    _check_definite(W, "rate_weight")
    return W


def terminal_weight(Qf: Any, n: int) -> Array:
    weight = _symmetric(_square(Qf, "Qf", n, "state"), "Qf")
    return _semidefinite(weight, [[weight]], "Qf must be positive semidefinite")


def sparse_weights(Q: Any, R: Any, N: Any, n: int, m: int) -> tuple[Any, Array, Array]:
    """Checked Q, R and N in continuous time, with a Q that stays sparse and is not mended."""
    R, N = _symmetric(_square(R, "R", m, "input"), "R"), _cross_weight(N, n, m)
    _check_definite(R)
    if not scipy.sparse.issparse(Q) and np.ndim(Q) == 0:
        Q = float(arguments.real_array(Q, "Q")) * scipy.sparse.eye_array(n)
    meaning = "with a row and a column for each state, integrators included, or a scalar"
    Q = scipy.sparse.csr_array(arguments.real_matrix(Q, "Q", n, n, meaning))
    size, skew = np.sqrt(np.abs(Q.diagonal())), (Q - Q.T).tocoo()
    if (np.abs(skew.data) > _SINGLE_ROUNDING * size[skew.row] * size[skew.col]).any():
        raise ValueError("Q must be symmetric. If that is what you mean, pass (Q + Q.T) / 2.")
    Q = scipy.sparse.csr_array((Q + Q.T) / 2)
    _check_sparse_semidefinite(Q, _INDEFINITE_Q)
    if N.any():
        sparse = scipy.sparse.csr_array
        whole = scipy.sparse.block_array([[Q, sparse(N)], [sparse(N.T), sparse(R)]], format="csr")
        _check_sparse_semidefinite(whole, _INDEFINITE_WHOLE)
    return Q, R, N


def _is_positive_diagonal(weight: Array) -> bool:
    return np.count_nonzero(weight) == len(weight) and min(weight.diagonal().tolist()) > 0


def _check_definite(R: Array, name: str = "R") -> None:
    if (np.diag(R) <= 0).any() or _least_eigenvalue(R) <= 10 * len(R) * np.finfo(float).eps:
        raise ValueError(f"{name} must be positive definite. Give every input, and every mix of inputs, a cost.")


def _check_sparse_semidefinite(weight: Any, message: str) -> None:
    """Refuse an indefinite weight. By Sylvester's law, symmetric pivots have the signs of the eigenvalues."""
    used = np.flatnonzero(abs(weight).sum(axis=1))
    if not len(used):
        return
    diagonal = weight.diagonal()[used]
    if (diagonal <= 0).any():
        raise ValueError(message)
    units = scipy.sparse.diags_array(diagonal**-0.5)
    padded = units @ weight[used][:, used] @ units + _SINGLE_ROUNDING * scipy.sparse.eye_array(len(used))
    try:
        lu = scipy.sparse.linalg.splu(padded.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # A pivot of zero.
        raise ValueError(message) from None
    if (lu.perm_r != lu.perm_c).any() or (lu.U.diagonal() <= 0).any():
        raise ValueError(message)


def noise_covariances(QN: Any, RN: Any, n: int, p: int, kept: Array) -> tuple[Array, Array]:
    """Checked QN and RN. QN is for all n states or for those `kept`, and comes back for those in rising order."""
    is_of_kept = len(kept) < n and arguments.real_array(QN, "QN").shape[:1] == (len(kept),)
    given = _square(QN, "QN", len(kept) if is_of_kept else n, "state")
    QN = _semidefinite(_symmetric(given, "QN"), [[given]], "QN must be positive semidefinite. Check its signs.")
    RN = _symmetric(_square(RN, "RN", p, "output"), "RN")
    if (np.diag(RN) <= 0).any() or _least_eigenvalue(RN) <= 10 * p * np.finfo(float).eps:
        raise ValueError("RN must be positive definite. Give every sensor some noise of its own.")
    order = np.argsort(kept) if is_of_kept else np.sort(kept)
    return QN[np.ix_(order, order)], RN


def power_cost(
    power: int, *, states: ArrayLike = (), inputs: ArrayLike = ()
) -> list[tuple[float, list[int], list[int]]]:
    """Monomials for `extra_cost` that penalise one power of each state and input.

    Parameters
    ----------
    power : int
        The power, three or more.
    states, inputs : array_like, optional
        A weight for each state, and for each input, from the first on.

    Returns
    -------
    list
        The monomials of ``Σ states[i]·x[i]**power + Σ inputs[j]·u[j]**power``. Join lists with ``+``.

    See Also
    --------
    pqr : Takes them as ``extra_cost=``.
    cost_from_sympy : Any other cost.

    Examples
    --------
    >>> power_cost(4, states=[1, 0], inputs=[0.5])
    [(1.0, [0, 0, 0, 0], []), (0.5, [], [0, 0, 0, 0])]
    """
    power = arguments.as_degree(power, 3, "power")
    state_weights, input_weights = (arguments.real_array(states, "states"), arguments.real_array(inputs, "inputs"))
    if state_weights.ndim != 1 or input_weights.ndim != 1:
        raise ControlDimension("states and inputs must each list one weight for each signal, such as [0.1] * n")
    terms: list[tuple[float, list[int], list[int]]] = []
    terms += [(weight, [i] * power, []) for i, weight in enumerate(state_weights.tolist()) if weight]
    return terms + [(weight, [], [j] * power) for j, weight in enumerate(input_weights.tolist()) if weight]


def _cross_weight(N: Any, n: int, m: int) -> Array:
    N = plain_number(N)
    if N is None or (isinstance(N, Real) and N == 0):
        return np.zeros((n, m))
    # The paper has this letter for the plant's higher terms.
    meaning = "since N is the cross weight, as in lqr. Pass the coefficients of x ⊗ … ⊗ x as nonlinear={d: N_d}"
    lists_matrices = isinstance(N, list) and any(entry is None or getattr(entry, "ndim", 0) > 1 for entry in N)
    if isinstance(N, Mapping) or lists_matrices:
        raise ControlDimension(f"N must be {n} × {m}, {meaning}")
    return arguments.dense_matrix(N, "N", n, m, meaning)


def _square(value: Any, name: str, size: int, signal: str) -> Array:
    weight = arguments.real_array(value, name)
    if weight.ndim == 0:
        return weight * np.eye(size)
    meaning = f"with a row and a column for each {signal} (np.diag makes one from a list), or a scalar"
    return arguments.dense_matrix(weight, name, size, size, meaning)


def _symmetric(weight: Array, name: str) -> Array:
    size = _sizes(weight)
    excess = np.abs(weight - weight.T) - _SINGLE_ROUNDING * size * size[:, None]
    # Two entries that were nearly equal can be printed one last digit apart.
    if (excess > 0).any() and (excess > 2 * _printing_error(weight)).any():
        raise ValueError(f"{name} must be symmetric. If that is what you mean, pass ({name} + {name}.T) / 2.")
    return (weight + weight.T) / 2


def _semidefinite(weight: Array, given_blocks: list[list[Array]], message: str) -> Array:
    """The weight, less any negative eigenvalues that the rounding of its blocks, as given, can explain."""
    n = len(weight)
    if _least_eigenvalue(weight) >= -_ROUNDING * n:
        return weight

    # Rounding neither changes the sign of a diagonal entry, nor couples a signal that stands alone.
    size = _sizes(weight)
    if (np.diag(weight) < -_ROUNDING * n * size**2).any():
        raise ValueError(message)
    coupled = np.flatnonzero(np.count_nonzero(weight - np.diag(np.diag(weight)), axis=1))
    block = np.ix_(coupled, coupled)
    errors = np.block([[_printing_error(given) for given in row] for row in given_blocks])[block]

    # In units in which every diagonal entry is equally uncertain, the nearest semidefinite matrix is the likeliest.
    single = _SINGLE_ROUNDING * size[coupled] ** 2
    uncertainty = np.diag(errors) + single
    units = np.outer(np.sqrt(uncertainty), np.sqrt(uncertainty))
    normalised = weight[block] / units
    slack = (errors / units).sum(axis=1) + np.sqrt(len(coupled)) * single / uncertainty
    if np.linalg.eigvalsh(normalised + np.diag(slack))[0] < 0:
        raise ValueError(message)

    eigenvalues, directions = np.linalg.eigh(normalised)
    root = directions * np.sqrt(np.maximum(eigenvalues, 0))
    mended = weight.copy()
    mended[block] = (root @ root.T) * units
    return mended


def _printing_error(matrix: Array) -> Array:
    """Half a unit in the last place of each entry, if they look copied from a printout, and otherwise zero."""
    errors, is_nonzero = np.zeros_like(matrix), matrix != 0
    if not is_nonzero.any():
        return errors
    entries = np.abs(matrix[is_nonzero])
    leading_place = 10.0 ** np.floor(np.log10(entries))
    digits = np.full(len(entries), _MOST_PRINTED_DIGITS + 1)
    for count in range(_MOST_PRINTED_DIGITS, 0, -1):
        shifted = entries / leading_place * 10.0 ** (count - 1)
        digits[np.abs(shifted - np.round(shifted)) < 1e-15 * shifted] = count
    if not _FEWEST_PRINTED_DIGITS <= digits.max() <= _MOST_PRINTED_DIGITS:
        return errors

    # The format had either a fixed number of significant digits, or a fixed number of decimals.
    errors[is_nonzero] = 0.5 * leading_place / 10.0 ** (digits.max() - 1)
    last_decimal = (leading_place / 10.0 ** (digits - 1)).min()
    if last_decimal < 1:
        errors = np.maximum(errors, 0.5 * last_decimal)
    return errors


def _sizes(weight: Array) -> Array:
    """The units that give a unit diagonal, in which a small weight is judged as strictly as a large one."""
    diagonal = np.diag(weight)
    largest = np.abs(diagonal).max()
    if not largest:
        return np.full(len(weight), 1e-100)
    # An entry that cancelled to zero may come out just below it.
    cancelled = (diagonal <= 0) & (diagonal >= -1e-15 * largest)
    return np.sqrt(np.where(cancelled, 1e-4 * largest, np.abs(diagonal)))


def _least_eigenvalue(weight: Array) -> float:
    size = _sizes(weight)
    normalised = weight / size / size[:, None]
    if np.count_nonzero(normalised) == np.count_nonzero(np.diag(normalised)):
        return float(np.diag(normalised).min())
    return float(np.linalg.eigvalsh(normalised)[0])
