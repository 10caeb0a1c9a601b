"""The back end for C99: each step is a statement or a short loop.

Coefficients go in constant tables, which a few fixed helpers read. Unrolled, tens of thousands of terms
would take a compiler minutes. Every name at file level starts with NAME, which the caller replaces.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._algebra.arrays import Array, Series
from .._algebra.series import MappedSeries, SeparateParts
from .._algebra.terms import Terms
from .c_helpers import HELPERS
from .derivative import JacobianOf
from .elementwise import ELEMENTWISE
from .function import Function
from .on_arrays import as_slice
from .polynomials import express_jacobian
from .routine import Routine
from .steps import Step
from .stepwise import within_single_range

_REAL_LITERAL = re.compile(r"(?<![\w.])\d+(\.\d*(e[+-]?\d+)?|e[+-]?\d+)")


class _Value(NamedTuple):
    """The place of a step's result: an array from some offset on, or a scalar if the offset is None."""

    name: str
    offset: int | None
    size: int

    def entry(self, index: str = "i") -> str:
        if self.offset is None:
            return self.name
        if self.size == 1:
            return f"{self.name}[{self.offset}]"
        return f"{self.name}[{self.offset} + {index}]" if self.offset else f"{self.name}[{index}]"


class CFile:
    """Functions, with the tables and helpers that they share. They are written for doubles, and turned last."""

    def __init__(self, is_single: bool = False) -> None:
        self.is_single = is_single
        self._integers: dict[str, int] = {}
        self.needs_math_header = False
        self._tables: dict[tuple[str, bytes], tuple[str, str]] = {}
        self._helpers: set[str] = set()
        self._highest_degree = 2
        self._functions: dict[str, list[str]] = {}
        self._routines: dict[tuple[str, ...], str] = {}  # names by statements, with callers after what they call
        self._routine_names: dict[Function, str] = {}

    def add_function(
        self, name: str, function: Function, arguments: str | Sequence[str], results: str | Mapping[str, int]
    ) -> None:
        """Define ``void name(const double *argument, …, double *result, …)``.

        `arguments` names each of the function's. `results` is one name, or the names and sizes of the pieces that
        the result is cut into. A piece with the name of an argument is written back to it. So
        ``add_function("NAME_step", step, ["state", "y"], {"state": 4, "u": 1})`` defines
        ``void NAME_step(double *state, const double *y, double *u)``. Nothing is written until all is read.
        """
        arguments = [arguments] if isinstance(arguments, str) else list(arguments)
        results = {results: function.size} if isinstance(results, str) else dict(results)
        if len(arguments) != len(function.sizes) or sum(results.values()) != function.size:
            raise ValueError(f"{name} has {len(function.sizes)} arguments, and {function.size} entries in its result")
        parameters = [f"{'' if each in results else 'const '}double *{each}" for each in arguments]
        parameters += [f"double *{each}" for each in results if each not in arguments]
        self._functions[f"void {name}({', '.join(parameters)})"] = _Body(self).define(function, arguments, results)

    def add_integer_function(self, name: str, function: Function, argument: str) -> None:
        """Define ``int name(const double *argument)``, for a function whose one result is a whole number."""
        lines = _Body(self).define(function, [argument], {"result": 1})
        self._functions[f"int {name}(const double *{argument})"] = [
            "double result[1];",
            *lines,
            "return (int)result[0];",
        ]

    def add_integer(self, name: str, value: int) -> None:
        self._integers[name] = value

    def literal(self, number: float) -> str:
        if not np.isfinite(number):
            return "(0.0 / 0.0)" if np.isnan(number) else "(1.0 / 0.0)" if number > 0 else "(-1.0 / 0.0)"
        if self.is_single:
            # The fewest digits that name the float. Unlike str(), this does not follow NumPy's print options.
            number = float(np.format_float_scientific(np.float32(within_single_range(np.array(number))), unique=True))
        return repr(float(number))

    def routine(self, function: Function) -> str:
        """The name of a static function, of (in, out), that computes this one. The two may be the same array."""
        if function not in self._routine_names:
            lines = tuple(_Body(self).define(function, ["in"], {"out": function.size}))
            self._routine_names[function] = self._routines.setdefault(lines, f"NAME_routine{len(self._routines)}")
        return self._routine_names[function]

    def table(self, values: Array, kind: str = "double") -> str:
        """The name of a constant array that holds these values."""
        key = (kind, values.tobytes())
        if key not in self._tables:
            name = f"NAME_table{len(self._tables)}"
            entries = list(map(self.literal if kind == "double" else str, values.ravel().tolist())) or ["0"]
            width = 4 if kind == "double" else 16
            lines = (", ".join(entries[start : start + width]) + "," for start in range(0, len(entries), width))
            self._tables[key] = name, f"static const {kind} {name}[{len(entries)}] = {{\n{_indented(lines)}}};\n"
        return self._tables[key][0]

    def helper(self, name: str, degree: int = 0) -> str:
        """The full name of one of `HELPERS`, which is then included. It must serve forms of this degree."""
        self._helpers.add(name)
        self._highest_degree = max(self._highest_degree, degree)
        return f"NAME_{name}"

    def text(self) -> str:
        sections = ["#include <math.h>\n"] if self.needs_math_header else []
        sections.append("".join(f"{signature};\n" for signature in self._functions))
        for name, value in self._integers.items():
            sections.append(f"extern const int {name};\nconst int {name} = {value};\n")
        sections += [definition for _, definition in self._tables.values()]
        for name, source in HELPERS.items():
            if name in self._helpers:
                sections.append(source.replace("HIGHEST_DEGREE", str(self._highest_degree)))
        for statements, name in self._routines.items():
            sections.append(f"static void {name}(const double *in, double *out)\n{{\n{_indented(statements)}}}\n")
        sections += [f"{signature}\n{{\n{_indented(lines)}}}\n" for signature, lines in self._functions.items()]
        source = "\n".join(sections)
        return _in_floats(source) if self.is_single else source


class _Body:
    """The statements of one function."""

    def __init__(self, file: CFile) -> None:
        self.lines: list[str] = []
        self._file = file
        self._count = 0

    def define(self, function: Function, arguments: list[str], results: dict[str, int]) -> list[str]:
        whole = self._inline(function, [_Value(name, 0, size) for name, size in zip(arguments, function.sizes)])
        if whole.name in arguments and len(results) > 1:  # Writing one piece must not change the next.
            whole = self._concatenate([whole])
        start = 0
        for name, size in results.items():
            if size:
                offset = None if whole.offset is None else whole.offset + start
                self._copy(_Value(whole.name, offset, size), _Value(name, 0, size))
            else:
                self.lines.append(f"(void){name};")
            start += size
        return self.lines

    def _inline(self, function: Function, arguments: list[_Value]) -> _Value:
        values = list(arguments)
        for step in function.steps[len(arguments) :]:
            values.append(self._add(step, [values[operand] for operand in step.operands]))
        for place, argument in enumerate(arguments):
            if not function.depends_on(place):
                self.lines.append(f"(void){argument.name};")
        return values[function.result]

    def _add(self, step: Step, operands: list[_Value]) -> _Value:
        if step.operation in ELEMENTWISE:
            return self._elementwise(step, operands)
        match step.operation:
            case "constant":
                return self._constant(step.data)
            case "take":
                return self._take(operands[0], step.data)
            case "concatenate":
                return self._concatenate(operands)
            case "sum":
                return self._scalar(f"{self._file.helper('sum')}({self._pointer(operands[0])}, {operands[0].size})")
            case "frozen":
                return operands[0]
            case "linear":
                return self._linear(step.data, operands[0])
            case "matmul":
                return self._by_helper("multiply", step.size, *map(self._pointer, operands), *step.data)
            case "solve":
                work = self._array(operands[0].size).name
                return self._by_helper("solve", step.size, *map(self._pointer, operands), *step.data, work)
            case "interval":
                grid = self._file.table(step.data)
                return self._scalar(f"{self._file.helper('interval')}({grid}, {len(step.data)}, {operands[0].entry()})")
            case "lookup":
                table = self._file.table(step.data)
                return self._by_helper("lookup", step.size, table, *step.data.shape, operands[0].entry())
        return self._call(step.data, operands[0])

    def _copy(self, source: _Value, target: _Value) -> None:
        self._for_each(target.size, f"{target.entry()} = {source.entry()};")

    def _elementwise(self, step: Step, operands: list[_Value]) -> _Value:
        operation = ELEMENTWISE[step.operation]
        self._file.needs_math_header |= operation.needs_math_header
        for helper in re.findall(r"NAME_(\w+)", operation.c):
            self._file.helper(helper)
        source = operation.c.format(*(operand.entry() for operand in operands))
        if operation.needs_math_header and self._file.is_single:
            source = source.replace("(", "f(", 1)  # sinf for sin
        if step.size == 1:
            return self._scalar(source)
        result = self._array(step.size)
        self._for_each(step.size, f"{result.entry()} = {source};")
        return result

    def _constant(self, values: Array) -> _Value:
        if not len(values):  # It needs no table, and a compiler would object to one that is not used.
            return _Value("0", None, 0)
        if len(values) != 1:
            return _Value(self._file.table(values), 0, len(values))
        literal = self._file.literal(values[0])
        return _Value(f"({literal})" if literal.startswith("-") else literal, None, 1)

    def _take(self, vector: _Value, indices: Array) -> _Value:
        run = as_slice(indices)
        if run is not None and vector.offset is not None:
            return _Value(vector.name, vector.offset + run.start, len(indices))
        result = self._array(len(indices))
        source = vector.entry(f"{self._file.table(indices, 'long')}[i]") if vector.size > 1 else vector.entry()
        self._for_each(len(indices), f"{result.entry()} = {source};")
        return result

    def _concatenate(self, pieces: list[_Value]) -> _Value:
        result, start = self._array(sum(piece.size for piece in pieces)), 0
        for piece in pieces:
            self._copy(piece, _Value(result.name, start, piece.size))
            start += piece.size
        return result

    def _linear(self, matrix: Array, vector: _Value) -> _Value:
        if scipy.sparse.issparse(matrix):
            return self._terms(Terms.from_matrix(matrix), vector)
        rows, columns = matrix.shape
        return self._by_helper("multiply", rows, self._file.table(matrix), self._pointer(vector), rows, columns, 1)

    def _call(self, callee: object, argument: _Value) -> _Value:
        if isinstance(callee, Terms):
            return self._terms(callee, argument)
        if isinstance(callee, Routine):
            return self._routine(callee, argument)
        if isinstance(callee, JacobianOf) and isinstance(callee.callee, SeparateParts | MappedSeries):
            return self._inline(Function.of(partial(express_jacobian, callee.callee), argument.size), [argument])
        if isinstance(callee, SeparateParts):
            result, start = self._array(callee.nrows, zeroed=True), 0
            for degree, part in callee.parts.items():
                self._add_forms({degree: part}, argument, _Value(result.name, start, len(part)))
                start += len(part)
            return result
        if isinstance(callee, MappedSeries):
            result = self._array(callee.nrows, zeroed=True)
            self._add_forms(callee.direct, argument, result)
            if callee.mapped:
                self._add_forms(callee.mapped, self._linear(callee.to_z, argument), result)
            return result
        raise ValueError(f"{callee} cannot be written in C")

    def _routine(self, routine: Routine, argument: _Value) -> _Value:
        name = self._file.routine(routine.function)
        if not routine.is_loop:
            result = self._array(routine.nrows)
            self.lines.append(f"{name}({self._pointer(argument)}, {result.name});")
            return result
        work = self._concatenate([argument]).name  # Each pass overwrites the start of its own argument.
        goes_on = f"i < {routine.repeats}" + (f" && {work}[0] == 0" if routine.stops_early else "")
        self.lines.append(f"for (long i = 0; {goes_on}; ++i) {name}({work}, {work});")
        return _Value(work, 0, routine.nrows)

    def _add_forms(self, series: Series, argument: _Value, result: _Value) -> None:
        for degree, part in series.items():
            if degree == 1:
                self._for_each(result.size, f"{result.entry()} += {self._linear(part, argument).entry()};")
                continue
            form, table = self._file.helper("form", degree), self._file.table(part)
            value = f"{form}({table} + i * {part.shape[1]}L, {self._pointer(argument)}, {argument.size}, {degree})"
            self.lines.append(f"for (long i = 0; i < {result.size}; ++i) {result.entry()} += {value};")

    def _terms(self, terms: Terms, argument: _Value) -> _Value:
        result = self._array(terms.nrows, zeroed=True)
        if not terms.groups:
            self.lines.append(f"(void){argument.name};")
        for degree, (rows, indices, coefficients) in terms.groups.items():
            tables = self._file.table(coefficients), self._file.table(np.column_stack([rows, indices]), "long")
            self._run("add_terms", *tables, len(rows), degree, self._pointer(argument), result.name)
        return result

    def _by_helper(self, helper: str, size: int, *arguments: object) -> _Value:
        result = self._array(size)
        self._run(helper, *arguments, result.name)
        return result

    def _run(self, helper: str, *arguments: object) -> None:
        self.lines.append(f"{self._file.helper(helper)}({', '.join(map(str, arguments))});")

    def _pointer(self, value: _Value) -> str:
        if value.offset is None:
            array = self._array(1)
            self._copy(value, array)
            return array.name
        return f"{value.name} + {value.offset}" if value.offset else value.name

    def _scalar(self, source: str) -> _Value:
        name = self._new_name()
        self.lines.append(f"const double {name} = {source};")
        return _Value(name, None, 1)

    def _array(self, size: int, zeroed: bool = False) -> _Value:
        name = self._new_name()
        self.lines.append(f"double {name}[{size}] = {{0.0}};" if zeroed else f"double {name}[{size}];")
        return _Value(name, 0, size)

    def _new_name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _for_each(self, size: int, statement: str) -> None:
        self.lines.append(statement if size == 1 else f"for (long i = 0; i < {size}; ++i) {statement}")


def _in_floats(source: str) -> str:
    return _REAL_LITERAL.sub(r"\g<0>f", re.sub(r"\bdouble\b", "float", source))


def _indented(lines: Iterable[str]) -> str:
    return "".join(f"    {line}\n" for line in lines)
