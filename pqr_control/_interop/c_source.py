"""A controller as C99 source."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .._blocks.block import Block
from .._blocks.exported import ExportedFunctions, SetPoints, StepCounter, set_points_of
from .._controllers.controller import Controller, derived, design_of
from .._expression import graph
from .._expression.compensated import compensated
from .._expression.function import Function
from .._expression.graph import Expression
from .._expression.in_c import CFile
from .._problem import arguments
from .c_comment import StateLayout, heading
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
    """Write a controller as C99 that allocates no memory and needs at most ``<math.h>``.

    Parameters
    ----------
    ctrl : Controller
        Any controller. Use ``ctrl.absolute()`` for code in the true plant's coordinates.
    name : str
        The function's name, a C identifier.
    sample_time : float, optional
        Write a step function that is called at this period. A continuous controller needs it if it has an observer or
        changes with time.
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
        is the controller's inputs and the state has ``name_nstates`` entries. Before the first step,
        ``void name_init(double *state, const double *y)`` starts it from the first inputs, with no jump in u. A state
        of zeros starts it from the operating point. The step of a controller that changes with time counts that itself,
        and ``int name_status(const double *state)`` is not 0 once it is past its end with no law to take over.

        A controller from `track` also has ``int name_status(const double *r)``, which is 0 for a set-point that it
        follows. In place of any other, the step keeps the last that it followed. The functions with no memory of one
        take the nearest that they can follow, or the operating point if r is not finite.

    Raises
    ------
    ValueError
        If the sampled loop is unstable, at its operating point or along its path, or if single precision has too few
        digits.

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
    if sample_time is None and design.block.reads_time and not design.problem.dt:
        raise ValueError("ctrl changes with time, so to_c needs the sample_time at which its C will run")
    delay = arguments.delay(delay)
    design = design.with_needed_input_state(sample_time)
    ctrl = derived(ctrl, design)
    require_stable_under_zoh(design, ctrl.state_labels, sample_time, delay)
    design.sampled(None if design.problem.is_discrete else sample_time).require_schedule_is_held()
    has_step = sample_time is not None or not design.block.reads_state or design.block.reads_time
    has_law = not (has_step and ctrl.nstates) and not design.block.reads_time

    if design.limits is None and (not design.block.reads_state or design.problem.weighs_rate):
        # Infinite limits make the command finite before an observer or the input's state is told of it.
        design = design.limited(np.repeat([[-np.inf], [np.inf]], ctrl.noutputs, axis=1), antiwindup=False)
    if precision == "single":
        design = design.each_block(lambda block: block.for_single_precision())
    design = design.sampled(None if design.problem.is_discrete else sample_time, delay)
    writer = _Writer(ctrl, design.block, SinglePrecision(design) if precision == "single" else None)
    if has_law:
        writer.add_law()
    if has_step:
        writer.add_step()
        writer.add_init()
    writer.add_status()
    comment = heading(ctrl, name, has_law, writer.layout if has_step else None, sample_time)
    return comment + "\n" + writer.file.text().replace("NAME", name)


class _Writer:
    """Adds a controller's functions to a file. They share one routine that solves for a set-point."""

    def __init__(self, ctrl: Controller, block: Block, single: SinglePrecision | None) -> None:
        self.file = CFile(is_single=single is not None)
        self._ctrl, self._functions, self._single = ctrl, ExportedFunctions(block), single
        self._set_points = set_points_of(block) if single is None else single.set_points
        self.layout = StateLayout(ctrl.nstates, 0, self._set_points.memory_size)

    def add_law(self) -> None:
        ctrl = self._ctrl

        def add(name: str, function: Function, result: str, finite: Callable[..., Expression]) -> None:
            def formula(x: Expression) -> Expression:
                inputs, z = x[: ctrl.ninputs], x[ctrl.ninputs :]
                return finite(function.express(z, self._set_points.given_alone(inputs)), z)

            self.file.add_function(name, Function.of(formula, ctrl.ninputs + ctrl.nstates), "x", result)

        add(
            "NAME", self._fitted(self._functions.command, ctrl.output_labels), "u", lambda u, z: self._finite_command(u)
        )
        if not ctrl.nstates:
            return
        is_discrete = design_of(ctrl).problem.is_discrete
        if self._single is not None and is_discrete:
            self._single.require_plain_sums_suffice()
        update = self._fitted(self._functions.update, ctrl.state_labels)
        add("NAME_update", update, "z_update", lambda new, z: _finite_or(new, _finite_or(z, 0) if is_discrete else 0))

    def add_step(self) -> None:
        ctrl = self._ctrl
        step = self._fitted(self._functions.step, ctrl.state_labels + ctrl.output_labels)
        if self._single is not None and (count := self._single.count_compensated()):
            step, self.layout = compensated(step, count), self.layout._replace(nremainders=count)
        size = ctrl.nstates + self.layout.nremainders

        def formula(state: Expression, y: Expression) -> Expression:
            z, memory = state[:size], self._set_points.next_memory(y, state[size:])
            result = step.express(z, self._set_points.given(y, memory))
            # A state that would overflow keeps its value. One that was spoilt from outside starts afresh.
            following = _finite_or(result[:size], _finite_or(z, 0)) if size else z
            return graph.concatenate([following, memory, self._finite_command(result[size:])])

        self.file.add_integer("NAME_nstates", self.layout.size)
        results = {"state": self.layout.size, "u": ctrl.noutputs}
        self.file.add_function(
            "NAME_step", Function.of(formula, self.layout.size, ctrl.ninputs), ["state", "y"], results
        )

    def add_init(self) -> None:
        ctrl, layout, start = self._ctrl, self.layout, self._fitted(self._functions.start, None)

        def formula(state: Expression, y: Expression) -> Expression:
            memory = self._set_points.first_memory(y)
            z = start.express(graph.constant(np.zeros(ctrl.nstates)), self._set_points.given(y, memory))
            return graph.concatenate([_finite_or(z, 0) if z.size else z, np.zeros(layout.nremainders), memory])

        init = Function.of(formula, layout.size, ctrl.ninputs)
        self.file.add_function("NAME_init", init, ["state", "y"], {"state": layout.size})

    def add_status(self) -> None:
        if isinstance(self._set_points, SetPoints):
            status = Function.of(self._set_points.status, self._functions.block.nreferences)
            self.file.add_integer_function("NAME_status", status, "r")
        elif isinstance(self._set_points, StepCounter):
            status = Function.of(self._set_points.status, self.layout.size)
            self.file.add_integer_function("NAME_status", status, "state")

    def _fitted(self, function: Function, results: Sequence[str] | None) -> Function:
        return function if self._single is None else self._single.fitted(function, results)

    def _finite_command(self, u: Expression) -> Expression:
        """u, or the command at the operating point. This comes last, since undoing a float's scaling can overflow."""
        block = self._functions.block
        fallback = block.command_offset if block.limits is None else np.clip(block.command_offset, *block.limits)
        return graph.where(graph.all_finite(u), u, fallback)


def _finite_or(values: Expression, fallback: Expression | float) -> Expression:
    return graph.where(graph.apply("is_finite", values), values, fallback)
