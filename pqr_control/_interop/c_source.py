"""A controller as C99 source."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._algebra.arrays import Array
from .._blocks.functions import BlockFunctions
from .._controllers.controller import Controller, design_of
from .._expression import graph
from .._expression.compensated import compensated
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.in_c import CFile
from .._problem import arguments
from .c_comment import heading
from .hold_check import checked_sample_time, require_stable_under_zoh
from .single_precision import SinglePrecision

_RESERVED = frozenset(
    "alignas alignof asm auto bool break case char const constexpr continue default do double else enum extern "
    "false float for goto if inline int long main nullptr register restrict return short signed sizeof static "
    "static_assert struct switch thread_local true typedef typeof union unsigned void volatile while "
    "abort bcmp bcopy bzero calloc exit free index labs llabs malloc realloc rindex".split()
)
# Compilers know the standard library's functions, and reject another signature for them.
_LIBRARY = re.compile(
    r"c?(a?(cos|sin|tan)h?|abs|exp|log|pow|sqrt)[fl]?|c(arg|imag|onj|proj|real)[fl]?"
    r"|(atan2|cbrt|ceil|copysign|erfc?|exp(2|10|m1)|fabs|fdim|finite|floor|fm(a|ax|in|od)|frexp|[lt]?gamma|hypot"
    r"|ilogb|[jy][01n]|ldexp|l*r(int|ound)|log(10|1p|2|b)|modf|nan|nearbyint|next(after|toward)|rem(ainder|quo)"
    r"|scalbl?n|signbit|sincos|trunc)[fl]?"
    r"|isw?(alnum|alpha|blank|cntrl|digit|graph|inf|lower|nan|print|punct|space|upper|xdigit)|tow?(lower|upper)"
    r"|mem(chr|cmp|cpy|move|set)|strn?(cat|chr|cmp|cpy|cspn|dup|ftime|len|pbrk|rchr|spn|str)"
    r"|v?(f|s|sn)?(printf|scanf)|f?put(c|s|char)|fwrite"
)


def to_c(
    ctrl: Controller, name: str, *, sample_time: float | None = None, delay: float = 0.0, precision: str = "double"
) -> str:
    """Write a controller as C99 that allocates nothing, and needs no library unless a plant that it runs does.

    Parameters
    ----------
    ctrl : Controller
        Any controller. Use ``ctrl.absolute()`` for code in the true plant's coordinates.
    name : str
        The function's name, a C identifier.
    sample_time : float, optional
        Write a step function that is called at this interval. A continuous observer needs it.
    delay : float, optional
        The time from a reading to its command's effect, as in the analyses. The C adds no delay of its own. The loop
        must be stable with this one, and a guard adds no more gain than it leaves room for.
    precision : {"double", "single"}, optional
        "single" has ``float`` in place of every ``double``. Inner values are scaled to stay within its range. The step
        sums integrators and slow estimates with compensation, each of which takes a further entry of the state.

    Returns
    -------
    str
        The source of ``void name(const double *x, double *u)``. With integrators, x is [x; z], and
        ``void name_update(const double *x, double *z_update)`` gives ż, or in discrete time the next z.

        With `sample_time` or an observer, it is ``void name_step(double *state, const double *y, double *u)``, where y
        is the controller's inputs and the ``name_nstates`` entries of the state start as zeros. A controller from
        `track` also has ``int name_status(const double *r)``, which is 0 for a set-point that it follows.

    Raises
    ------
    ValueError
        If the sampled loop is unstable at its operating point, or if single precision has too few digits.

    See Also
    --------
    limit : Keep the command within the actuator's range.
    save : Keep the controller for Python.

    Notes
    -----
    The C never writes a NaN or an infinity. Where the law has no finite value, u is its value at the operating point.
    Do not compile it with ``-ffast-math`` or ``-ffinite-math-only``, which remove its tests for NaN.

    Examples
    --------
    >>> from pqr_control import pqr
    >>> "void hold(const double *x, double *u);" in to_c(pqr([[0]], [[1]], 1, 1), "hold")
    True
    """
    design = design_of(ctrl)
    is_identifier = isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name)
    if not is_identifier or name in _RESERVED or _LIBRARY.fullmatch(name):
        raise ValueError(f"name must be a C identifier that starts with a letter and is not reserved, not {name!r}")
    if not isinstance(precision, str) or precision not in ("double", "single"):
        raise ValueError(f'precision must be "double" or "single", not {precision!r}')
    design.require_traced("to_c")
    sample_time = checked_sample_time(sample_time, design)
    if sample_time is None and not design.block.reads_state and not design.problem.dt:
        raise ValueError("ctrl has a continuous observer, so to_c needs the sample_time at which its C will run")
    delay = arguments.delay(delay)
    require_stable_under_zoh(design, ctrl.state_labels, sample_time, delay)
    has_step = sample_time is not None or not design.block.reads_state
    has_law = not (has_step and ctrl.nstates)

    if design.limits is None and (not design.block.reads_state or design.problem.weighs_rate):
        # Infinite limits make the command finite before an observer or the input's state is told of it.
        design = design.limited(np.repeat([[-np.inf], [np.inf]], ctrl.noutputs, axis=1), antiwindup=False)
    if precision == "single":
        design = design.each_block(lambda block: block.for_single_precision())
    design = design.sampled(None if design.problem.is_discrete else sample_time, delay)
    writer = _Writer(ctrl, BlockFunctions(design.block), SinglePrecision(design) if precision == "single" else None)
    if has_law:
        writer.add_law()
    if has_step:
        writer.add_step()
    if design.block.nreferences:
        writer.add_status()
    comment = heading(ctrl, name, has_law, has_step, sample_time, writer.nremainders)
    return comment + "\n" + writer.file.text().replace("NAME", name)


class _Writer:
    """Adds a controller's functions to a file."""

    def __init__(self, ctrl: Controller, functions: BlockFunctions, single: SinglePrecision | None) -> None:
        self.file = CFile(is_single=single is not None)
        self._ctrl, self._functions, self._single = ctrl, functions, single
        # Only single precision looks at samples.
        self._inputs = single.inputs if single else np.zeros((functions.ninputs, 0))
        self._states = single.states if single else np.zeros((functions.nstates, 0))
        self.nremainders = 0  # the further entries of the step's state, for compensated sums

    def add_law(self) -> None:
        ctrl, functions, points = self._ctrl, self._functions, np.vstack([self._inputs, self._states])
        command = self._fitted(functions.command, [points], ctrl.output_labels)
        self.file.add_function("NAME", _followed_by(command, lambda u, x: self._finite_command(u)), "x", "u")
        if not ctrl.nstates:
            return
        is_discrete = design_of(ctrl).problem.is_discrete
        if self._single is not None and is_discrete:
            self._single.require_plain_sums_suffice()

        def finite(update: Expression, x: Expression) -> Expression:
            return _finite_or(update, _finite_or(x[ctrl.ninputs :], 0) if is_discrete else 0)

        update = self._fitted(functions.update, [points], ctrl.state_labels)
        self.file.add_function("NAME_update", _followed_by(update, finite), "x", "z_update")

    def add_step(self) -> None:
        ctrl = self._ctrl
        step = self._fitted(self._functions.step, [self._states, self._inputs], ctrl.state_labels + ctrl.output_labels)
        self.nremainders = 0 if self._single is None else self._single.count_compensated()
        if self.nremainders:
            step = compensated(step, self.nremainders)
        size = ctrl.nstates + self.nremainders

        def finite(result: Expression, state: Expression, y: Expression) -> Expression:
            # A state that would overflow keeps its value. One that was spoilt from outside starts afresh.
            following = _finite_or(result[:size], _finite_or(state, 0)) if size else state
            return graph.concatenate([following, self._finite_command(result[size:])])

        self.file.add_integer("NAME_nstates", size)
        results = {"state": size, "u": ctrl.noutputs}
        self.file.add_function("NAME_step", _followed_by(step, finite), ["state", "y"], results)

    def add_status(self) -> None:
        status = self._fitted(self._functions.status, [self._inputs[self._functions.nmeasured :]], None)
        self.file.add_integer_function("NAME_status", status, "r")

    def _fitted(self, function: Function, samples: Sequence[Array], results: Sequence[str] | None) -> Function:
        return function if self._single is None else self._single.fitted(function, samples, results)

    def _finite_command(self, u: Expression) -> Expression:
        """u, or the command at the operating point. This comes last, since undoing a float's scaling can overflow."""
        block = self._functions.block
        fallback = block.command_offset if block.limits is None else np.clip(block.command_offset, *block.limits)
        return graph.where(graph.all_finite(u), u, fallback)


def _followed_by(function: Function, change: Callable[..., Expression]) -> Function:
    """The function whose result is change(result, *arguments)."""
    return Function.of(lambda *given: change(function.express(*given), *given), *function.sizes)


def _finite_or(values: Expression, fallback: Expression | float) -> Expression:
    return graph.where(graph.apply("is_finite", values), values, fallback)
