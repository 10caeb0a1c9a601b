"""A controller as C99 source."""

import re
from urllib.parse import quote

from .._controllers.controller import Controller, design_of, state_update
from .._expression.in_c import CFile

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


def to_c(ctrl: Controller, name: str) -> str:
    """Write a controller as C99 that needs no library and allocates nothing.

    Parameters
    ----------
    ctrl : Controller
        Any controller. Use ``ctrl.absolute()`` for code in the true plant's coordinates.
    name : str
        The function's name, a C identifier.

    Returns
    -------
    str
        The source of ``void name(const double *x, double *u)``. With integrators, x is [x; z], and
        ``void name_update(const double *x, double *z_update)`` gives ż, or in discrete time the next z.

    See Also
    --------
    limit : Keep the command finite and within the actuator's range.
    save : Keep the controller for Python.

    Notes
    -----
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
    file = CFile()
    file.add_function("NAME", design.law.function, "x", "u")
    if ctrl.nstates:
        file.add_function("NAME_update", state_update(design), "x", "z_update")
    return _comment(ctrl, name) + "\n" + file.text().replace("NAME", name)


def _comment(ctrl: Controller, name: str) -> str:
    design = design_of(ctrl)
    problem = design.problem
    kind = _inert(" ".join([*design.law.adjectives, f"feedback of degree {ctrl.degree}"]))
    lines = [f"{name}: {kind}, written by pqr_control.", ""]
    if problem.origin.is_shifted and not design.is_absolute:
        lines.append("x and u are deviations from the operating point:")
        lines += [f"  xeq = {ctrl.xeq.tolist()}", f"  ueq = {ctrl.ueq.tolist()}"]
    else:
        lines.append("x and u are the plant's own signals, not deviations.")
    if problem.m < problem.model.ninputs:
        lines.append("Keep the plant's other inputs at their operating values.")
    if problem.is_discrete:
        lines.append("Call it once a sample." if ctrl.dt is True else f"Call it once a sample, every {ctrl.dt}.")
    if problem.sample_time is not None:
        lines.append("Hold u until the next call.")
    if ctrl.nstates:
        update = "their next values" if problem.is_discrete else "their time derivatives"
        noun = problem.own_states.noun
        lines.append(f"The last {ctrl.nstates} of x are {noun} that you keep; {name}_update gives {update}.")
    if design.limits is not None:
        lines.append(
            f"If x is not finite, or the law overflows, u is its value at rest: {design.output_at_rest.tolist()}."
        )
        lines.append("Do not compile with -ffast-math or -ffinite-math-only, which remove that test.")
    lines.append("")
    lines += [f"x[{i}]: {_inert(label)}" for i, label in enumerate(ctrl.input_labels + ctrl.state_labels)]
    lines += [f"u[{j}]: {_inert(label)}" for j, label in enumerate(ctrl.output_labels)]
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _inert(label: str) -> str:
    """Percent-encode whatever could end a comment, open one, splice a line or form a trigraph."""
    return "".join(
        c if c.isalnum() or c in " _[](){}<>+-=,:;'^" else quote(c, safe="", errors="replace") for c in label
    )
