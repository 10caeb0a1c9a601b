"""A `casadi.Function` in the operations of our graph. Importing this file needs CasADi.

A matrix is passed about as the list of its structural nonzeros, column by column, which is how CasADi stores it. A
function is read once into a `Translation`, which is then applied to the arguments of each call. So an argument that is
a number is folded in, and one that is traced stays a variable. Whatever has no formula raises `TypeError`.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import casadi
import numpy as np

from .._expression import graph
from .._expression.graph import Expression, where
from . import casadi_tables
from .casadi_scalars import SCALAR_OPERATIONS, express_scalar
from .casadi_tables import Entries, Translation
from .formulas import FORMULAS
from .recording import Recording

_ZERO = graph.constant(0)
_OPERATION_NAMES = {code: name[3:].lower() for name, code in vars(casadi).items() if name.startswith("OP_")}


class _Instruction(NamedTuple):
    """One step of a function, with the places in its work vector that it reads and writes. −1 is no place."""

    translation: Translation
    reads: list[int]
    writes: list[int]


class Translator:
    """A reader of functions, which translates a function once however often it is called."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Translation]] = {}  # The function is kept, so that its address stays its own.

    def translation(self, function: Any) -> Translation:
        if hash(function) not in self._known:
            self._known[hash(function)] = function, self._read(function)
        return self._known[hash(function)][1]

    def _read(self, function: Any) -> Translation:
        kind = function.class_name()
        if kind == "SXFunction":
            return self._of_scalar_graph(function)
        if kind == "MXFunction":
            return self._of_matrix_graph(function)
        if kind == "LinearInterpolant":
            return casadi_tables.linear_table(function)
        if kind == "BSplineInterpolant":  # It wraps a function with a single node, which is the spline.
            return self.translation(function.find_functions(0)[0])
        if kind == "Switch":
            cases = [*function.info()["f"], function.info()["f_def"]]
            return partial(_switch, [self.translation(_with_patterns_of(function, case)) for case in cases])
        if function.is_a("Map"):
            return partial(_repeated, self.translation(function.info()["f"]), function.info()["n"])
        if kind == "MapSum":
            return self.translation(_expanded(function, "mapsum"))
        raise TypeError(f"CasADi's {_kind_of(function)} {function.name()!r} has no formula")

    def _of_scalar_graph(self, function: Any) -> Translation:
        """The translation of an SX function. Its work vector holds scalars, so a call has a place for each nonzero."""
        steps: list[tuple[int, Any, list[int], list[int]]] = []
        nodes = None
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            detail: Any = None
            if code == casadi.OP_CONST:
                detail = graph.constant(function.instruction_constant(k))
            elif code == casadi.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                callee = nodes[k].which_function()
                detail = self.translation(callee), [callee.nnz_in(i) for i in range(callee.n_in())]
            elif code not in (casadi.OP_INPUT, casadi.OP_OUTPUT, *SCALAR_OPERATIONS):
                raise _no_formula(_OPERATION_NAMES[code])
            steps.append((code, detail, function.instruction_input(k), function.instruction_output(k)))
        return partial(_run_scalar_graph, steps, [function.nnz_out(i) for i in range(function.n_out())])

    def _of_matrix_graph(self, function: Any) -> Translation:
        """The translation of an MX function. Its work vector holds matrices, and inputs and outputs come in parts."""
        inputs, steps, outputs = [], [], []
        # CasADi uses each place again and again. Here every result gets a new one, so outputs can be read at the end.
        places: dict[int, int] = {}
        count = 0
        for k in range(function.n_instructions()):
            code, node = function.instruction_id(k), function.instruction_MX(k)
            reads = [] if code == casadi.OP_INPUT else [places.get(i, -1) for i in function.instruction_input(k)]
            if code == casadi.OP_OUTPUT:
                outputs.append((node.info()["ind"], node.info()["offset"], reads[0]))
                continue
            writes = []
            for place in function.instruction_output(k):
                writes.append(count)
                if place >= 0:
                    places[place] = count
                count += 1
            if code == casadi.OP_INPUT:
                inputs.append((node.info()["ind"], node.info()["offset"], node.nnz(), writes[0]))
            else:
                steps.append(_Instruction(self._of_node(code, node), reads, writes))
        sizes = [function.nnz_out(i) for i in range(function.n_out())]
        return partial(_run_matrix_graph, inputs, steps, outputs, sizes)

    def _of_node(self, code: int, node: Any) -> Translation:
        if code == casadi.OP_CALL:
            return self.translation(node.which_function())
        if code in SCALAR_OPERATIONS:
            return partial(_entrywise, code, node.nnz())
        if code == casadi.OP_CONST:
            entries = [graph.constant(value) for value in casadi.evalf(node).nonzeros()]
            return lambda recording, arguments: [list(map(recording.unique, entries))]
        if code == casadi.OP_ASSERTION:  # A plain call raises where it fails, so that is outside the domain.
            return lambda recording, given: [[recording.unique(where(given[1][0], x, math.nan)) for x in given[0]]]
        if code == casadi.OP_LOGSUMEXP:
            return _log_sum_exp

        operands = [casadi.MX.sym("operand", node.dep(i).sparsity()) for i in range(node.n_dep())]
        alone = casadi.Function("node", operands, node.eval_mx(operands))
        if code == casadi.OP_BSPLINE:
            return casadi_tables.spline(alone)
        try:  # The rest only move entries about, or add up products, and CasADi can write each out in scalars.
            return self.translation(_expanded(alone, _OPERATION_NAMES[code]))
        except TypeError:
            if code != casadi.OP_SOLVE:
                raise
        return partial(_solve, operands[0].sparsity(), operands[1].sparsity(), node.info()["tr"])


def _run_scalar_graph(
    steps: list[tuple[int, Any, list[int], list[int]]], sizes: list[int], recording: Recording, arguments: list[Entries]
) -> list[Entries]:
    work: dict[int, Expression] = {}
    results = [size * [_ZERO] for size in sizes]
    for code, detail, reads, writes in steps:
        if code == casadi.OP_INPUT:
            work[writes[0]] = arguments[reads[0]][reads[1]]
        elif code == casadi.OP_OUTPUT:
            results[writes[0]][writes[1]] = work[reads[0]]
        elif code == casadi.OP_CONST:
            work[writes[0]] = recording.unique(detail)
        elif code == casadi.OP_CALL:
            translation, input_sizes = detail
            given = iter([work[place] for place in reads])
            returned = translation(recording, [[next(given) for _ in range(size)] for size in input_sizes])
            work.update(zip(writes, (entry for entries in returned for entry in entries), strict=True))
        else:
            work[writes[0]] = express_scalar(recording, code, [work[place] for place in reads])
    return results


def _run_matrix_graph(
    inputs: list[tuple[int, int, int, int]],
    steps: list[_Instruction],
    outputs: list[tuple[int, int, int]],
    sizes: list[int],
    recording: Recording,
    arguments: list[Entries],
) -> list[Entries]:
    work = {place: arguments[which][offset : offset + size] for which, offset, size, place in inputs}
    for translation, reads, writes in steps:
        work.update(zip(writes, translation(recording, [work.get(place, []) for place in reads]), strict=True))
    results = [size * [_ZERO] for size in sizes]
    for which, offset, place in outputs:
        entries = work.get(place, [])
        results[which][offset : offset + len(entries)] = entries
    return results


def _entrywise(code: int, size: int, recording: Recording, arguments: list[Entries]) -> list[Entries]:
    """A scalar operation on matrices. They have one pattern, except that a scalar goes with every entry."""
    spread = [entries if len(entries) == size else size * (entries or [_ZERO]) for entries in arguments]
    return [[express_scalar(recording, code, list(operands)) for operands in zip(*spread, strict=True)]]


def _log_sum_exp(recording: Recording, arguments: list[Entries]) -> list[Entries]:
    return [[reduce(lambda a, b: recording.unique(FORMULAS["logaddexp"](a, b)), arguments[0])]]


def _solve(
    right_pattern: Any, pattern: Any, is_transposed: bool, recording: Recording, arguments: list[Entries]
) -> list[Entries]:
    right, matrix = _dense(right_pattern, arguments[0]), _dense(pattern, arguments[1])
    return [_quotient(recording, matrix.T if is_transposed else matrix, right)]


def _quotient(recording: Recording, matrix: Any, right: Any) -> Entries:
    """matrix⁻¹·right, column by column. Our graph holds a matrix row by row."""
    if matrix.shape[0] != matrix.shape[1]:
        raise TypeError("CasADi's solve has no formula for a matrix that is not square")
    left_side, right_side = graph.concatenate(matrix.flat), graph.concatenate(right.flat)
    if graph.is_constant(left_side):
        inverse = np.linalg.inv(left_side.data.reshape(matrix.shape))
        solution = recording.unique(np.kron(inverse, np.eye(right.shape[1])) @ right_side)
    else:
        solution = recording.unique(graph.solve(left_side, right_side))
    return [recording.unique(solution[place]) for place in np.arange(right.size).reshape(right.shape).T.flat]


def _dense(pattern: Any, entries: Entries) -> Any:
    """An array of objects with these nonzeros."""
    matrix = np.zeros(pattern.shape, object)
    for row, column, entry in zip(*pattern.get_triplet(), entries):
        matrix[row, column] = entry
    return matrix


def _switch(cases: list[Translation], recording: Recording, arguments: list[Entries]) -> list[Entries]:
    """The case whose number is the whole part of the first argument, or else the last."""
    [index], others = arguments[0], arguments[1:]
    results = cases[-1](recording, others)
    for number, case in enumerate(cases[:-1]):
        is_chosen = recording.unique((index > -1 if number == 0 else index >= number) * (index < number + 1))
        results = [
            [recording.unique(where(is_chosen, new, old)) for new, old in zip(chosen, otherwise)]
            for chosen, otherwise in zip(case(recording, others), results)
        ]
    return results


def _with_patterns_of(switch: Any, case: Any) -> Any:
    """One case of a switch, with the patterns of nonzeros that all cases share. A missing case gives zeros."""
    inputs = [casadi.MX.sym("input", switch.sparsity_in(i)) for i in range(1, switch.n_in())]
    patterns = [switch.sparsity_out(i) for i in range(switch.n_out())]
    if case is None or case.is_null():
        return casadi.Function("case", inputs, [casadi.MX.zeros(pattern) for pattern in patterns])
    return casadi.Function("case", inputs, list(map(casadi.project, case.call(inputs), patterns)))


def _repeated(translation: Translation, count: int, recording: Recording, arguments: list[Entries]) -> list[Entries]:
    """A function that is mapped over `count` sets of arguments, which stand side by side."""
    calls = [
        translation(recording, [each[k * len(each) // count : (k + 1) * len(each) // count] for each in arguments])
        for k in range(count)
    ]
    return [[entry for entries in output for entry in entries] for output in zip(*calls)]


def _expanded(function: Any, name: str) -> Any:
    try:
        expanded = function.expand()
    except RuntimeError:
        raise _no_formula(name) from None
    if hash(function) in map(hash, expanded.find_functions(0)):  # It has only been wrapped.
        raise _no_formula(name)
    return expanded


def _no_formula(name: str) -> TypeError:
    return TypeError(f"CasADi's operation {name!r} has no formula")


def _kind_of(function: Any) -> str:
    """The user's word for a function that is not a graph."""
    kinds = {"Newton": "rootfinder", "FastNewton": "rootfinder", "KinsolInterface": "rootfinder"}
    if function.name_in()[:1] == ["x0"] and function.name_out()[:1] == ["xf"]:
        return "integrator"
    return kinds.get(function.class_name(), function.class_name().removesuffix("Internal"))
