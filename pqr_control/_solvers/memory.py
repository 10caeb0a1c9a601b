"""The peak memory of each stage of a design, estimated from above before the stage begins.

Sizes are counted in numbers of eight bytes, until a `Stage` is made of them.
"""

from collections.abc import Collection
from typing import NamedTuple

from .._algebra import forms, kernels, monomials
from .._algebra.arrays import unique_rows
from .._algebra.monomials import count
from .._algebra.projection import split_for_dotting
from .._algebra.terms import Terms
from .._runtime.memory import require_memory
from .entrywise import DENSE_MONOMIALS
from .standard_form import DescriptorForm

# Temporaries of bounded size, and the buffers that BLAS and the threads touch.
_FIXED_BYTES = 12 * 2**20
# How many square matrices are alive at once: in the Riccati solver, a dense N-way solve, and the linear part of a hold.
_RICCATI_MATRICES, _DENSE_MATRICES, _ZOH_MATRICES = 42, 7, 64
# The square matrices that outlive the Riccati solver, and the entries in all copies of one linear term.
_KEPT_MATRICES, _PER_LINEAR_TERM = 8, 12
# How many vectors of the state's length the sparse solver holds at once, apart from its factors.
_SPARSE_VECTORS = 700


class Stage(NamedTuple):
    """An estimate, with the words for a refusal."""

    peak_bytes: int
    description: str
    advice: str

    def check(self, max_memory: float | None) -> None:
        """Raise MemoryError unless the stage fits in `max_memory`, or by default in the memory available."""
        require_memory(self.peak_bytes, max_memory, self.description, self.advice)


def dense_solver(terms: Terms, extra_cost: Terms, discrete: bool, degree: int, r: int) -> Stage:
    """The Riccati equation, and then the recursion in r coordinates."""
    n, m = terms.nrows, terms.nvariables - terms.nrows
    dynamics, cost = terms.of_degree(2, degree), extra_cost.of_degree(3, degree + 1)
    entries = _riccati(n, discrete)
    if present := _value_degrees(degree, dynamics.groups, cost.groups):
        kept, solving = _recursion(r, m, present, discrete, dynamics.involves(n))
        solving += count(r, present[-1]) if cost.groups else 0  # The cost's share of the right-hand side.
        as_forms, dotted = (dynamics, None) if discrete else split_for_dotting(dynamics, degree, r)
        kept += _projected(as_forms, r, n, r) + _projected(cost, 1, n, r)
        projecting = max(_projecting(dynamics, n, r), _projecting(cost, n, r))
        projecting += 0 if dotted is None else count(r, degree + 1)
        # The first solution stays while the error is measured, and that may take a second Riccati solve.
        entries = _KEPT_MATRICES * n * n + max(entries, kept + max(solving, projecting))
    return _design_stage(entries + _PER_LINEAR_TERM * terms.of_degree(1, 1).nterms, n, r, degree)


def reduced_recursion(problem: DescriptorForm, degree: int, r: int) -> Stage:
    """The recursion alone, on a problem that `elimination` has put in r coordinates."""
    dynamics: Collection[int] = problem.nonlinear.groups
    cost: Collection[int] = problem.extra_cost.groups
    if problem.has_nonlinear_constraints:  # Then every degree may be present.
        dynamics, cost = range(2, degree + 1), range(3, degree + 2)
    entries = 0
    if present := _value_degrees(degree, dynamics, cost):
        entries = _KEPT_MATRICES * r * r + sum(
            _recursion(r, problem.m, present, problem.discrete, has_input_terms=False)
        )
        entries += sum(r * count(r, d) for d in dynamics) + sum(count(r, d) for d in cost)
    return _design_stage(max(entries, _riccati(r, problem.discrete)), r, r, degree)


def elimination(problem: DescriptorForm, degree: int, r: int, as_terms: bool) -> Stage:
    """The series of the problem in r coordinates; with `as_terms`, also the list of their terms."""
    if problem.has_nonlinear_constraints:
        top, rows = degree, 6 * problem.n
    else:
        top, rows = max((d for d in problem.nonlinear.groups if d <= degree), default=1), 2 * r
    if as_terms:
        rows += 2 * (top + 2) * r
    description = f"eliminating the constraints, at degree {degree} in {r} coordinates,"
    advice = "Lower degree=, keep fewer coordinates with reduce="
    return Stage(8 * rows * count(r + problem.m, top), description, advice)


def zero_order_hold(terms: Terms, extra_cost: Terms, degree: int, controller_states: int) -> Stage:
    """The step from one sample to the next. However sparse the plant is, that has nearly every term."""
    n, nvariables = terms.nrows, terms.nvariables + controller_states
    entries = _ZOH_MATRICES * nvariables**2
    is_nonlinear = bool(terms.of_degree(2, degree).groups)
    if is_nonlinear:
        entries += n * _projecting_dense(nvariables, degree)
    if is_nonlinear or extra_cost.of_degree(3, degree + 1).groups:
        entries += _projecting_dense(nvariables, degree + 1)
    advice = (
        "reduce= does not shrink the step from one sample to the next. Lower degree=, "
        "design without sample_time= and pass it to the analyses"
    )
    return Stage(2 * _FIXED_BYTES + 8 * entries, f"sample_time, at degree {degree} with {n} states,", advice)


def sparse_solver(n: int, r: int) -> Stage:
    """The sparse Riccati solver and its r directions. The LU factors keep to a budget of their own."""
    return Stage(8 * n * (_SPARSE_VECTORS + 6 * r), f"the sparse solver with {n} states", "Use a coarser model")


def _riccati(n: int, discrete: bool) -> int:
    return _RICCATI_MATRICES * n * n * (2 if discrete else 1)


def _design_stage(entries: int, n: int, r: int, degree: int) -> Stage:
    description = f"degree {degree} with {n} states" + (f", reduced to {r}," if r < n else "")
    advice = "Lower degree=, keep fewer states for the higher terms with reduce="
    return Stage(_FIXED_BYTES + 8 * entries, description, advice)


def _recursion(r: int, m: int, present: list[int], discrete: bool, has_input_terms: bool) -> tuple[int, int]:
    """The entries that the recursion keeps throughout, and those that its last solve needs besides."""
    d = present[-1]
    top, unfolding = count(r, d), r * count(r, d - 1)

    # The lower degrees of v, k and λ stay, and in discrete time those of the closed loop as well.
    vectors = 3 if discrete else 1
    kept = sum((1 + m) * count(r, e) + vectors * r * count(r, e - 1) for e in present[:-1])
    if has_input_terms or discrete:
        kept += 2 * unfolding
    if discrete or not kernels.can_take(d):  # Index tables, which the compiled products and gradients do without.
        kept += min(monomials.CACHE_BYTES // 8, unfolding) + r * count(r, d - 2)

    if kernels.can_take(d):
        # The form and a copy, and the complex blocks of two threads. Those are gone before the feedback is taken.
        solving = 2 * top + (32 if discrete else max(8 - 2 * m, 0)) * count(r, d - 1)
        if discrete:  # The costate is taken at the next state, by a substitution on each thread.
            solving += 2 * min(forms.SUBSTITUTION_STAGE, count(2 * r, d - 1))
    elif discrete:
        solving = 6 * top + 5 * unfolding + 5 * min(forms.SUBSTITUTION_STAGE, count(2 * r, d))
    else:
        # The complex unfolding, the right-hand side, the tensor and its weights, and the sweep's tables.
        solving = 2 * unfolding + 4 * top + (3 * d + 8) * count(r, d - 1)
    if top <= DENSE_MONOMIALS:
        solving += _DENSE_MATRICES * top * top
    return kept, solving + 2 * m * count(r, d - 1)


def _projected(terms: Terms, rows: int, n: int, r: int) -> int:
    """The terms in z: a packed form for each row and each product of inputs."""
    total = 0
    for p, group in terms.groups.items():
        if terms.is_dense(p):  # Every product of inputs is taken to be present, and the packed terms in x stay too.
            total += rows * count(r + terms.nvariables - n, p) + terms.nrows * count(terms.nvariables, p)
            continue
        for pattern in unique_rows((group.indices - n).clip(-1))[0]:
            total += rows * count(r, int((pattern < 0).sum()))
    return total


def _projecting(terms: Terms, n: int, r: int) -> int:
    """The coefficients of the largest stage on the way to z, and the lists of indices sorted to find it."""
    most = 0
    for p, group in terms.groups.items():
        if terms.is_dense(p):  # A few copies of the packed forms, and the stages of their substitution.
            stage = max(count(terms.nvariables, k) * count(terms.nvariables, p - k) for k in range(p))
            most = max(most, 4 * terms.nrows * count(terms.nvariables, p) + 6 * stage + 2 * len(group.rows))
            continue
        stage = max(min(len(group.rows) * 2**p, terms.nrows * count(n, p - k)) * count(r, k) for k in range(p))
        most = max(most, 3 * stage + (4 * p + 12) * p * len(group.rows))
    return most


def _projecting_dense(nvariables: int, d: int) -> int:
    """`_projecting` for one row that has every term of degree d."""
    stage = max(count(nvariables, k) * count(nvariables, d - k) for k in range(d))
    return (4 * d + 12) * d * count(nvariables, d) + 3 * stage


def _value_degrees(degree: int, dynamics: Collection[int], cost: Collection[int]) -> list[int]:
    """The degrees above two in which the value function can have a part: for an odd plant, the even ones."""
    steps = {p - 1 for p in dynamics} | {p - 2 for p in cost}
    reached = [2]
    for d in range(3, degree + 2):
        if any(d - step in reached for step in steps):
            reached.append(d)
    return reached[1:]
