"""The memory that a design will need, known before any of it is computed."""

from .._algebra import forms, monomials
from .._algebra.arrays import unique_rows
from .._algebra.monomials import count
from .._algebra.terms import Terms

# Temporaries of bounded size, and the buffers that BLAS and the threads touch.
_FIXED_BYTES = 12 * 2**20
_RICCATI_MATRICES = 32


def peak_bytes(n: int, r: int, m: int, degree: int, dynamics: Terms, cost: Terms, discrete: bool) -> int:
    """An estimate from above, for n states of which r have higher terms."""
    riccati = _RICCATI_MATRICES * (1 + discrete) * n * n
    present = _value_degrees(degree, dynamics, cost)
    if not present:
        return _FIXED_BYTES + 8 * riccati
    d = present[-1]
    top, unfolding = count(r, d), r * count(r, d - 1)

    kept = 8 * n * n + sum((1 + m) * count(r, e) + r * count(r, e - 1) * (1 + 2 * discrete) for e in present[:-1])
    projecting = 0
    for terms, rows in ((dynamics, r), (cost, 1)):
        for p, group in terms.groups.items():
            for pattern in unique_rows((group.indices - n).clip(-1))[0]:
                kept += rows * count(r, int((pattern < 0).sum()))
            stages = (min(len(group.rows) * 2**p, terms.nrows * count(n, p - k)) * count(r, k) for k in range(p))
            # The coefficients of a stage, and the lists of indices that are sorted to find it.
            projecting = max(projecting, 3 * max(stages) + (4 * p + 12) * p * len(group.rows))
    if dynamics.involves(n) or discrete:
        kept += 2 * unfolding

    if discrete:
        solving = 6 * top + 5 * unfolding + 5 * min(forms.SUBSTITUTION_STAGE, count(2 * r, d))
    else:
        # The complex unfolding, the right-hand side, the tensor and its weights, and the sweep's tables.
        solving = 2 * unfolding + 4 * top + (3 * d + 8) * count(r, d - 1)
    tables = min(monomials.CACHE_BYTES // 8, unfolding) + r * count(r, d - 2)
    return _FIXED_BYTES + 8 * max(riccati, kept + tables + max(projecting, solving + 2 * m * count(r, d - 1)))


def _value_degrees(degree: int, dynamics: Terms, cost: Terms) -> list[int]:
    """The degrees above two in which the value function can have a part: for an odd plant, the even ones."""
    steps = {p - 1 for p in dynamics.groups} | {p - 2 for p in cost.groups}
    reached = [2]
    for d in range(3, degree + 2):
        if any(d - step in reached for step in steps):
            reached.append(d)
    return reached[1:]
