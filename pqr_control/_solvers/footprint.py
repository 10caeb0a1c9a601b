"""The memory that a design will need, known before any of it is computed."""

from .._algebra import forms, kernels, monomials
from .._algebra.arrays import unique_rows
from .._algebra.monomials import count
from .._algebra.terms import Terms
from .entrywise import DENSE_MONOMIALS

# Temporaries of bounded size, and the buffers that BLAS and the threads touch.
_FIXED_BYTES = 12 * 2**20
_RICCATI_MATRICES = 42
_DENSE_MATRICES = 7


def peak_bytes(n: int, r: int, m: int, degree: int, dynamics: Terms, cost: Terms, discrete: bool) -> int:
    """An estimate from above, for n states of which r have higher terms. Sizes are in numbers until the end."""
    riccati = _RICCATI_MATRICES * n * n
    if discrete:
        riccati *= 2
    present = _value_degrees(degree, dynamics, cost)
    if not present:
        return _FIXED_BYTES + 8 * riccati
    d = present[-1]
    top, unfolding = count(r, d), r * count(r, d - 1)

    # The lower degrees of v, k and λ stay, and in discrete time those of the closed loop as well.
    vectors = 3 if discrete else 1
    kept = 8 * n * n + sum((1 + m) * count(r, e) + vectors * r * count(r, e - 1) for e in present[:-1])
    if dynamics.involves(n) or discrete:
        kept += 2 * unfolding
    kept += _projected(dynamics, r, n, r) + _projected(cost, 1, n, r)
    kept += min(monomials.CACHE_BYTES // 8, unfolding) + r * count(r, d - 2)  # index tables

    if kernels.can_take(d):
        # The form, a copy where a cost joins it, and the complex blocks of two threads or the monomials of the checks.
        solving = 2 * top + (32 if discrete else 20) * count(r, d - 1)
    elif discrete:
        solving = 6 * top + 5 * unfolding + 5 * min(forms.SUBSTITUTION_STAGE, count(2 * r, d))
    else:
        # The complex unfolding, the right-hand side, the tensor and its weights, and the sweep's tables.
        solving = 2 * unfolding + 4 * top + (3 * d + 8) * count(r, d - 1)
    if top <= DENSE_MONOMIALS:
        solving += _DENSE_MATRICES * top * top
    solving += 2 * m * count(r, d - 1)
    projecting = max(_projecting(dynamics, n, r), _projecting(cost, n, r))
    return _FIXED_BYTES + 8 * max(riccati, kept + max(projecting, solving))


def _projected(terms: Terms, rows: int, n: int, r: int) -> int:
    """The terms in z: a packed form for each row and each product of inputs."""
    total = 0
    for group in terms.groups.values():
        for pattern in unique_rows((group.indices - n).clip(-1))[0]:
            total += rows * count(r, int((pattern < 0).sum()))
    return total


def _projecting(terms: Terms, n: int, r: int) -> int:
    """The coefficients of the largest stage on the way to z, and the lists of indices sorted to find it."""
    most = 0
    for p, group in terms.groups.items():
        stage = max(min(len(group.rows) * 2**p, terms.nrows * count(n, p - k)) * count(r, k) for k in range(p))
        most = max(most, 3 * stage + (4 * p + 12) * p * len(group.rows))
    return most


def _value_degrees(degree: int, dynamics: Terms, cost: Terms) -> list[int]:
    """The degrees above two in which the value function can have a part: for an odd plant, the even ones."""
    steps = {p - 1 for p in dynamics.groups} | {p - 2 for p in cost.groups}
    reached = [2]
    for d in range(3, degree + 2):
        if any(d - step in reached for step in steps):
            reached.append(d)
    return reached[1:]
