"""A controller as C99 source.

The coefficients go in constant tables, which a few fixed loops read. Unrolled, tens of thousands of
terms would take a compiler minutes.
"""

import re
from collections.abc import Iterable
from urllib.parse import quote

import numpy as np

from .._algebra.arrays import Array
from .._controllers.controller import Controller, as_controller
from .._laws.guarded import STATE_SHARE, TINY, Fade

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

_MULTIPLY = """\
static void NAME_multiply(const double *matrix, long rows, long columns, const double *in, double *out)
{
    for (long i = 0; i < rows; ++i) {
        double sum = 0.0;
        for (long j = 0; j < columns; ++j) sum += matrix[i * columns + j] * in[j];
        out[i] = sum;
    }
}
"""

_FORM = """\
/* Horner's rule on one homogeneous part, whose coefficients *next walks through. Its monomials have
   sorted variables i[0] <= ... <= i[degree - 1], and the first of them changes fastest. */
static double NAME_form(const double **next, const double *z, int degree)
{{
    const double *c = *next;
    double sum[{highest}] = {{0.0}};
    int i[{highest}] = {{0}};
    for (;;) {{
        double inner = 0.0;
        int k = 1;
        for (int j = 0; j <= i[1]; ++j) inner += *c++ * z[j];
        sum[1] += inner * z[i[1]];
        for (; k + 1 < degree && i[k] == i[k + 1]; ++k) {{
            sum[k + 1] += sum[k] * z[i[k + 1]];
            sum[k] = 0.0;
            i[k] = 0;
        }}
        if (++i[k] == {r}) {{
            *next = c;
            return sum[k];
        }}
    }}
}}
"""

_BILINEAR = """\
static double NAME_bilinear(const double *left, const double *matrix, const double *right, long size)
{
    double sum = 0.0;
    for (long i = 0; i < size; ++i)
        for (long j = 0; j < size; ++j) sum += left[i] * matrix[i * size + j] * right[j];
    return sum;
}
"""

_ROOT = """\
/* Newton's method, so that no maths library is needed. */
static double NAME_root(double square)
{
    double scale = 1.0, root = 2.0;
    if (!(square > 0.0 && square <= 1.7e308)) return square > 0.0 ? square : 0.0;
    for (; square > 4.0; square *= 0.25) scale *= 2.0;
    for (; square < 1.0; square *= 4.0) scale *= 0.5;
    for (int step = 0; step < 6; ++step) root = 0.5 * (root + square / root);
    return scale * root;
}
"""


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
    """
    as_controller(ctrl)
    is_identifier = isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name)
    if not is_identifier or name in _RESERVED or _LIBRARY.fullmatch(name):
        raise ValueError(f"name must be a C identifier that starts with a letter and is not reserved, not {name!r}")
    source = _Source(ctrl)
    return _comment(ctrl, name) + source.text().replace("NAME", name)


class _Source:
    def __init__(self, ctrl: Controller) -> None:
        self._tables: list[str] = []
        self._helpers = [_MULTIPLY]
        design, limits = ctrl._design, ctrl.limits
        (self._m, self._n), (q, n) = design.K.shape, design.integrators.shape
        deviate = []
        if ctrl._is_offset:
            deviate = [f"double deviation[{self._n}];"]
            deviate += [
                f"for (int i = 0; i < {self._n}; ++i) deviation[i] = x[i] - {self._table('xeq', ctrl._xeq)}[i];"
            ]
            deviate += ["x = deviation;"]

        body = [*deviate, f"double out[{self._m}];"]
        body += [f"NAME_multiply({self._table('gain', -design.K)}, {self._m}, {self._n}, x, out);"]
        if design.law._mapped:
            body += self._higher_terms(design.law._mapped, design.law._map, ctrl._fade)
        last = [f"out[i] += {self._table('ueq', ctrl.ueq)}[i];"] if ctrl._is_offset else []
        body += [self._for_inputs(line) for line in last]
        for bounds, sign in zip(() if limits is None else limits, "<>"):
            finite = ((i, bound) for i, bound in enumerate(bounds.tolist()) if np.isfinite(bound))
            body += [f"if (out[{i}] {sign} {bound!r}) out[{i}] = {bound!r};" for i, bound in finite]
        self._functions = {"void NAME(const double *x, double *u)": [*body, self._for_inputs("u[i] = out[i];")]}

        if q:
            self._functions["void NAME_update(const double *x, double *z_update)"] = [
                *deviate,
                f"double out[{q}];",
                f"NAME_multiply({self._table('integrators', design.integrators)}, {q}, {n}, x, out);",
                f"for (int i = 0; i < {q}; ++i) z_update[i] = out[i]{f' + x[{n} + i]' * design.discrete};",
            ]

    def text(self) -> str:
        prototypes = "".join(f"{signature};\n" for signature in self._functions)
        functions = [f"{head}\n{{\n{_indented(body)}}}\n" for head, body in self._functions.items()]
        return "\n" + "\n".join([prototypes, *self._tables, *self._helpers, *functions])

    def _table(self, name: str, values: Array, kind: str = "double") -> str:
        numbers = list(map(repr, values.ravel().tolist()))
        width = 4 if kind == "double" else 16
        lines = (", ".join(numbers[start : start + width]) + "," for start in range(0, len(numbers), width))
        self._tables.append(f"static const {kind} NAME_{name}[{len(numbers)}] = {{\n{_indented(lines)}}};\n")
        return f"NAME_{name}"

    def _for_inputs(self, statement: str) -> str:
        return f"for (int i = 0; i < {self._m}; ++i) {statement}"

    def _higher_terms(self, parts: dict[int, Array], to_z: Array, fade: Fade | None) -> list[str]:
        m, n, r = self._m, self._n, len(to_z)
        self._helpers.append(_FORM.format(highest=max(parts), r=r))
        coefficients = self._table("coefficients", np.concatenate([part.ravel() for part in parts.values()]))
        lines = [
            f"const double *next = {coefficients};",
            f"double z[{r}], part[{m}], higher[{m}] = {{0.0}};",
            f"NAME_multiply({self._table('map', to_z)}, {r}, {n}, x, z);",
        ]
        if fade:
            self._helpers.append(_BILINEAR)
            lines += [
                f"const double b = NAME_bilinear(out, {self._table('R', fade.R)}, out, {m});",
                f"const double c = NAME_bilinear(x, {self._table('state_weight', fade.state_weight)}, x, {n});",
                f"const double scale = b + {STATE_SHARE} * c + {TINY};",
                "double ratio, rho = 0.0, boost = 0.0;",
            ]
        for degree in parts:
            lines += [self._for_inputs(f"higher[i] += part[i] = NAME_form(&next, z, {degree});")]
            if fade:
                lines += [f"ratio = NAME_bilinear(part, NAME_R, part, {m}) / scale;"]
                lines += [f"rho += {' * '.join(['ratio'] * fade.powers[degree])};"]
        if not fade:
            return [*lines, self._for_inputs("out[i] += higher[i];")]
        lines += self._boost(fade) if fade.max_boost else []
        blend = "out[i] += trust * higher[i] + (1.0 - trust) * boost * out[i];"
        return [*lines, "const double trust = 1.0 / (1.0 + rho);", self._for_inputs(blend)]

    def _boost(self, fade: Fade) -> list[str]:
        self._helpers.append(_ROOT)
        lines = [f"double drift[{self._n}] = {{0.0}};"]
        for degree, (rows, indices, coefficients) in fade.drift.groups.items():
            places = self._table(f"drift_places_{degree}", np.column_stack([rows, indices]), "int")
            lines += [
                f"for (long t = 0; t < {len(rows)}; ++t) {{",
                f"    const int *place = {places} + t * {degree + 1};",
                f"    double term = {self._table(f'drift_{degree}', coefficients)}[t];",
                f"    for (int k = 1; k <= {degree}; ++k) term *= x[place[k]];",
                "    drift[place[0]] += term;",
                "}",
            ]
        return [
            *lines,
            f"const double a = NAME_bilinear(x, {self._table('drift_weight', fade.drift_weight)}, drift, {self._n});",
            f"const double by_series = NAME_bilinear(higher, NAME_R, out, {self._m});",
            "const double by_model = a + NAME_root(a * a + b * c) - b;",
            "boost = (by_series < by_model ? by_series : by_model) / scale;",
            f"boost = boost < 0.0 ? 0.0 : boost > {fade.max_boost!r} ? {fade.max_boost!r} : boost;",
        ]


def _comment(ctrl: Controller, name: str) -> str:
    kind = f"{'guarded ' * bool(ctrl._fade)}{'limited ' * (ctrl.limits is not None)}feedback of degree {ctrl.degree}"
    lines = [f"{name}: {kind}, written by pqr_control.", ""]
    if ctrl._design.model._origin.is_shifted and not ctrl._is_offset:
        lines += ["x and u are deviations from the operating point:"]
        lines += [f"  xeq = {ctrl.xeq.tolist()}", f"  ueq = {ctrl.ueq.tolist()}"]
    else:
        lines += ["x and u are the plant's own signals, not deviations."]
    if ctrl._design.discrete:
        lines += ["Call it once a sample" + ("." if ctrl.dt is True else f", every {ctrl.dt}.")]
    if ctrl.nstates:
        update = "their next values" if ctrl._design.discrete else "their time derivatives"
        lines += [f"The last {ctrl.nstates} of x are integrators that you keep; {name}_update gives {update}."]
    lines += ["", *(f"x[{i}]: {_inert(label)}" for i, label in enumerate(ctrl.input_labels + ctrl.state_labels))]
    lines += [f"u[{j}]: {_inert(label)}" for j, label in enumerate(ctrl.output_labels)]
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */\n"


def _inert(label: str) -> str:
    """Percent-encode whatever could end a comment, open one, splice a line or form a trigraph."""
    return "".join(
        c if c.isalnum() or c in " _[](){}<>+-=,:;'^" else quote(c, safe="", errors="replace") for c in label
    )


def _indented(lines: Iterable[str]) -> str:
    return "".join(f"    {line}\n" for line in lines)
